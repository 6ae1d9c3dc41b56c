#include "target/tail.h"

#include "base/bytes.h"
#include "engine/queue.h"
#include "target/existing_signature.h"

#include <inttypes.h>

/* Less than this is a boot sector or a header, not a disk. */
#define DISK_BYTES_MIN (256 * KIB)

static void announce(const struct tail *tail, const char *consequence)
{
    for (size_t i = 0; i < tail->count; i++) {
        const struct magic_location *magic = &tail->magics[i];

        if (i > 0 && strcmp(magic->type, magic[-1].type) == 0)
            continue;
        task_note(tail->task, NSCLONE_NOTE_WARNING,
                  "%s has an old %s signature at offset %" PRIu64 ", past the disk's end; %s",
                  tail->device->name, magic->type, magic->range.start, consequence);
    }
}

static void keep_all(struct tail *tail)
{
    announce(tail, "it stays, since only the start of a disk is written; wipefs can erase it");
    tail->count = 0;
}

bool tail_survey(struct tail *tail, struct task *task, struct device *device, uint64_t disk_bytes,
                 const struct overlay *overlay, bool dry_run, struct error *error)
{
    if (device->disk.size_bytes <= disk_bytes || device->disk.zone_bytes != 0)
        return true;
    if (!sample_is_allowed(device->disk.size_bytes)) {
        task_alert(task,
                   "the file size limit (ulimit -f) keeps nsclone from searching the end of %s for old "
                   "signatures, which would hide the new contents; look with: wipefs %s",
                   device->name, text_quoted(device->name).s);
        return true;
    }
    *tail = (struct tail){task, device, disk_bytes, allocate(MAGICS_MAX, sizeof *tail->magics, error), 0};
    if (tail->magics == NULL)
        return false;

    /* A backup GPT has its entries before its header, perhaps even before the tail begins. */
    const uint64_t start = align_down(disk_bytes - min_u64(disk_bytes, LEAF_BYTES), LEAF_BYTES);
    CLEANUP(closep) const int sample = sample_ends(task, device, start, error);

    if (sample < 0)
        return false;

    const int count = signature_find_all(sample, device->disk.block_size, tail->magics, MAGICS_MAX);

    if (count < 0)
        return fail(error, NSCLONE_REFUSED,
                    "cannot search %s for old signatures; erase them with: wipefs -a %s", device->name,
                    text_quoted(device->name).s);
    for (int i = 0; i < count; i++) {
        if (tail->magics[i].range.start >= disk_bytes &&
            !overlay_covers(overlay, tail->magics[i].range.start))
            tail->magics[tail->count++] = tail->magics[i];
    }
    if (disk_bytes < DISK_BYTES_MIN)
        keep_all(tail);
    else if (dry_run)
        announce(tail, "it would hide the new contents, so it would be erased");
    return true;
}

/* If the partitions that were written reach into the tail, the image was a saved partition table, and the
 * tail is the rest of that disk. */
static bool keep_for_partitions(struct tail *tail, struct error *error)
{
    CLEANUP(closep) const int sample = sample_ends(tail->task, tail->device, 0, error);

    if (sample < 0)
        return false;
    if (signature_partitions_end(sample, tail->device->disk.block_size) > tail->disk_bytes)
        keep_all(tail);
    return true;
}

static bool transfer(struct queue *queue, struct request request, struct error *error)
{
    if (!queue_submit(queue, request, NULL, error))
        return false;
    return queue_wait(queue, NULL, error);
}

/* Each block is read again, since it may also hold the end of the disk that was just written. */
static bool erase(struct queue *queue, uint64_t block_bytes, struct range magic, uint8_t *block,
                  struct error *error)
{
    for (uint64_t at = align_down(magic.start, block_bytes); at < magic.end; at += block_bytes) {
        const uint64_t start = max_u64(magic.start, at);
        struct request request = {
            .operation = OP_READ, .offset = at, .length = block_bytes, .payload.data = block};

        if (!transfer(queue, request, error))
            return false;
        memset(block + (start - at), 0, min_u64(magic.end, at + block_bytes) - start);
        request.operation = OP_WRITE;
        if (!transfer(queue, request, error))
            return false;
    }
    return true;
}

static void free_block(uint8_t **block)
{
    buffer_free(*block, BLOCK_BYTES_MAX);
}

bool tail_erase(struct tail *tail, struct error *error)
{
    struct device *device = tail->device;
    const uint64_t size = device->disk.size_bytes;

    if (!keep_for_partitions(tail, error))
        return false;
    announce(tail, "it would hide the new contents, so it is erased");

    CLEANUP(free_block) uint8_t *block = buffer_new(BLOCK_BYTES_MAX, error);
    CLEANUP(queue_freep) struct queue *queue = queue_new(tail->task, device, error);

    if (block == NULL || queue == NULL)
        return false;
    for (size_t i = 0; i < tail->count; i++) {
        if (!erase(queue, device->block_bytes, tail->magics[i].range, block, error))
            return false;
    }
    if (size % device->block_bytes == 0)
        return true;
    /* Writing the last block whole has made the file longer. */
    return device_resize(device, size, error);
}

void tail_close(struct tail *tail)
{
    free(TAKE(tail->magics));
}
