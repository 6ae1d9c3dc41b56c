#include "digest/disk_digest.h"

#include "base/bytes.h"
#include "base/container_of.h"
#include "base/scratch.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    BUFFERED_LEAVES = 32,
    LEAVES_A_TICK = 4096
};

/* Reads the file of one layer, which is an array of ascending entries. */
struct cursor {
    int fd;
    size_t entry_bytes;
    uint64_t entry_count;
    uint64_t next_entry; /* the first that has not been buffered */
    size_t taken_bytes;
    size_t buffered_bytes;
    uint8_t buffer[BUFFERED_LEAVES * sizeof(struct leaf_digest)];
    struct leaf_digest current;
};

/* Gives each leaf from the newest layer that has it. `leaves` comes first, so that free() can take it. */
struct merged_leaves {
    struct leaf_iterator leaves;
    uint64_t position;
    size_t count;
    struct cursor cursors[]; /* newest first */
};

void disk_digest_begin(struct disk_digest *disk, uint64_t size_bytes, enum leaf_memory memory)
{
    disk->memory = memory;
    digest_disk_begin(&disk->hasher, size_bytes);
}

void disk_digest_close(struct disk_digest *disk)
{
    for (size_t i = 0; i < DIGEST_LAYERS; i++) {
        if (disk->layers[i] != NULL)
            fclose(disk->layers[i]);
        disk->layers[i] = NULL;
    }
    hasher_close(&disk->hasher);
}

static bool scratch_failed(struct error *error)
{
    return fail(error, NSCLONE_FAILED, "cannot keep the digests in a temporary file in %s: %m; set TMPDIR",
                scratch_directory());
}

/* An entry is the start of a struct leaf_digest. */
static size_t entry_bytes_of(const struct disk_digest *disk)
{
    return disk->memory == KEEP_FINGERPRINTS ? sizeof(struct leaf_digest)
                                             : offsetof(struct leaf_digest, fingerprints);
}

static bool keep(struct disk_digest *disk, size_t layer, const struct leaf_digest *leaf, struct error *error)
{
    FILE **file = &disk->layers[layer];

    if (*file == NULL)
        *file = scratch_open();
    if (*file == NULL || fwrite(leaf, entry_bytes_of(disk), 1, *file) != 1)
        return scratch_failed(error);
    return true;
}

bool disk_digest_add(struct disk_digest *disk, const struct batch *batch, struct error *error)
{
    struct leaf_walk walk = {.batch = batch};
    struct leaf_digest leaf;

    if (disk->memory == KEEP_NOTHING) {
        digest_disk_add(&disk->hasher, batch);
        return true;
    }
    if (batch->range.start == 0)
        disk->sweep_count++;
    assert(disk->sweep_count > 0 && disk->sweep_count < DIGEST_LAYERS);
    while (leaf_walk_next(&walk, &leaf)) {
        if (!keep(disk, disk->sweep_count, &leaf, error))
            return false;
    }
    return true;
}

bool disk_digest_add_base(struct disk_digest *disk, const struct leaf_digest *leaf, struct error *error)
{
    return keep(disk, 0, leaf, error);
}

static bool read_at(const struct cursor *cursor, uint64_t entry, void *into, size_t bytes,
                    struct error *error)
{
    ssize_t got = 0;

    do
        got = pread(cursor->fd, into, bytes, (off_t)(entry * cursor->entry_bytes));
    while (got < 0 && errno == EINTR);
    if (got != (ssize_t)bytes)
        return scratch_failed(error);
    return true;
}

/* Skips nearly all entries that end at or before an offset, so that a pass over few changes reads few
 * entries. Each entry covers a leaf or more, which bounds the search. Where the disk is full of data, that
 * bound is the answer. */
static bool search(struct cursor *cursor, uint64_t offset, struct error *error)
{
    const uint64_t leaves_ahead = (offset - cursor->current.range.end) / LEAF_BYTES;
    uint64_t high = min_u64(cursor->next_entry + leaves_ahead, cursor->entry_count);

    for (uint64_t probe = high - 1; high - cursor->next_entry >= BUFFERED_LEAVES;
         probe = cursor->next_entry + (high - cursor->next_entry) / 2) {
        struct range range;

        if (!read_at(cursor, probe, &range, sizeof range, error))
            return false;
        if (range.end <= offset)
            cursor->next_entry = probe + 1;
        else
            high = probe;
    }
    return true;
}

