/* The model's entry points: each takes the lock and hands over. */
#include "emu.h"

#include "model.h"
#include "protection.h"
#include "util.h"
#include "wire.h"

#include <string.h>

static const struct {
    const char *name;
    size_t offset;
} counter_names[] = {
    {"reads", offsetof(struct counters, reads)},
    {"writes", offsetof(struct counters, writes)},
    {"write_zeroes_commands", offsetof(struct counters, write_zeroes_commands)},
    {"deallocates", offsetof(struct counters, deallocates)},
    {"flushes", offsetof(struct counters, flushes)},
    {"map_commands", offsetof(struct counters, map_commands)},
    {"creates", offsetof(struct counters, creates)},
    {"deletes", offsetof(struct counters, deletes)},
    {"attaches", offsetof(struct counters, attaches)},
    {"detaches", offsetof(struct counters, detaches)},
    {"formats", offsetof(struct counters, formats)},
    {"changes", offsetof(struct counters, changes)},
    {"write_uncorrectables", offsetof(struct counters, write_uncorrectables)},
    {"zone_appends", offsetof(struct counters, zone_appends)},
    {"zone_reports", offsetof(struct counters, zone_reports)},
    {"zone_resets", offsetof(struct counters, zone_resets)},
    {"zone_finishes", offsetof(struct counters, zone_finishes)},
    {"media_map_commands", offsetof(struct counters, media_map_commands)},
    {"scan_commands", offsetof(struct counters, scan_commands)},
    {"admin_errors", offsetof(struct counters, admin_errors)},
    {"bad_reads", offsetof(struct counters, bad_reads)},
    {"suspect_reads", offsetof(struct counters, suspect_reads)},
    {"blocks_read", offsetof(struct counters, blocks_read)},
    {"blocks_written", offsetof(struct counters, blocks_written)},
    {"blocks_read_unallocated", offsetof(struct counters, blocks_read_unallocated)},
    {"across_noiob", offsetof(struct counters, across_noiob)},
    {"across_atomic", offsetof(struct counters, across_atomic)},
    {"misaligned_writes", offsetof(struct counters, misaligned_writes)},
    {"misaligned_deallocates", offsetof(struct counters, misaligned_deallocates)},
    {"over_limit", offsetof(struct counters, over_limit)},
    {"errors", offsetof(struct counters, errors)},
    {"unflushed", offsetof(struct counters, unflushed)},
};

struct emu_namespace *model_allocated_namespace(const struct emu *emu, uint32_t nsid)
{
    return nsid >= 1 && nsid <= MOST_NAMESPACES ? emu->namespaces[nsid - 1] : NULL;
}

struct emu_namespace *model_namespace(const struct emu *emu, uint32_t nsid)
{
    struct emu_namespace *ns = model_allocated_namespace(emu, nsid);

    return ns && ns->attached ? ns : NULL;
}

uint16_t model_check_transfer(struct emu *emu, const struct command *command, uint64_t bytes)
{
    if (emu->settings.mdts && bytes > emu->settings.mdts) {
        emu->counters.over_limit++;
        return STATUS_INVALID_FIELD;
    }
    return command->bytes < bytes ? STATUS_BAD_DATA_LENGTH : STATUS_SUCCESS;
}

struct emu *emu_create(const char *settings)
{
    struct settings chosen;

    if (!settings_from_personality(&chosen, settings))
        return NULL;

    struct emu *emu = must_have(calloc(1, sizeof(*emu)));
    pthread_mutex_init(&emu->lock, NULL);
    emu->settings = chosen.controller;
    emu->faults = chosen.faults;
    emu->defaults = chosen.ns;

    if (!chosen.controller.empty) {
        emu->namespaces[0] = namespace_create(1, &chosen.ns);
        emu->namespaces[0]->attached = true;
        model_charge_capacity(emu, emu->namespaces[0]);
    }
    return emu;
}

