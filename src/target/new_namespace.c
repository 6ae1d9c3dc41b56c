#include "target/new_namespace.h"

#include "base/bytes.h"

#include <inttypes.h>

#define NODE_WAIT_SECONDS 60
#define NODE_POLL_SECONDS 0.02

enum {
    VANISH_POLLS = 250
};

bool read_catalog(const struct controller *controller, bool expects_zones, struct catalog *catalog,
                  struct error *error)
{
    const int32_t result = catalog_fetch(controller->link, expects_zones, catalog);
    const bool denied = result == -EACCES || result == -EPERM;

    if (result != 0)
        return fail(error, denied ? NSCLONE_REFUSED : NSCLONE_FAILED, "%s: Identify failed: %s%s",
                    controller->name, result_text(result).s, denied ? "; run as root" : "");
    return true;
}

static bool no_format_fits(const struct new_namespace *plan, struct error *error)
{
    const struct catalog *catalog = &plan->catalog;
    const struct disk *disk = plan->request.disk;

    error_set(error, NSCLONE_REFUSED, "%s has no format for %s%s. It offers", plan->controller.name,
              disk_format_text(disk).s,
              disk->metadata_size != 0 ? " (--drop-metadata does without that)" : "");
    for (size_t i = 0; i < catalog->format_count; i++) {
        const struct lba_format *format = &catalog->formats[i];

        error_append(error, "%s format %u: %u+%u bytes (%s)", i > 0 ? "," : "", format->index,
                     format->block_size, format->metadata_size, provision_mismatch(format, &plan->request));
    }
    if (catalog->format_count == 0)
        error_append(error, " none");
    return false;
}

static bool choose_format(struct new_namespace *plan, struct error *error)
{
    const struct catalog *catalog = &plan->catalog;
    const uint32_t wanted = plan->settings.lba_format;
    const char *name = plan->controller.name;

    if (!plan->settings.has_lba_format) {
        plan->format = provision_choose(catalog, &plan->request);
        if (plan->format == NULL)
            return no_format_fits(plan, error);
        return true;
    }
    for (size_t i = 0; i < catalog->format_count; i++) {
        if (catalog->formats[i].index == wanted)
            plan->format = &catalog->formats[i];
    }
    if (plan->format == NULL)
        return fail(error, NSCLONE_REFUSED, "%s has no format %u; `nsclone probe %s` lists them", name,
                    wanted, text_quoted(name).s);

    /* The user may choose a format with metadata that the disk does not need. That metadata stays blank. */
    struct lba_format needed = *plan->format;

    if (plan->request.disk->metadata_size == 0)
        needed.metadata_size = 0;

    const char *misfit = provision_mismatch(&needed, &plan->request);

    if (misfit != NULL)
        return fail(error, NSCLONE_REFUSED, "format %u of %s cannot hold %s: %s", wanted, name,
                    disk_format_text(plan->request.disk).s, misfit);
    return true;
}

/* Drops the sizes that need more than `capacity_bytes`, and unless `thin`, the thin ones. False if none is
 * left. */
static bool keep_sizes(struct new_namespace *plan, uint64_t capacity_bytes, bool thin)
{
    size_t kept = 0;

    for (size_t i = 0; i < plan->size_count; i++) {
        const struct provision size = plan->sizes[i];

        if (size.capacity_bytes <= capacity_bytes && (thin || size.capacity_bytes == size.size_bytes))
            plan->sizes[kept++] = size;
    }
    plan->size_count = kept;
    return kept > 0;
}

/* The largest namespace that the unallocated capacity holds. */
static uint64_t largest_size(const struct new_namespace *plan)
{
    const struct lba_format *format = plan->format;
    const uint64_t unit = common_multiple(format->block_size, format->capacity_granularity, DISK_BYTES_MAX);

    return align_down(plan->catalog.free_bytes,
                      common_multiple(unit, format->size_granularity, DISK_BYTES_MAX));
}

