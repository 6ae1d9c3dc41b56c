/* The passes that take a source into a sink. Each pass is a stream:
 *
 *     device -> leaf digests -> disk digest -> drop what the sink has -> sink
 *
 * A source that holds still needs one pass. A live copy needs more. */
#pragma once

#include "delta/baseline.h"
#include "source/source.h"
#include "stream/sink.h"

struct passes_result {
    const char *source; /* NULL until it is known how the source is read */
    uint64_t size_bytes;
    uint32_t block_size;
    enum nsclone_map map;
    enum nsclone_io io;
    bool is_complete;
    uint32_t count;
    uint64_t read_bytes;
    uint64_t first_pass_bytes;
    bool first_pass_was_tracked;
    uint64_t data_bytes; /* given to the sink: what was read, less zeros and what the sink had already */
};

/* Starts zeroed. */
struct passes {
    struct source *source;
    struct sink *sink;
    struct baseline *baseline; /* what the sink held before the first pass, or NULL */
    struct source_map map;     /* open during a pass, and from passes_plan until the first */
    struct fs_watch watch;     /* of the latest pass with --map fs */
    bool keeps_digest;         /* the sink does not get the whole disk in one pass */
    bool keeps_leaves; /* set before passes_begin: the digest keeps every leaf, as a live copy's does */
    bool has_base;     /* the digest holds the baseline's leaves, and the first pass is like a later one */
    struct map *first_changes; /* with a base: all that the first pass reads, or NULL for everything */
    struct disk_digest digest;
    struct passes_result result;
};

/* Opens the map of the first pass, and says how the source will be read. */
bool passes_plan(struct passes *passes, struct error *error) MUST_CHECK;

void passes_begin(struct passes *passes, struct sink *sink, struct baseline *baseline);

/* Before the first pass: reads all of the baseline into the digest. Its disk must be of the source's size. */
bool passes_load_baseline(struct passes *passes, struct error *error) MUST_CHECK;

/* Makes one pass. The first sends what the baseline lacks. A later one reads the `changes`, or with NULL
 * everything, and sends what differs from the earlier passes. If the stream or the sink fails, the task is
 * stopped. */
bool passes_run(struct passes *passes, struct map *changes, struct error *error) MUST_CHECK;

/* Whether the changes of the latest pass have put in doubt what --map fs had skipped. The next pass reads
 * that, which may take long. */
bool passes_need_another(const struct passes *passes);

/* After the last pass. */
bool passes_end(struct passes *passes, struct disk_summary *summary, struct error *error) MUST_CHECK;

void passes_close(struct passes *passes);

/* What is wrong before the first pass is a refusal. Later, it is a failure. */
enum nsclone_status passes_failure_status(const struct passes *passes);
