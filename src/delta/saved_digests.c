#include "delta/saved_digests.h"

#include "base/container_of.h"
#include "base/crc32c.h"
#include "base/newfile.h"

#include <string.h>

/* The file holds a head, each struct leaf_digest up to and with NO_LEAF, and the CRC-32C of all that. Its
 * version changes with the meaning of any of them. */
#define MAGIC "nsclone digests 1"

enum {
    BUFFERED_LEAVES = 1024
};

struct head {
    char magic[24];
    uint32_t head_bytes;
    uint32_t leaf_bytes;
    struct saved_image image;
};

struct saved_digests {
    struct leaf_iterator leaves;
    FILE *file;
    struct head head;
    uint32_t crc; /* of what has been read */
    bool has_ended;
};

static struct head empty_head(void)
{
    struct head head;

    memset(&head, 0, sizeof head);
    memcpy(head.magic, MAGIC, sizeof MAGIC);
    head.head_bytes = sizeof head;
    head.leaf_bytes = sizeof(struct leaf_digest);
    return head;
}

static bool put(const struct newfile *file, const void *bytes, size_t count, uint32_t *crc,
                struct error *error)
{
    *crc = crc32c_extend(*crc, bytes, count);
    return newfile_write(file, bytes, count, error);
}

static bool put_leaves(struct task *task, const struct newfile *file, struct leaf_iterator *leaves,
                       uint32_t *crc, struct error *error)
{
    CLEANUP(freep) struct leaf_digest *buffer = allocate(BUFFERED_LEAVES, sizeof *buffer, error);

    if (buffer == NULL)
        return false;
    for (bool has_ended = false; !has_ended;) {
        size_t count = 0;

        for (; count < BUFFERED_LEAVES && !has_ended; count++) {
            if (!leaves->next(leaves, &buffer[count], error))
                return false;
            has_ended = buffer[count].range.end == UINT64_MAX;
        }
        if (!task_tick(task, error) || !put(file, buffer, count * sizeof *buffer, crc, error))
            return false;
    }
    return true;
}

bool saved_digests_write(struct task *task, const char *path, const struct saved_image *image,
                         struct disk_digest *disk, struct error *error)
{
    CLEANUP(newfile_close) struct newfile file = {0};
    CLEANUP(freep) struct leaf_iterator *leaves = disk_digest_leaves(disk, error);
    struct head head = empty_head();
    uint32_t crc = 0;

    head.image = *image;
    if (leaves == NULL || !newfile_plan_in_place(&file, path, error) || !newfile_create(&file, error))
        return false;
    if (!put(&file, &head, sizeof head, &crc, error) || !put_leaves(task, &file, leaves, &crc, error) ||
        !newfile_write(&file, &crc, sizeof crc, error))
        return false;
    return newfile_publish(&file, true, error);
}

/* A fault in this file says nothing against the images, so it is never NSCLONE_DAMAGED, nor a system error.
 */
static bool unusable(struct error *error)
{
    return fail(error, NSCLONE_FAILED, "the digests under --state-dir are damaged, or of another version");
}

static bool take(struct saved_digests *saved, void *bytes, size_t count, struct error *error)
{
    if (fread(bytes, count, 1, saved->file) != 1)
        return unusable(error);
    saved->crc = crc32c_extend(saved->crc, bytes, count);
    return true;
}

static bool next_leaf(struct leaf_iterator *leaves, struct leaf_digest *leaf, struct error *error)
{
    struct saved_digests *saved = container_of(leaves, struct saved_digests, leaves);
    uint32_t stored_crc = 0;

    *leaf = NO_LEAF;
    if (saved->has_ended)
        return true;
    if (!take(saved, leaf, sizeof *leaf, error))
        return false;
    saved->has_ended = leaf->range.end == UINT64_MAX;
    if (saved->has_ended &&
        (fread(&stored_crc, sizeof stored_crc, 1, saved->file) != 1 || stored_crc != saved->crc))
        return unusable(error);
    return true;
}

static bool start_reading(struct saved_digests *saved, struct error *error)
{
    const struct head expected = empty_head();

    rewind(saved->file);
    saved->crc = 0;
    saved->has_ended = false;
    if (!take(saved, &saved->head, sizeof saved->head, error))
        return false;
    if (memcmp(&saved->head, &expected, offsetof(struct head, image)) != 0)
        return unusable(error);
    return true;
}

static bool check_all(struct task *task, struct saved_digests *saved, struct error *error)
{
    CLEANUP(hasher_close) struct hasher hasher = {0};
    uint8_t digest[DIGEST_BYTES];
    struct leaf_digest leaf;

    if (!start_reading(saved, error))
        return false;
    digest_disk_begin(&hasher, saved->head.image.header.disk.size_bytes);
    for (uint64_t count = 0; !saved->has_ended; count++) {
        if ((count % BUFFERED_LEAVES == 0 && !task_tick(task, error)) ||
            !next_leaf(&saved->leaves, &leaf, error))
            return false;
        digest_disk_add_leaf(&hasher, leaf.range.start, leaf.digest);
    }
    if (!hasher_end(&hasher, digest, error))
        return false;
    if (memcmp(digest, saved->head.image.digest, DIGEST_BYTES) != 0)
        return unusable(error);
    return true;
}

struct saved_digests *saved_digests_open(struct task *task, const char *path, struct error *error)
{
    CLEANUP(saved_digests_closep) struct saved_digests *saved = allocate(1, sizeof *saved, error);

    if (saved == NULL)
        return NULL;
    saved->leaves.next = next_leaf;
    saved->file = fopen(path, "re");
    if (saved->file == NULL) {
        error_set(error, NSCLONE_FAILED, "cannot open %s: %m", path);
        return NULL;
    }
    if (!check_all(task, saved, error) || !start_reading(saved, error))
        return NULL;
    return TAKE(saved);
}

void saved_digests_close(struct saved_digests *saved)
{
    if (saved != NULL)
        fclosep(&saved->file);
    free(saved);
}

const struct saved_image *saved_digests_image(const struct saved_digests *saved)
{
    return &saved->head.image;
}

struct leaf_iterator *saved_digests_leaves(struct saved_digests *saved)
{
    return &saved->leaves;
}