static bool refill(struct cursor *cursor, uint64_t offset, struct error *error)
{
    if (!search(cursor, offset, error))
        return false;

    const uint64_t first = cursor->next_entry;

    cursor->next_entry = min_u64(first + BUFFERED_LEAVES, cursor->entry_count);
    cursor->taken_bytes = 0;
    cursor->buffered_bytes = (cursor->next_entry - first) * cursor->entry_bytes;
    return read_at(cursor, first, cursor->buffer, cursor->buffered_bytes, error);
}

/* The layer's first leaf that ends past an offset, or NULL after an error. */
static const struct leaf_digest *reach(struct cursor *cursor, uint64_t offset, struct error *error)
{
    while (cursor->current.range.end <= offset) {
        if (cursor->taken_bytes == cursor->buffered_bytes && !refill(cursor, offset, error))
            return NULL;
        if (cursor->buffered_bytes == 0) {
            cursor->current = NO_LEAF;
        } else {
            memcpy(&cursor->current, cursor->buffer + cursor->taken_bytes, cursor->entry_bytes);
            cursor->taken_bytes += cursor->entry_bytes;
        }
    }
    return &cursor->current;
}

static bool merged_next(struct leaf_iterator *leaves, struct leaf_digest *leaf, struct error *error)
{
    struct merged_leaves *merged = container_of(leaves, struct merged_leaves, leaves);

    *leaf = NO_LEAF;
    for (size_t i = 0;
         i < merged->count && leaf->range.start > merged->position && merged->position != UINT64_MAX; i++) {
        const struct leaf_digest *older = reach(&merged->cursors[i], merged->position, error);
        const uint64_t newer_start = leaf->range.start;

        if (older == NULL)
            return false;
        if (older->range.start < newer_start) {
            *leaf = *older;
            leaf->range = (struct range){max_u64(older->range.start, merged->position),
                                         min_u64(older->range.end, newer_start)};
        }
    }
    merged->position = leaf->range.end;
    return true;
}

static void merged_skip(struct leaf_iterator *leaves, uint64_t offset)
{
    struct merged_leaves *merged = container_of(leaves, struct merged_leaves, leaves);

    merged->position = max_u64(merged->position, offset);
}

struct leaf_iterator *disk_digest_leaves(struct disk_digest *disk, struct error *error)
{
    const size_t layer_count = 1 + disk->sweep_count;
    CLEANUP(freep)
    struct merged_leaves *merged = allocate(1, sizeof *merged + layer_count * sizeof(struct cursor), error);

    if (merged == NULL)
        return NULL;
    merged->leaves = (struct leaf_iterator){.next = merged_next, .skip = merged_skip};
    for (size_t i = layer_count; i-- > 0;) {
        FILE *file = disk->layers[i];

        if (file == NULL)
            continue;

        const off_t bytes = fflush(file) == 0 ? ftello(file) : -1;
        struct cursor *cursor = &merged->cursors[merged->count++];

        if (bytes < 0) {
            scratch_failed(error);
            return NULL;
        }
        cursor->fd = fileno(file);
        cursor->entry_bytes = entry_bytes_of(disk);
        cursor->entry_count = (uint64_t)bytes / cursor->entry_bytes;
    }
    return &TAKE(merged)->leaves;
}

static uint64_t data_bytes_of(const struct leaf_digest *leaf)
{
    uint64_t bytes = 0;

    for (size_t page = 0; page < LEAF_PAGES; page++)
        bytes += leaf->fingerprints[page] != FINGERPRINT_NONE ? PAGE_BYTES : 0;
    return bytes;
}

static bool digest_layers(struct disk_digest *disk, struct task *task, struct error *error)
{
    CLEANUP(freep) struct leaf_iterator *leaves = disk_digest_leaves(disk, error);
    struct leaf_digest leaf = {0};

    if (leaves == NULL)
        return false;
    for (uint64_t count = 0; leaf.range.end != UINT64_MAX; count++) {
        if (count % LEAVES_A_TICK == 0 && !task_tick(task, error))
            return false;
        if (!leaves->next(leaves, &leaf, error))
            return false;
        /* A target that ends inside a leaf covers only the start of an older layer's entry. */
        if (leaf.range.start % LEAF_BYTES != 0)
            continue;
        digest_disk_add_leaf(&disk->hasher, leaf.range.start, leaf.digest);
        if (disk->memory == KEEP_FINGERPRINTS)
            disk->data_bytes += data_bytes_of(&leaf);
    }
    return true;
}

bool disk_digest_end(struct disk_digest *disk, struct task *task, uint8_t digest[DIGEST_BYTES],
                     struct error *error)
{
    if (disk->memory != KEEP_NOTHING && !digest_layers(disk, task, error))
        return false;
    return hasher_end(&disk->hasher, digest, error);
}