void emu_destroy(struct emu *emu)
{
    if (!emu)
        return;

    for (size_t i = 0; i < MOST_NAMESPACES; i++)
        namespace_destroy(emu->namespaces[i]);
    pthread_mutex_destroy(&emu->lock);
    free(emu);
}

/* Without a namespace, the namespace settings are those that Create starts from. */
static struct settings current_settings(const struct emu *emu, const struct emu_namespace *ns)
{
    return (struct settings){emu->settings, ns ? ns->settings : emu->defaults, emu->faults};
}

static bool apply(struct emu *emu, struct emu_namespace *ns, const char *text)
{
    struct settings chosen = current_settings(emu, ns);

    if (!settings_parse(&chosen, text))
        return false;

    emu->settings = chosen.controller;
    emu->faults = chosen.faults;

    if (ns) {
        uint64_t old_bytes = namespace_capacity(ns) * ns->settings.block_size;

        namespace_configure(ns, &chosen.ns);
        if (namespace_capacity(ns) * ns->settings.block_size != old_bytes)
            model_charge_capacity(emu, ns);
    } else {
        emu->defaults = chosen.ns;
    }

    if (strstr(text, "map_fault"))
        emu->map_replies_seen = 0;
    if (strstr(text, "fail_"))
        emu->fail_commands_seen = 0;
    if (strstr(text, "admin_fault"))
        emu->admin_commands_seen = 0;
    return true;
}

bool emu_set(struct emu *emu, const char *settings)
{
    pthread_mutex_lock(&emu->lock);
    bool good = apply(emu, emu->namespaces[0], settings);

    /* Later namespaces follow, unless the change makes sense only for this one. */
    if (good && emu->namespaces[0])
        apply(emu, NULL, settings);
    pthread_mutex_unlock(&emu->lock);
    return good;
}

bool emu_set_in(struct emu *emu, uint32_t nsid, const char *settings)
{
    pthread_mutex_lock(&emu->lock);
    struct emu_namespace *ns = model_allocated_namespace(emu, nsid);
    bool good = ns && apply(emu, ns, settings);
    pthread_mutex_unlock(&emu->lock);
    return good;
}

void emu_set_host(struct emu *emu, const uint8_t id[EMU_HOST_ID_BYTES])
{
    pthread_mutex_lock(&emu->lock);
    memcpy(emu->host_id, id, sizeof(emu->host_id));
    pthread_mutex_unlock(&emu->lock);
}

static struct command decode(const uint8_t *sqe, void *data, uint32_t bytes)
{
    return (struct command){
        .opcode = sqe[SQE_OPCODE],
        .nsid = (uint32_t)get_le(sqe + SQE_NSID, 4),
        .cdw2 = (uint32_t)get_le(sqe + SQE_CDW2, 4),
        .cdw3 = (uint32_t)get_le(sqe + SQE_CDW3, 4),
        .cdw10 = (uint32_t)get_le(sqe + SQE_CDW10, 4),
        .cdw11 = (uint32_t)get_le(sqe + SQE_CDW11, 4),
        .cdw12 = (uint32_t)get_le(sqe + SQE_CDW12, 4),
        .cdw13 = (uint32_t)get_le(sqe + SQE_CDW13, 4),
        .cdw14 = (uint32_t)get_le(sqe + SQE_CDW14, 4),
        .cdw15 = (uint32_t)get_le(sqe + SQE_CDW15, 4),
        .data = data,
        .bytes = data ? bytes : 0,
    };
}

uint16_t emu_admin(struct emu *emu, const uint8_t sqe[64], void *data, uint32_t bytes, uint32_t *result)
{
    struct command command = decode(sqe, data, bytes);

    pthread_mutex_lock(&emu->lock);
    uint16_t status = model_admin(emu, &command);
    pthread_mutex_unlock(&emu->lock);

    if (result)
        *result = command.result;
    return status;
}

