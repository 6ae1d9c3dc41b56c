#include "backup/lineage.h"

#include "image/point.h"

static bool is_noted_parent(const struct folder_entry *parent, const struct entry_contents *child)
{
    if (parent->sequence != child->parent_sequence)
        return false;
    return child->parent_created_ns == 0 || !parent->contents.is_known ||
           parent->contents.identity.created_ns == child->parent_created_ns;
}

/* An image that cannot be read does not name its parent. If it is a backup, the health file has the parent's
 * number, or else the parent is the backup of the same source with the number before. Any other image may
 * rest on any older backup. */
bool may_be_parent(const struct folder_entry *parent, const struct folder_entry *child)
{
    if (child->parent[0] != '\0' || child->is_full)
        return point_has_name(parent->name, child->parent);
    if (parent->sequence == 0)
        return false;
    if (child->sequence == 0)
        return parent->seconds <= child->seconds;
    if (child->contents.is_known)
        return is_noted_parent(parent, &child->contents);
    return parent->sequence + 1 == child->sequence && same_source(parent->tag, child->tag);
}

/* A merge that was cut short, or a copy that deletes nothing, leaves a point both as a full image and as an
 * incremental. A reader then takes the full image, which is the entry before. */
size_t parent_of(const struct folder *folder, size_t child)
{
    for (size_t index = folder->count; index-- > 0;) {
        if (!may_be_parent(&folder->entries[index], &folder->entries[child]))
            continue;
        if (index > 0 && point_has_name(folder->entries[index - 1].name, folder->entries[index].name))
            return index - 1;
        return index;
    }
    return folder->count;
}

uint64_t folder_find_fork(const struct folder *folder)
{
    uint64_t repeated = 0;
    bool is_last_the_latest = true;

    for (size_t i = 1; i < folder->count; i++) {
        const struct folder_entry *before = &folder->entries[i - 1];
        const struct folder_entry *entry = &folder->entries[i];

        if (before->sequence == 0)
            continue;
        if (before->sequence == entry->sequence && before->seconds != entry->seconds)
            repeated = entry->sequence;
        is_last_the_latest &= before->seconds <= folder->entries[folder->count - 1].seconds;
    }
    return is_last_the_latest ? 0 : repeated;
}

size_t chain_length(const struct folder *folder, size_t index)
{
    size_t length = 0;

    for (; index < folder->count && length < CHAIN_IMAGES_MAX; index = parent_of(folder, index))
        length++;
    return length;
}
