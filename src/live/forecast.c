#include "live/forecast.h"

#include <assert.h>
#include <linux/membarrier.h>
#include <sys/syscall.h>

#define TYPICAL_GRACE_SECONDS 0.015

enum {
    GRACE_PERIODS_A_FREEZE = 3, /* to shut out writes, page faults, and the file system's own work */
};

void forecast_add_pass(struct forecast *forecast, struct timed_pass pass)
{
    assert(forecast->count < PASSES_MAX);
    pass.amount.page_bytes = max_u64(pass.amount.page_bytes, PAGE_BYTES);
    pass.amount.leaf_bytes = max_u64(pass.amount.leaf_bytes, LEAF_BYTES);
    if (pass.total_seconds < pass.write_seconds)
        pass.total_seconds = pass.write_seconds;
    forecast->passes[forecast->count++] = pass;
}

/* A pass reads leaves and sends pages, and either may be what limits it. So the larger ratio counts. */
static double size_ratio(struct dirty_amount amount, const struct timed_pass *pass)
{
    const double pages = (double)amount.page_bytes / (double)pass->amount.page_bytes;
    const double leaves = (double)amount.leaf_bytes / (double)pass->amount.leaf_bytes;

    return pages > leaves ? pages : leaves;
}

/* A much smaller pass is no guide, since most of its time went into starting and ending. */
double forecast_pass_seconds(const struct forecast *forecast, struct dirty_amount amount)
{
    const struct timed_pass *guide = &forecast->passes[forecast->count - 1];

    for (size_t i = forecast->count - 1; i-- > 0 && size_ratio(amount, guide) > 2;) {
        if (size_ratio(amount, &forecast->passes[i]) < size_ratio(amount, guide))
            guide = &forecast->passes[i];
    }

    const double ratio = size_ratio(amount, guide);

    if (ratio <= 1)
        return guide->write_seconds * ratio;

    /* The guide may have fitted into the link's buffers, where the excess would not. */
    return guide->write_seconds + guide->total_seconds * (ratio - 1);
}

/* Writes come in bursts, so a young backlog is not taken to more than double. */
double forecast_last_pass_seconds(const struct forecast *forecast, const struct backlog *backlog)
{
    const double growth =
        backlog->lead_seconds < backlog->age_seconds ? backlog->lead_seconds / backlog->age_seconds : 1;

    return forecast_pass_seconds(forecast, backlog->dirty) * (1 + growth);
}

/* This barrier waits for a grace period, and stops nobody. */
static double measure_grace_period(void)
{
    const double began = now_seconds();

    for (int i = 0; i < GRACE_PERIODS_A_FREEZE; i++) {
        if (syscall(SYS_membarrier, MEMBARRIER_CMD_GLOBAL, 0, 0) != 0)
            return TYPICAL_GRACE_SECONDS;
    }
    return (now_seconds() - began) / GRACE_PERIODS_A_FREEZE;
}

double forecast_idle_freeze_seconds(struct forecast *forecast, size_t file_systems)
{
    if (file_systems > 0 && forecast->grace_seconds == 0)
        forecast->grace_seconds = measure_grace_period();
    return (double)file_systems * GRACE_PERIODS_A_FREEZE * forecast->grace_seconds;
}
