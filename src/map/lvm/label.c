/* The label lies in one of the first four sectors, and lists the metadata areas. An area is a header, and
 * then a ring in which each version of the text follows the last. */
#include "map/lvm/label.h"

#include "base/bytes.h"
#include "map/lvm/checksum.h"

#define TEXT_BYTES_MAX (4 * MIB) /* enough for thousands of logical volumes */

enum {
    LABEL_SECTORS = 4,
    LABEL_SECTOR = 8,
    LABEL_CHECKSUM = 16,
    LABEL_CONTENT = 20,
    LABEL_TYPE = 24,
    /* The content has the id, the size, and two lists of ranges: of extents, and of areas. Each ends with
     * zeros. */
    CONTENT_LISTS = LVM_ID_LENGTH + 8,
    RANGE_BYTES = 16,

    AREA_MAGIC = 4,
    AREA_VERSION = 20,
    AREA_START = 24,
    AREA_BYTES = 32,
    /* Two slots point into the ring: to the current text, and to one that is about to replace it. */
    CURRENT_OFFSET = 40,
    CURRENT_BYTES = 48,
    CURRENT_CHECKSUM = 56,
    CURRENT_FLAGS = 60,
    NEXT_OFFSET = 64,
    IS_IGNORED = 1, /* LVM does not keep this area up to date */
};

static bool is_damaged(struct error *error)
{
    return doubt(error, "its label or metadata is damaged; run pvck");
}

static bool decode_content(const uint8_t *sector, struct lvm_label *label)
{
    const uint64_t content = load_u32(sector + LABEL_CONTENT);
    size_t extent_ranges = 0;
    size_t ended_lists = 0;

    if (content + CONTENT_LISTS > SECTOR_BYTES)
        return false;
    memcpy(label->id, sector + content, LVM_ID_LENGTH);
    for (size_t at = content + CONTENT_LISTS; ended_lists < 2 && at + RANGE_BYTES <= SECTOR_BYTES;
         at += RANGE_BYTES) {
        const uint64_t offset = load_u64(sector + at);
        const uint64_t bytes = load_u64(sector + at + sizeof offset);

        if (offset > DISK_BYTES_MAX || bytes > DISK_BYTES_MAX)
            return false;
        if (offset == 0) {
            ended_lists++;
        } else if (ended_lists == 0) {
            label->extents_offset = offset;
            extent_ranges++;
        } else if (label->area_count < LVM_AREAS_MAX) {
            label->areas[label->area_count++] = (struct range){offset, offset + bytes};
        } else {
            return false;
        }
    }
    return ended_lists == 2 && extent_ranges == 1 && label->extents_offset >= LABEL_SECTORS * SECTOR_BYTES;
}

static bool find_label(struct volume *volume, struct lvm_label *label, struct error *error)
{
    uint8_t sector[SECTOR_BYTES];

    for (uint64_t number = 0; number < LABEL_SECTORS; number++) {
        if (!volume_read(volume, number * SECTOR_BYTES, sector, sizeof sector, error))
            return false;
        if (memcmp(sector, "LABELONE", 8) != 0 || load_u64(sector + LABEL_SECTOR) != number)
            continue;
        if (memcmp(sector + LABEL_TYPE, "LVM2 001", 8) == 0 &&
            lvm_checksum_matches(load_u32(sector + LABEL_CHECKSUM), sector + LABEL_CONTENT,
                                 SECTOR_BYTES - LABEL_CONTENT) &&
            decode_content(sector, label))
            return true;
    }
    return is_damaged(error);
}

static bool read_text(struct volume *volume, struct range area, const uint8_t *header, char **text,
                      struct error *error)
{
    const uint64_t area_bytes = area.end - area.start;
    const uint64_t offset = load_u64(header + CURRENT_OFFSET);
    const uint64_t bytes = load_u64(header + CURRENT_BYTES);

    if (offset < SECTOR_BYTES || offset >= area_bytes || bytes > area_bytes - SECTOR_BYTES)
        return is_damaged(error);
    if (bytes > TEXT_BYTES_MAX)
        return doubt(error, "its metadata is longer than %s", text_size(TEXT_BYTES_MAX).s);

    const uint64_t before_wrap = min_u64(bytes, area_bytes - offset);

    *text = allocate(1, bytes + 1, error);
    if (*text == NULL || !volume_read(volume, area.start + offset, *text, before_wrap, error) ||
        !volume_read(volume, area.start + SECTOR_BYTES, *text + before_wrap, bytes - before_wrap, error))
        return false;
    if (!lvm_checksum_matches(load_u32(header + CURRENT_CHECKSUM), (const uint8_t *)*text, bytes))
        return is_damaged(error);
    return true;
}

static bool read_area(struct volume *volume, struct range area, struct lvm_label *label, struct error *error)
{
    uint8_t header[SECTOR_BYTES];
    CLEANUP(freep) char *text = NULL;

    if (!volume_read(volume, area.start, header, sizeof header, error))
        return false;
    if (!lvm_checksum_matches(load_u32(header), header + AREA_MAGIC, sizeof header - AREA_MAGIC) ||
        memcmp(header + AREA_MAGIC, " LVM2 x[5A%r0N*>", 16) != 0 || load_u32(header + AREA_VERSION) != 1 ||
        load_u64(header + AREA_START) != area.start || load_u64(header + AREA_BYTES) != area.end - area.start)
        return is_damaged(error);
    if ((load_u32(header + CURRENT_FLAGS) & IS_IGNORED) != 0 || load_u64(header + CURRENT_OFFSET) == 0)
        return true;

    /* Another physical volume may already have the next text as its current one. */
    if (load_u64(header + NEXT_OFFSET) != 0)
        return doubt(error, "a change of its volume group is unfinished");
    if (!read_text(volume, area, header, &text, error))
        return false;
    if (label->text != NULL && strcmp(label->text, text) != 0)
        return doubt(error, "the copies of its metadata differ; run vgck");
    if (label->text == NULL)
        label->text = TAKE(text);
    return true;
}

bool lvm_label_read(struct volume *volume, struct lvm_label *label, struct error *error)
{
    if (!find_label(volume, label, error))
        return false;
    for (size_t i = 0; i < label->area_count; i++) {
        if (!read_area(volume, label->areas[i], label, error))
            return false;
    }
    return true;
}

void lvm_label_close(struct lvm_label *label)
{
    free(TAKE(label->text));
}