uint16_t emu_io(struct emu *emu, const uint8_t sqe[64], void *data, uint32_t bytes, void *metadata,
                uint32_t metadata_bytes, uint32_t *result)
{
    struct command command = decode(sqe, data, bytes);

    command.metadata = metadata;
    command.metadata_bytes = metadata ? metadata_bytes : 0;

    pthread_mutex_lock(&emu->lock);
    uint16_t status = model_io(emu, &command);
    emu->counters.errors += status != STATUS_SUCCESS;
    pthread_mutex_unlock(&emu->lock);

    if (result)
        *result = command.result;
    return status;
}

static bool lookup_counter(const struct emu *emu, const char *name, uint64_t *value)
{
    for (size_t i = 0; i < COUNT_OF(counter_names); i++) {
        if (strcmp(counter_names[i].name, name) == 0) {
            *value = *(const uint64_t *)((const char *)&emu->counters + counter_names[i].offset);
            return true;
        }
    }
    if (strcmp(name, "unallocated_bytes") != 0)
        return false;

    *value = model_unallocated_bytes(emu);
    return true;
}

/* What is true of a namespace without being a setting. With NULL, it tells only whether the name is known. */
static bool lookup_state(const struct emu_namespace *ns, const char *name, uint64_t *value)
{
    if (strcmp(name, "allocated_blocks") == 0)
        *value = ns ? ns->store.allocated_blocks : 0;
    else if (strcmp(name, "namespaces") == 0)
        *value = ns != NULL;
    else if (strcmp(name, "attached") == 0)
        *value = ns && ns->attached;
    else if (strcmp(name, "consumed_bytes") == 0)
        *value = ns ? ns->consumed_bytes : 0;
    else if (strcmp(name, "unreadable_blocks") == 0)
        *value = ns ? namespace_count_unreadable(ns, 0, ns->settings.blocks) : 0;
    else if (strcmp(name, "misprotected_blocks") == 0)
        *value = ns ? protection_count_wrong(ns) : 0;
    else
        return false;
    return true;
}

static bool lookup_total(const struct emu *emu, const char *name, uint64_t *value)
{
    uint64_t total = 0;

    for (size_t i = 0; i < MOST_NAMESPACES; i++) {
        if (!lookup_state(emu->namespaces[i], name, value))
            return false;
        total += *value;
    }
    *value = total;
    return true;
}

bool emu_lookup(struct emu *emu, const char *name, uint64_t *value)
{
    pthread_mutex_lock(&emu->lock);
    struct settings settings = current_settings(emu, emu->namespaces[0]);
    bool found = lookup_counter(emu, name, value) || lookup_total(emu, name, value) ||
                 settings_lookup(&settings, name, value);
    pthread_mutex_unlock(&emu->lock);
    return found;
}

bool emu_lookup_in(struct emu *emu, uint32_t nsid, const char *name, uint64_t *value)
{
    pthread_mutex_lock(&emu->lock);
    const struct emu_namespace *ns = model_allocated_namespace(emu, nsid);
    struct settings settings = current_settings(emu, ns);
    bool found = ns && (lookup_state(ns, name, value) || settings_lookup(&settings, name, value));
    pthread_mutex_unlock(&emu->lock);
    return found;
}

uint64_t emu_get_in(struct emu *emu, uint32_t nsid, const char *name)
{
    uint64_t value;

    if (!emu_lookup_in(emu, nsid, name, &value))
        die("no such namespace, or no such setting", name);
    return value;
}

uint64_t emu_get(struct emu *emu, const char *name)
{
    uint64_t value;

    if (!emu_lookup(emu, name, &value))
        die("no such counter or setting", name);
    return value;
}

void emu_reset_counters(struct emu *emu)
{
    pthread_mutex_lock(&emu->lock);
    emu->counters = (struct counters){.unflushed = emu->counters.unflushed};
    pthread_mutex_unlock(&emu->lock);
}

void emu_power_cut(struct emu *emu)
{
    pthread_mutex_lock(&emu->lock);
    for (size_t i = 0; i < MOST_NAMESPACES; i++) {
        if (emu->namespaces[i])
            namespace_lose_cache(emu->namespaces[i]);
    }
    emu->counters.unflushed = 0;
    pthread_mutex_unlock(&emu->lock);
}
