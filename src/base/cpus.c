#include "base/cpus.h"

#include "base/cleanup.h"
#include "base/sysfs.h"
#include "base/units.h"

#include <limits.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <unistd.h>

/* A cgroup's quota in whole CPUs, rounded up; 0 for no limit. cpu.max is version 2 of cgroups. */
static uint64_t quota_of(const char *group)
{
    char line[64];
    char *rest = NULL;
    uint64_t quota = sysfs_number(group, "cpu.cfs_quota_us");
    uint64_t period = sysfs_number(group, "cpu.cfs_period_us");

    if (sysfs_text(group, "cpu.max", line, sizeof line)) {
        quota = strtoull(line, &rest, 10);
        period = strtoull(rest, NULL, 10);
    }
    return period == 0 ? 0 : align_up(quota, period) / period;
}

/* `line` is from /proc/self/cgroup: "ID:CONTROLLERS:PATH". The quota of every ancestor applies too. */
static uint64_t tightest_quota(char *line)
{
    char group[PATH_MAX];
    uint64_t limit = 0;

    strsep(&line, ":");
    const char *controllers = strsep(&line, ":");
    if (line == NULL)
        return 0;
    line[strcspn(line, "\n")] = '\0';

    const int root = snprintf(group, sizeof group, "/sys/fs/cgroup/%.64s", controllers);
    snprintf(group + root, sizeof group - (size_t)root, "%s/", line);
    for (char *slash = strrchr(group + root, '/'); slash != NULL; slash = strrchr(group + root, '/')) {
        *slash = '\0';
        limit = tighter_limit(limit, quota_of(group));
    }
    return limit;
}

uint64_t usable_cpus(void)
{
    cpu_set_t allowed;
    const long visible = sched_getaffinity(0, sizeof allowed, &allowed) == 0 ? CPU_COUNT(&allowed)
                                                                             : sysconf(_SC_NPROCESSORS_ONLN);
    uint64_t count = visible > 0 ? (uint64_t)visible : 1;
    CLEANUP(fclosep) FILE *groups = fopen("/proc/self/cgroup", "re");
    char line[PATH_MAX];

    while (groups != NULL && fgets(line, sizeof line, groups) != NULL)
        count = tighter_limit(count, tightest_quota(line));
    return count;
}

bool cpu_has_aes_gcm(void)
{
#if defined(__x86_64__)
    return __builtin_cpu_supports("aes") && __builtin_cpu_supports("pclmul");
#elif defined(__aarch64__)
    return (getauxval(AT_HWCAP) & HWCAP_AES) != 0 && (getauxval(AT_HWCAP) & HWCAP_PMULL) != 0;
#else
    return false;
#endif
}
