/* A sparse copy, in memory, of those parts of a disk that have been asked for. libblkid and libfdisk work on
 * it instead of on the disk. A block node will not do for them, since it ignores a namespace's map and hints,
 * and may be unable to read it. An image has no descriptor at all. */
#pragma once

#include "device/device.h"
#include "stream/image_reader.h"

/* Starts zeroed. */
struct disk_sample {
    struct task *task; /* NULL until it is opened */
    const char *name;
    const struct disk *disk;
    int fd; /* as long as the disk; -1 until the first fetch */

    struct device *device;
    bool ignores_map; /* of the device; may be set before the first fetch */
    struct image_reader *image;
    struct image_reader *own_reader; /* of the same image, if `image` cannot serve */

    struct range *fetched; /* all that was asked for */
    size_t fetched_count;

    /* An image in a pipe shows only its first record ahead of time. */
    bool is_piped;
    uint64_t known_bytes; /* from the disk's start */
};

/* Neither reads anything yet. The device or the image stays the caller's. No stream of it may be running
 * during a fetch. Unreadable blocks count as zeros. */
void disk_sample_of_device(struct disk_sample *sample, struct task *task, struct device *device);
void disk_sample_of_image(struct disk_sample *sample, struct image_reader *image);
void disk_sample_close(struct disk_sample *sample);

/* Brings a range into the sample, as far as it lies on the disk. Of a pipe, what has not arrived stays zeros.
 */
bool disk_sample_fetch(struct disk_sample *sample, struct range range, struct error *error) MUST_CHECK;

/* Makes later fetches read a device again. */
void disk_sample_expire(struct disk_sample *sample);

/* After the disk's end has been fetched: the anchor of a DDF RAID there points to a header, without which
 * libblkid does not recognise it. Fetches that, and gives its range, or an empty one. */
bool disk_sample_fetch_ddf_header(struct disk_sample *sample, struct range *header,
                                  struct error *error) MUST_CHECK;

/* Fetches the two ends in which signatures lie, except what lies before `start`. */
bool disk_sample_fetch_ends(struct disk_sample *sample, uint64_t start, struct error *error) MUST_CHECK;

/* Fetches and copies out. What lies past the disk's end reads as zeros. */
bool disk_sample_read(struct disk_sample *sample, uint64_t offset, uint8_t *into, size_t bytes,
                      struct error *error) MUST_CHECK;

/* False if a fetch cannot get all up to this offset yet. */
bool disk_sample_reaches(const struct disk_sample *sample, uint64_t end);

/* Another sample, to be changed at will, with only these fetched ranges. Gives a descriptor, or -1. */
int disk_sample_copy(const struct disk_sample *sample, const struct range *ranges, size_t count,
                     struct error *error) MUST_CHECK;

/* For a pipe: adds a filter to the image's stream, which takes in all that has been asked for as it passes.
 */
void disk_sample_watch(struct disk_sample *sample, struct stream *stream);

/* A sample of the disk that begins with this batch. Gives a descriptor, or -1. */
int sample_batch(const struct batch *first, uint64_t size_bytes) MUST_CHECK;
