#include "partition/fdisk_context.h"

struct fdisk_context *fdisk_context_open(int sample, uint32_t sector_size, enum fdisk_labeltype type,
                                         enum fdisk_purpose purpose)
{
    CLEANUP(fdisk_unref_contextp) struct fdisk_context *context = fdisk_new_context();
    struct fdisk_label *label = NULL;

    if (context == NULL || fdisk_save_user_sector_size(context, sector_size, sector_size) != 0)
        return NULL;
    while (fdisk_next_label(context, &label) == 0)
        fdisk_label_set_disabled(label, fdisk_label_get_type(label) != (int)type);
    fdisk_disable_dialogs(context, 1);
    fdisk_enable_listonly(context, 1); /* skips the search for other signatures, and still allows writing */
    if (purpose == FDISK_TO_MINIMIZE)
        fdisk_gpt_enable_minimize(fdisk_get_label(context, "gpt"), 1);
    if (fdisk_assign_device_by_fd(context, sample, "sample", purpose == FDISK_TO_READ) != 0 ||
        !fdisk_is_labeltype(context, type))
        return NULL;
    return TAKE(context);
}
