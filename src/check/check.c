#include "check/check.h"

bool check_image(struct image_reader *image, struct losses *losses, struct error *error)
{
    const struct image_stream_settings settings = {.stage = "verifying"};

    return image_reader_for_each(image, settings, losses != NULL ? losses_add : NULL, losses, error);
}

bool check_file(struct task *task, const char *path, const struct keys *keys, enum image_content content,
                struct error *error)
{
    CLEANUP(image_reader_closep)
    struct image_reader *image =
        image_reader_open(task, path, (struct image_settings){.input.keys = keys, .view = VIEW_FILE}, error);

    if (image == NULL)
        return false;
    if (content == CONTENT_DATA)
        return check_image(image, NULL, error);
    task_stage(task, "checking", input_size(image->input));
    return image_reader_for_each(
        image, (struct image_stream_settings){content, .checked_part = {0, UINT64_MAX}}, NULL, NULL, error);
}