/* False if none fits the unallocated capacity. Sets the *least capacity that any of them needs. */
static bool choose_sizes(struct new_namespace *plan, uint64_t *least)
{
    *least = UINT64_MAX;
    plan->size_count = provision_sizes(plan->format, &plan->request, plan->sizes);
    for (size_t i = 0; i < plan->size_count; i++)
        *least = min_u64(*least, plan->sizes[i].capacity_bytes);
    return plan->catalog.total_bytes == 0 || keep_sizes(plan, plan->catalog.free_bytes, true);
}

bool new_namespace_plan_room(struct new_namespace *plan, uint64_t room_bytes, struct error *error)
{
    struct provision_request *request = &plan->request;
    const uint64_t free_bytes = plan->catalog.free_bytes;
    uint64_t least = 0;

    request->room_bytes = room_bytes;
    if (request->size_bytes != 0 && request->size_bytes < request->disk->size_bytes &&
        !plan->may_be_smaller) {
        plan->too_small_bytes = request->size_bytes;
        return fail(error, NSCLONE_REFUSED, "--size is too small: %" PRIu64 " bytes (%s) are needed",
                    request->disk->size_bytes, text_size(request->disk->size_bytes).s);
    }
    if (choose_sizes(plan, &least))
        return true;

    if (request->size_bytes == 0 && request->capacity_bytes == 0)
        plan->too_small_bytes = largest_size(plan);
    if (plan->may_be_smaller && plan->too_small_bytes != 0) {
        request->size_bytes = plan->too_small_bytes;
        if (choose_sizes(plan, &least))
            return true;
    }
    return fail(error, NSCLONE_REFUSED,
                "%s has %" PRIu64 " bytes (%s) of unallocated capacity, and %" PRIu64
                " (%s) are needed; free some, or ask for a thin namespace with --capacity",
                plan->controller.name, free_bytes, text_size(free_bytes).s, least, text_size(least).s);
}

static const char *size_reason(const struct new_namespace *plan)
{
    const struct lba_format *format = plan->format;

    if (plan->settings.size_bytes != 0)
        return "asked for with --size";
    if (plan->request.size_bytes != 0)
        return "the largest that the unallocated capacity holds, because of --fit";
    if (!plan->sizes[0].rounded)
        return "the exact size, because a rounded one does not fit the unallocated capacity";
    return format->size_granularity != 0 || format->capacity_granularity != 0
               ? "rounded up to the format's granularity"
               : "the source's size; the format has no granularity";
}

static const char *capacity_reason(const struct new_namespace *plan)
{
    const struct disk *disk = plan->request.disk;

    if (plan->request.capacity_bytes != 0)
        return "asked for with --capacity";
    if (plan->sizes[0].capacity_bytes < plan->sizes[0].size_bytes)
        return "thin as the source, with room for the data and its padding";
    return disk->capacity_bytes < disk->size_bytes
               ? "fully provisioned, because a thin namespace would not do"
               : "fully provisioned as the source";
}

static void record_plan(struct new_namespace *plan)
{
    plan->result = (struct namespace_result){
        .controller = plan->controller.name,
        .lba_format = plan->format->index,
        .lba_format_reason =
            plan->settings.has_lba_format
                ? "asked for with --lba-format"
                : "of those that can hold the disk, the closest in allocation unit, then the fastest",
        .size_bytes = plan->sizes[0].size_bytes,
        .size_reason = size_reason(plan),
        .capacity_bytes = plan->sizes[0].capacity_bytes,
        .capacity_reason = capacity_reason(plan),
    };
}

