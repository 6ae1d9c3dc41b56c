#include "copy/copy.h"

bool copy_open(struct copy *copy, struct task *task, const char *source, struct copy_settings settings,
               struct error *error)
{
    copy->passes.source = &copy->source;
    if (!source_open(&copy->source, task, source, settings.source, error))
        return false;
    if (settings.source.is_live && !live_open(&copy->live, &copy->passes, settings.live, error))
        return false;
    return passes_plan(&copy->passes, error);
}

struct image_header copy_header(const struct copy *copy)
{
    const struct source *source = &copy->source;
    struct image_header header = {
        .disk = source->device->disk,
        .map = copy->passes.result.map,
        .features = source->settings.is_live ? FEATURE_PASSES : 0,
    };

    if (source->settings.drop_metadata)
        disk_drop_metadata(&header.disk);
    snprintf(header.source, sizeof header.source, "%s", source->device->name);
    return header;
}

bool copy_run(struct copy *copy, struct sink *sink, struct baseline *baseline, struct error *error)
{
    passes_begin(&copy->passes, sink, baseline);
    if (copy->tracking.settings.name != NULL &&
        !tracking_begin(&copy->tracking, &copy->passes, copy->parent, error))
        return false;
    if (copy->source.settings.is_live) {
        if (!live_run(&copy->live, error))
            return false;
    } else if (!passes_run(&copy->passes, NULL, error) || !source_check_unchanged(&copy->source, error)) {
        return false;
    }
    return passes_end(&copy->passes, &copy->summary, error);
}

bool copy_close(struct copy *copy, bool ok, struct error *error)
{
    passes_close(&copy->passes);
    ok = live_close(&copy->live, ok, error);
    tracking_close(&copy->tracking);
    source_close(&copy->source);
    return ok;
}
