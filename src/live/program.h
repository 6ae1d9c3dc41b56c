/* Loads the eBPF programs (watch.bpf.c), attaches them, and maps the memory that they share with the tracker.
 */
#pragma once

#include "base/text.h"
#include "base/units.h"
#include "live/watch.h"

#include <stdatomic.h>
#include <stdbool.h>

/* In the order of attaching. Nothing is remembered about a write before its completion would be seen. */
enum hook {
    HOOK_REQUEST_DONE,
    HOOK_REQUEST_ISSUED,
    HOOK_BIO_DONE, /* from here on, only if the source's bios are followed */
    HOOK_BIO_DONE_SPARE,
    HOOK_BIO_REMAPPED,
    HOOK_BIO_QUEUED,
    HOOK_COUNT,
};

/* The maps that the tracker uses too. */
enum shared_map {
    SHARED_STATE,
    SHARED_DIRTY_WORDS,
    SHARED_IN_FLIGHT,
    SHARED_MAPS,
};

struct program {
    bool is_open;
    bool follows_bios;
    int hook_fds[HOOK_COUNT];
    int link_fds[HOOK_COUNT];
    int map_fds[SHARED_MAPS];
    volatile struct watch_state *state;
    _Atomic uint64_t *dirty_words;
    size_t dirty_word_count;
};

/* `program` starts zeroed, and must be closed even if these fail. A failure sets `reason`. Between the two
 * calls, the caller fills in its part of the state. */
bool program_load(struct program *program, const struct watch_settings *settings, size_t dirty_word_count,
                  struct text *reason);
bool program_attach(struct program *program, struct text *reason);
void program_close(struct program *program);

/* Keeps the programs attached after they are closed, through files in a directory of bpffs. Sets errno if it
 * fails. */
bool program_pin(struct program *program, const char *directory);

/* Instead of loading and attaching. False if any of the pins is missing. */
bool program_reopen(struct program *program, const char *directory, bool follows_bios,
                    size_t dirty_word_count);

/* Adds how often the kernel has skipped a hook because it was already running on the same processor. */
bool program_add_misses(const struct program *program, enum hook hook, uint64_t *misses);

/* A write to the source's whole disk that has begun, and has not been seen to complete. */
struct write_in_flight {
    uint64_t address;
    struct range range;
    bool is_in_seat;
};

/* Calls `visit` for each such write. Writes that come or go meanwhile may be left out. False if they cannot
 * be listed. */
bool program_visit_in_flight(const struct program *program,
                             void (*visit)(void *context, struct write_in_flight write), void *context);

/* Removes whichever write is remembered in the place of this one now, and gives its range; an empty one if
 * there is none. */
struct range program_forget_write(const struct program *program, struct write_in_flight write);
