#include "live/unseen_writes.h"

#include "device/changes.h"

enum {
    SAMPLES_MAX = 128
};

/* By how much the program's count lies behind the kernel's. */
struct shortfall {
    int64_t bytes; /* at least */
    bool is_exact;
};

static uint64_t kernel_count(const struct layout *layout)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < layout->watched.disk_count; i++) {
        if (layout_takes_requests(layout, i))
            bytes += block_completed_bytes(layout_device(layout, i));
    }
    return bytes;
}

static uint64_t program_count(const struct program *program)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < WATCH_COUNTERS; i++)
        bytes += __atomic_load_n(&program->state->completed_bytes[i].count, __ATOMIC_SEQ_CST);
    return bytes;
}

/* The kernel counts a request just after the program has, so a sample that reads the kernel's count first can
 * only be too low. It is exact unless a request completes meanwhile. */
static struct shortfall measure(const struct unseen_writes *unseen)
{
    struct shortfall best = {.bytes = INT64_MIN};

    for (int i = 0; i < SAMPLES_MAX && !best.is_exact; i++) {
        const uint64_t before = program_count(unseen->program);
        const uint64_t by_kernel = kernel_count(unseen->layout);
        const uint64_t after = program_count(unseen->program);
        const int64_t bytes = (int64_t)(by_kernel - after);

        best.bytes = bytes > best.bytes ? bytes : best.bytes;
        best.is_exact = before == after;
    }
    return best;
}

void unseen_writes_renew(struct unseen_writes *unseen)
{
    if (!unseen->layout->follows_bios)
        unseen->known_shortfall_bytes = measure(unseen).bytes;
}

static void add_length(void *bytes, struct write_in_flight write)
{
    *(uint64_t *)bytes += write.range.end - write.range.start;
}

/* A request is counted before it is forgotten, so in this order none is left out. */
static bool is_more_than_remembered(const struct unseen_writes *unseen)
{
    const uint64_t by_kernel = kernel_count(unseen->layout);
    uint64_t remembered = 0;

    if (!program_visit_in_flight(unseen->program, add_length, &remembered))
        return true;
    return (int64_t)(by_kernel - remembered - program_count(unseen->program)) > unseen->known_shortfall_bytes;
}

bool unseen_writes_exist(struct unseen_writes *unseen, bool is_source_still)
{
    if (unseen->layout->follows_bios)
        return false;

    const struct shortfall shortfall = measure(unseen);

    if (shortfall.bytes > unseen->known_shortfall_bytes)
        return is_source_still || is_more_than_remembered(unseen);

    /* The kernel's count falls when a path is removed, which must not hide a later loss. */
    if (shortfall.is_exact)
        unseen->known_shortfall_bytes = shortfall.bytes;
    return false;
}