bool new_namespace_plan(struct new_namespace *plan, const char *controller, const struct disk *disk,
                        bool any_block_size, uint64_t room_bytes, struct error *error)
{
    if (!controller_open(plan->task, &plan->controller, controller, error) ||
        !read_catalog(&plan->controller, disk->zone_bytes != 0, &plan->catalog, error))
        return false;
    if (!plan->catalog.can_create_namespaces)
        return fail(error, NSCLONE_REFUSED, "%s cannot create namespaces; restore onto one that it has",
                    controller);
    plan->request = (struct provision_request){
        .disk = disk,
        .any_block_size = disk->any_block_size || any_block_size,
        .extended_only = plan->controller.is_fabrics,
        .size_bytes = plan->settings.size_bytes,
        .capacity_bytes = plan->settings.capacity_bytes,
    };
    if (!choose_format(plan, error) || !new_namespace_plan_room(plan, room_bytes, error))
        return false;
    record_plan(plan);
    return true;
}

static bool is_listed(const uint8_t *list, uint32_t nsid)
{
    for (size_t at = 0; at < IDENTIFY_BYTES; at += sizeof nsid) {
        if (load_u32(list + at) == nsid)
            return true;
    }
    return false;
}

/* After a failed Create: drops the sizes that would fail in the same way. False if nothing is left to try. */
static bool choose_next_sizes(struct new_namespace *plan, int32_t result)
{
    const struct provision tried = plan->sizes[0];

    if (result_is(result, STATUS_INSUFFICIENT_CAPACITY))
        return keep_sizes(plan, tried.capacity_bytes - 1, true);
    if (tried.capacity_bytes < tried.size_bytes &&
        (result_is(result, STATUS_NO_THIN_PROVISIONING) || result_is(result, STATUS_INVALID_FIELD)))
        return keep_sizes(plan, UINT64_MAX, false);
    return false;
}

static bool create_failed(const struct new_namespace *plan, struct provision size, int32_t result,
                          const uint8_t *before, struct error *error)
{
    uint8_t after[IDENTIFY_BYTES] __attribute__((aligned(IDENTIFY_BYTES)));
    const bool unchanged =
        identify(plan->controller.link, (struct identify_request){.page = IDENTIFY_ALLOCATED}, after) == 0 &&
        memcmp(before, after, IDENTIFY_BYTES) == 0;

    return fail(error, unchanged ? NSCLONE_REFUSED : NSCLONE_FAILED,
                "%s did not create a namespace of %s with a capacity of %s in format %u: %s; %s",
                plan->controller.name, text_size(size.size_bytes).s, text_size(size.capacity_bytes).s,
                plan->format->index, result_text(result).s,
                unchanged ? "choose otherwise with --size, --capacity or --lba-format, or restore onto a "
                            "namespace that it has"
                          : "one may exist all the same, so check with `nvme list-ns --all`");
}

static bool create(struct new_namespace *plan, struct error *error)
{
    const enum command_set set = plan->request.disk->zone_bytes != 0 ? COMMAND_SET_ZONED : COMMAND_SET_NVM;
    uint8_t description[IDENTIFY_BYTES] __attribute__((aligned(IDENTIFY_BYTES)));
    uint8_t before[IDENTIFY_BYTES] __attribute__((aligned(IDENTIFY_BYTES)));
    uint32_t nsid = 0;
    int32_t result =
        identify(plan->controller.link, (struct identify_request){.page = IDENTIFY_ALLOCATED}, before);

    if (result != 0)
        return fail(error, NSCLONE_FAILED, "%s does not list its namespaces: %s", plan->controller.name,
                    result_text(result).s);
    do {
        const struct provision size = plan->sizes[0];

        if (!task_tick(plan->task, error))
            return false;
        provision_describe(plan->format, &plan->request, size, description);
        result = link_change(plan->controller.link, command_create(set, description), &nsid);
        if (result != 0 && !choose_next_sizes(plan, result))
            return create_failed(plan, size, result, before, error);
    } while (result != 0);

    /* The namespace with this NSID will be overwritten, and may be deleted, so it must not be somebody
     * else's. */
    if (nsid == 0 || nsid == NVME_NSID_ALL || is_listed(before, nsid))
        return fail(error, NSCLONE_FAILED,
                    "%s gave the new namespace the impossible NSID %u; check with `nvme list-ns --all`",
                    plan->controller.name, nsid);
    plan->nsid = nsid;
    record_plan(plan);
    return true;
}

static int32_t attach(const struct new_namespace *plan, bool attached)
{
    uint8_t controllers[IDENTIFY_BYTES] __attribute__((aligned(IDENTIFY_BYTES))) = {0};
    uint8_t *cursor = controllers;

    /* The controller list: a count of one, and then the controller's identifier, in 16 bits each. */
    put_u32(&cursor, 1 | (uint32_t)plan->catalog.controller_id << 16);
    return link_change(plan->controller.link, command_attach(plan->nsid, attached, controllers), NULL);
}

/* Linux may still show a namespace that had this NSID before. */
static bool await_vanishing(const struct new_namespace *plan)
{
    char node[PATH_MAX];

    controller_rescan(&plan->controller);
    for (int polls = 0; polls < VANISH_POLLS; polls++) {
        if (!controller_find(&plan->controller, plan->nsid, node))
            return true;
        usleep((useconds_t)(NODE_POLL_SECONDS * 1e6));
    }
    return false;
}

bool new_namespace_create(struct new_namespace *plan, struct error *error)
{
    const struct controller *controller = &plan->controller;

    if (!create(plan, error))
        return false;
    if (!await_vanishing(plan))
        return fail(error, NSCLONE_FAILED, "Linux still shows an earlier namespace %u on %s; is it in use?",
                    plan->nsid, controller->name);

    const int32_t result = attach(plan, true);
    const double deadline = now_seconds() + NODE_WAIT_SECONDS;

    if (result != 0)
        return fail(error, NSCLONE_FAILED, "%s did not attach the new namespace: %s", controller->name,
                    result_text(result).s);

    controller_rescan(controller);
    while (!controller_find(controller, plan->nsid, plan->node) || plan->node[0] == '\0') {
        if (now_seconds() > deadline)
            return fail(error, NSCLONE_FAILED,
                        "the new namespace of %s got no node in /dev; see the kernel log (dmesg)",
                        controller->name);
        if (!task_sleep(plan->task, NODE_POLL_SECONDS, error))
            return false;
    }
    return true;
}

int32_t new_namespace_delete(struct new_namespace *plan)
{
    if (plan->nsid == 0)
        return 0;

    /* Deleting detaches too, but some drives insist on the order. */
    attach(plan, false);

    const int32_t result = link_change(plan->controller.link, command_delete(plan->nsid), NULL);

    await_vanishing(plan);
    if (result == 0)
        plan->nsid = 0;
    return result;
}

/* Run on another host, the command would delete somebody else's namespace. */
static void mention_deleting(struct error *error, const char *host, const char *controller, uint32_t nsid)
{
    error_append(error, "; to delete it, run%s%s: nvme delete-ns %s -n %u", host != NULL ? " on " : "",
                 host != NULL ? host : "", text_quoted(controller).s, nsid);
}

void mention_kept_namespace(struct error *error, const char *host, const char *node,
                            const struct namespace_result *created)
{
    error_append(error, ". The new namespace %s stays, but is incomplete and must not be used", node);
    mention_deleting(error, host, created->controller, created->nsid);
    error_append(error, ". A reboot may give these names to another drive");
    if (created->identity[0] != '\0')
        error_append(error, "; `nsclone probe` shows this namespace with the identity %s", created->identity);
}

void new_namespace_close(struct new_namespace *plan, bool keep, struct error *failure)
{
    if (failure != NULL && plan->nsid != 0 && keep) {
        mention_kept_namespace(failure, plan->settings.host, plan->node, &plan->result);
    } else if (failure != NULL && plan->nsid != 0) {
        const int32_t result = new_namespace_delete(plan);

        if (result == 0) {
            error_append(failure, ". The new namespace was deleted");
        } else {
            error_append(failure, ". The new namespace is incomplete, and could not be deleted (%s)",
                         result_text(result).s);
            mention_deleting(failure, plan->settings.host, plan->controller.name, plan->nsid);
        }
    }
    controller_close(&plan->controller);
}
