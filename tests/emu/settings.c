#include "settings.h"

#include "util.h"
#include "wire.h"

#include <ctype.h>
#include <errno.h>
#include <string.h>

#define MOST_BYTES (UINT64_C(1) << 50)

enum {
    LEAST_BLOCK_BYTES = 512,
    MOST_BLOCK_BYTES = 65536,
    MOST_ZONES = 1 << 20,
    ALL_MC = 0x03,
    ALL_DPC = 0x1f,
};

struct word {
    const char *name;
    uint64_t value;
};

struct key {
    const char *name;
    size_t offset;
    uint64_t most;
    const struct word *words;
};

static const struct word write_zeroes_words[] = {
    {"off", WRITE_ZEROES_OFF},
    {"on", WRITE_ZEROES_ON},
    {"refused", WRITE_ZEROES_REFUSED},
    {0},
};

static const struct word dsm_words[] = {
    {"none", DSM_NONE}, {"honoured", DSM_HONOURED}, {"ignored", DSM_IGNORED}, {"ragged", DSM_RAGGED}, {0},
};

static const struct word reservation_words[] = {
    {"unsupported", RESERVATION_UNSUPPORTED},
    {"none", RESERVATION_NONE},
    {"ours", RESERVATION_OURS},
    {"theirs", RESERVATION_THEIRS},
    {"registrants", RESERVATION_REGISTRANTS},
    {0},
};

static const struct word deallocated_words[] = {
    {"zeros", DEALLOCATED_ZEROS},
    {"ff", DEALLOCATED_FF},
    {"unreported", DEALLOCATED_UNREPORTED},
    {0},
};

static const struct word map_fault_words[] = {
    {"none", MAP_FAULT_NONE},
    {"error", MAP_FAULT_ERROR},
    {"disorder", MAP_FAULT_DISORDER},
    {"overlap", MAP_FAULT_OVERLAP},
    {"past_end", MAP_FAULT_PAST_END},
    {"no_progress", MAP_FAULT_NO_PROGRESS},
    {"too_many", MAP_FAULT_TOO_MANY},
    {"bad_cmpc", MAP_FAULT_BAD_CMPC},
    {"bad_status", MAP_FAULT_BAD_STATUS},
    {"empty", MAP_FAULT_EMPTY},
    {"early_complete", MAP_FAULT_EARLY_COMPLETE},
    {"untouched", MAP_FAULT_UNTOUCHED},
    {0},
};

static const struct word opcode_words[] = {
    {"none", FAIL_NO_OPCODE},
    {"any", FAIL_ANY_OPCODE},
    {0},
};

static const struct word cns16_words[] = {
    {"refused", CNS16_REFUSED},
    {0},
};

static const struct word csi_words[] = {
    {"nvm", CSI_NVM},
    {"kv", CSI_KV},
    {"zoned", CSI_ZONED},
    {0},
};

static const struct word streams_words[] = {
    {"none", STREAMS_NONE},
    {"off", STREAMS_OFF},
    {"on", STREAMS_ON},
    {0},
};

static const struct key format_keys[] = {
    {"metadata_size", offsetof(struct format_settings, metadata_size), UINT16_MAX, NULL},
    {"guard", offsetof(struct format_settings, guard), 64, NULL},
    {"sts", offsetof(struct format_settings, sts), 64, NULL},
    {"tlbaag", offsetof(struct format_settings, tlbaag), UINT32_MAX, NULL},
    {"zone_blocks", offsetof(struct format_settings, zone_blocks), MOST_BYTES, NULL},
    {"zone_capacity", offsetof(struct format_settings, zone_capacity), MOST_BYTES, NULL},
    {"rp", offsetof(struct format_settings, rp), 3, NULL},
    {"size_granularity", offsetof(struct format_settings, size_granularity), MOST_BYTES, NULL},
    {"capacity_granularity", offsetof(struct format_settings, capacity_granularity), MOST_BYTES, NULL},
    {"unique", offsetof(struct format_settings, unique), 1, NULL},
    {"mc", offsetof(struct format_settings, mc), ALL_MC, NULL},
    {"dpc", offsetof(struct format_settings, dpc), ALL_DPC, NULL},
    {0},
};

static const struct key keys[] = {
    {"mdts", offsetof(struct settings, controller.mdts), UINT32_MAX, NULL},
    {"wzsl", offsetof(struct settings, controller.wzsl), UINT32_MAX, NULL},
    {"dmrl", offsetof(struct settings, controller.dmrl), UINT8_MAX, NULL},
    {"dmrsl", offsetof(struct settings, controller.dmrsl), UINT32_MAX, NULL},
    {"dmsl", offsetof(struct settings, controller.dmsl), UINT64_MAX, NULL},
    {"write_zeroes", offsetof(struct settings, controller.write_zeroes), WRITE_ZEROES_REFUSED,
     write_zeroes_words},
    {"dsm", offsetof(struct settings, controller.dsm), DSM_RAGGED, dsm_words},
    {"ralbas", offsetof(struct settings, controller.ralbas), 1, NULL},
    {"map_page", offsetof(struct settings, controller.map_page), UINT32_MAX, NULL},
    {"map_cmpc0", offsetof(struct settings, controller.map_cmpc0), 1, NULL},
    {"map_split", offsetof(struct settings, controller.map_split), 1, NULL},
    {"no_cns05", offsetof(struct settings, controller.no_cns05), 1, NULL},
    {"no_cns06", offsetof(struct settings, controller.no_cns06), 1, NULL},
    {"version", offsetof(struct settings, controller.version), UINT32_MAX, NULL},
    {"multipath", offsetof(struct settings, controller.multipath), 1, NULL},
    {"static_controllers", offsetof(struct settings, controller.static_controllers), 1, NULL},
    {"reservation", offsetof(struct settings, controller.reservation), RESERVATION_REGISTRANTS,
     reservation_words},
    {"reservation_generation", offsetof(struct settings, controller.reservation_generation), UINT32_MAX,
     NULL},
    {"write_uncorrectable", offsetof(struct settings, controller.write_uncorrectable), 1, NULL},
    {"glss", offsetof(struct settings, controller.glss), 1, NULL},
    {"management", offsetof(struct settings, controller.management), 1, NULL},
    {"empty", offsetof(struct settings, controller.empty), 1, NULL},
    {"nn", offsetof(struct settings, controller.nn), MOST_NAMESPACES, NULL},
    {"total_capacity", offsetof(struct settings, controller.total_capacity), UINT64_MAX, NULL},
    {"thin", offsetof(struct settings, controller.thin), 1, NULL},
    {"size_granularity", offsetof(struct settings, controller.size_granularity), MOST_BYTES, NULL},
    {"capacity_granularity", offsetof(struct settings, controller.capacity_granularity), MOST_BYTES, NULL},
    {"grant_rounded", offsetof(struct settings, controller.grant_rounded), 1, NULL},
    {"refuse_full", offsetof(struct settings, controller.refuse_full), 1, NULL},
    {"no_cns08", offsetof(struct settings, controller.no_cns08), 1, NULL},
    {"no_cns09", offsetof(struct settings, controller.no_cns09), 1, NULL},
    {"no_cns0a", offsetof(struct settings, controller.no_cns0a), 1, NULL},
    {"no_cns16", offsetof(struct settings, controller.no_cns16), CNS16_REFUSED, cns16_words},
    {"lbafee", offsetof(struct settings, controller.lbafee), 1, NULL},
    {"mc", offsetof(struct settings, controller.mc), ALL_MC, NULL},
    {"dpc", offsetof(struct settings, controller.dpc), ALL_DPC, NULL},
    {"nvm_set", offsetof(struct settings, controller.nvm_set), UINT16_MAX, NULL},
    {"set_optimal_write", offsetof(struct settings, controller.set_optimal_write), UINT32_MAX, NULL},
    {"kv_formats", offsetof(struct settings, controller.kv_formats), MOST_KV_FORMATS, NULL},
    {"blocks", offsetof(struct settings, ns.blocks), MOST_BYTES, NULL},
    {"capacity", offsetof(struct settings, ns.capacity), MOST_BYTES, NULL},
    {"block_size", offsetof(struct settings, ns.block_size), MOST_BLOCK_BYTES, NULL},
    {"tlbaag", offsetof(struct settings, ns.tlbaag), UINT32_MAX, NULL},
    {"npwg", offsetof(struct settings, ns.npwg), UINT16_MAX + 1, NULL},
    {"npwa", offsetof(struct settings, ns.npwa), UINT16_MAX + 1, NULL},
    {"nows", offsetof(struct settings, ns.nows), UINT16_MAX + 1, NULL},
    {"npdg", offsetof(struct settings, ns.npdg), UINT16_MAX + 1, NULL},
    {"npda", offsetof(struct settings, ns.npda), UINT16_MAX + 1, NULL},
    {"npdgl", offsetof(struct settings, ns.npdgl), UINT32_MAX, NULL},
    {"npdal", offsetof(struct settings, ns.npdal), UINT32_MAX, NULL},
    {"nprg", offsetof(struct settings, ns.nprg), UINT32_MAX, NULL},
    {"npra", offsetof(struct settings, ns.npra), UINT32_MAX, NULL},
    {"nors", offsetof(struct settings, ns.nors), UINT32_MAX, NULL},
    {"noiob", offsetof(struct settings, ns.noiob), UINT16_MAX, NULL},
    {"nabsn", offsetof(struct settings, ns.nabsn), UINT16_MAX + 1, NULL},
    {"nabo", offsetof(struct settings, ns.nabo), UINT16_MAX, NULL},
    {"deac", offsetof(struct settings, ns.deac), 1, NULL},
    {"deallocated", offsetof(struct settings, ns.deallocated), DEALLOCATED_UNREPORTED, deallocated_words},
    {"no_dlfeat", offsetof(struct settings, ns.no_dlfeat), 1, NULL},
    {"dulbe", offsetof(struct settings, ns.dulbe), 1, NULL},
    {"nuse_is_ncap", offsetof(struct settings, ns.nuse_is_ncap), 1, NULL},
    {"bogus_ids", offsetof(struct settings, ns.bogus_ids), 1, NULL},
    {"no_thinp", offsetof(struct settings, ns.no_thinp), 1, NULL},
    {"unshared", offsetof(struct settings, ns.unshared), 1, NULL},
    {"csi", offsetof(struct settings, ns.csi), CSI_ZONED, csi_words},
    {"format", offsetof(struct settings, ns.format), MOST_FORMATS - 1, NULL},
    {"metadata_size", offsetof(struct settings, ns.metadata_size), UINT16_MAX, NULL},
    {"extended", offsetof(struct settings, ns.extended), 1, NULL},
    {"protection", offsetof(struct settings, ns.protection), 3, NULL},
    {"protection_first", offsetof(struct settings, ns.protection_first), 1, NULL},
    {"guard", offsetof(struct settings, ns.guard), 64, NULL},
    {"sts", offsetof(struct settings, ns.sts), 64, NULL},
    {"zone_blocks", offsetof(struct settings, ns.zone_blocks), MOST_BYTES, NULL},
    {"zone_capacity", offsetof(struct settings, ns.zone_capacity), MOST_BYTES, NULL},
    {"max_open", offsetof(struct settings, ns.max_open), UINT32_MAX, NULL},
    {"max_active", offsetof(struct settings, ns.max_active), UINT32_MAX, NULL},
    {"read_across_zones", offsetof(struct settings, ns.read_across_zones), 1, NULL},
    {"auto_close", offsetof(struct settings, ns.auto_close), 1, NULL},
    {"streams", offsetof(struct settings, ns.streams), STREAMS_ON, streams_words},
    {"sws", offsetof(struct settings, ns.sws), UINT32_MAX, NULL},
    {"sgs", offsetof(struct settings, ns.sgs), UINT16_MAX, NULL},
    {"pattern_every", offsetof(struct settings, ns.pattern_every), MOST_BYTES, NULL},
    {"pattern_blocks", offsetof(struct settings, ns.pattern_blocks), MOST_BYTES, NULL},
    {"pattern_count", offsetof(struct settings, ns.pattern_count), MOST_BYTES, NULL},
    {"pattern_noise", offsetof(struct settings, ns.pattern_noise), 1, NULL},
    {"map_fault", offsetof(struct settings, faults.map_fault), MAP_FAULT_UNTOUCHED, map_fault_words},
    {"map_fault_after", offsetof(struct settings, faults.map_fault_after), UINT64_MAX, NULL},
    {"fail_opcode", offsetof(struct settings, faults.fail_opcode), UINT8_MAX, opcode_words},
    {"fail_after", offsetof(struct settings, faults.fail_after), UINT64_MAX, NULL},
    {"fail_count", offsetof(struct settings, faults.fail_count), UINT64_MAX, NULL},
    {"fail_status", offsetof(struct settings, faults.fail_status), INT16_MAX, NULL},
    {"admin_fault_opcode", offsetof(struct settings, faults.admin_fault_opcode), UINT8_MAX, opcode_words},
    {"admin_fault_after", offsetof(struct settings, faults.admin_fault_after), UINT64_MAX, NULL},
    {"admin_fault_count", offsetof(struct settings, faults.admin_fault_count), UINT64_MAX, NULL},
    {"admin_fault_status", offsetof(struct settings, faults.admin_fault_status), INT16_MAX, NULL},
    {"admin_fault_late", offsetof(struct settings, faults.admin_fault_late), 1, NULL},
    {0},
};

static const struct key *find_key(const struct key *table, const char *name)
{
    for (const struct key *key = table; key->name; key++) {
        if (strcmp(key->name, name) == 0)
            return key;
    }
    return NULL;
}

static bool parse_number(const char *text, uint64_t most, uint64_t *value)
{
    static const char suffixes[] = "KMGTP";
    char *rest;

    if (!isdigit((unsigned char)text[0]))
        return false;

    errno = 0;
    uint64_t number = strtoull(text, &rest, strncmp(text, "0x", 2) == 0 ? 16 : 10);
    if (errno)
        return false;

    long shift = 0;
    if (*rest) {
        const char *suffix = strchr(suffixes, toupper((unsigned char)*rest));

        if (!suffix || rest[1])
            return false;
        shift = 10 * (suffix - suffixes + 1);
    }
    if (number > most >> shift)
        return false;

    *value = number << shift;
    return true;
}

static bool parse_text(const char *text, size_t most_chars, char *value)
{
    size_t length = strlen(text);

    if (length > most_chars)
        return false;
    memcpy(value, text, length + 1);
    return true;
}

static bool parse_field(const struct key *table, void *fields, const char *name, const char *text)
{
    const struct key *key = find_key(table, name);
    if (!key)
        return false;

    uint64_t *value = (uint64_t *)((char *)fields + key->offset);
    for (const struct word *word = key->words; word && word->name; word++) {
        if (strcmp(word->name, text) == 0) {
            *value = word->value;
            return true;
        }
    }
    return parse_number(text, key->most, value);
}

static bool parse_format(struct controller_settings *controller, const char *number, const char *text)
{
    uint64_t index;

    if (!parse_number(number, MOST_FORMATS - 1, &index))
        return false;

    struct format_settings *format = &controller->formats[index];
    char *copy = must_have(strdup(text));
    char *rest = copy;

    *format = (struct format_settings){.guard = 16, .mc = ALL_MC, .dpc = ALL_DPC};
    controller->listed_formats = larger(controller->listed_formats, index + 1);

    bool good = parse_number(strsep(&rest, ":"), MOST_BLOCK_BYTES, &format->block_size);
    while (good && rest) {
        char *value = strsep(&rest, ":");
        const char *name = strsep(&value, "=");

        good = parse_field(format_keys, format, name, value ? value : "1");
    }
    free(copy);

    if (format->guard == 32)
        format->sts = larger(format->sts, 16);
    return good;
}

static bool parse_one(struct settings *settings, const char *name, const char *text)
{
    if (strcmp(name, "model") == 0)
        return parse_text(text, MODEL_CHARS, settings->controller.model);
    if (strcmp(name, "serial") == 0)
        return parse_text(text, SERIAL_CHARS, settings->controller.serial);
    if (strncmp(name, "lbaf", 4) == 0 && isdigit((unsigned char)name[4]))
        return parse_format(&settings->controller, name + 4, text);
    return parse_field(keys, settings, name, text);
}

struct format_settings settings_own_format(const struct namespace_settings *ns)
{
    return (struct format_settings){
        .block_size = ns->block_size,
        .metadata_size = ns->metadata_size,
        .guard = ns->guard,
        .sts = ns->sts,
        .tlbaag = ns->tlbaag,
        .zone_blocks = ns->zone_blocks,
        .zone_capacity = ns->zone_capacity,
    };
}

void settings_adopt_format(struct namespace_settings *ns, const struct format_settings *format)
{
    ns->block_size = format->block_size;
    ns->metadata_size = format->metadata_size;
    ns->guard = format->guard;
    ns->sts = format->sts;
    ns->tlbaag = format->tlbaag;
    ns->zone_blocks = ns->csi == CSI_ZONED ? format->zone_blocks : 0;
    ns->zone_capacity = ns->csi == CSI_ZONED ? format->zone_capacity : 0;
}

uint64_t settings_protection_bytes(uint64_t guard)
{
    return guard == 16 ? 8 : 16;
}

/* Makes the namespace agree with the format that it names. */
static bool settle_format(struct settings *settings)
{
    const struct controller_settings *controller = &settings->controller;
    struct namespace_settings *ns = &settings->ns;

    if (ns->csi == CSI_KV)
        return ns->format < controller->kv_formats;

    if (controller->listed_formats) {
        settings_adopt_format(ns, &controller->formats[ns->format]);
        return true;
    }

    ns->csi = ns->zone_blocks ? CSI_ZONED : CSI_NVM;
    if (ns->guard == 32)
        ns->sts = larger(ns->sts, 16);
    return ns->format == 0;
}

static bool is_power_of_two(uint64_t value)
{
    return __builtin_popcountll(value) == 1;
}

/* Such a limit is reported as a power of two of pages, where the power 0 means "none". */
static bool is_page_limit(uint64_t bytes)
{
    return bytes == 0 || (is_power_of_two(bytes) && bytes > PAGE_BYTES);
}

static bool is_possible_format(const struct format_settings *format)
{
    if (!is_power_of_two(format->block_size) || format->block_size < LEAST_BLOCK_BYTES)
        return false;
    if (format->zone_capacity > format->zone_blocks)
        return false;
    return (format->guard == 16 && format->sts <= 32) || format->guard == 32 ||
           (format->guard == 64 && format->sts <= 48);
}

static bool has_possible_zones(const struct namespace_settings *ns)
{
    if (ns->max_active && ns->max_open > ns->max_active)
        return false;
    if (ns->csi != CSI_ZONED)
        return ns->zone_blocks == 0;
    return ns->zone_blocks && ns->blocks % ns->zone_blocks == 0 && ns->blocks / ns->zone_blocks <= MOST_ZONES;
}

static bool has_possible_pattern(const struct namespace_settings *ns)
{
    if (!ns->pattern_every)
        return true;
    if (ns->csi != CSI_NVM || ns->metadata_size)
        return false;
    if (ns->pattern_blocks == 0 || ns->pattern_blocks > smaller(ns->pattern_every, ns->blocks))
        return false;
    return ns->pattern_count <= (ns->blocks - ns->pattern_blocks) / ns->pattern_every + 1;
}

/* Hints may contradict each other, as they do in the field. Only what cannot be encoded is refused. */
bool settings_allow_namespace(const struct namespace_settings *ns)
{
    struct format_settings format = settings_own_format(ns);

    if (!is_possible_format(&format) || !has_possible_zones(ns) || !has_possible_pattern(ns))
        return false;
    if (ns->blocks == 0 || ns->blocks > MOST_BYTES / ns->block_size || ns->capacity > ns->blocks)
        return false;
    if (ns->protection && ns->metadata_size < settings_protection_bytes(ns->guard))
        return false;
    return ns->nabsn != 1;
}

static bool is_possible(const struct settings *settings)
{
    const struct controller_settings *controller = &settings->controller;

    for (size_t i = 0; i < controller->listed_formats; i++) {
        if (controller->formats[i].block_size && !is_possible_format(&controller->formats[i]))
            return false;
    }
    if (controller->formats[0].unique || controller->nn == 0)
        return false;
    if (settings->faults.fail_status == STATUS_SUCCESS ||
        settings->faults.admin_fault_status == STATUS_SUCCESS)
        return false;
    return settings_allow_namespace(&settings->ns) && is_page_limit(controller->mdts) &&
           is_page_limit(controller->wzsl);
}

bool settings_parse(struct settings *settings, const char *text)
{
    char *copy = must_have(strdup(text));
    char *rest = copy;
    uint64_t size_bytes = 0;
    bool good = true;

    while (good && rest) {
        char *value = strsep(&rest, ",");
        const char *name = strsep(&value, "=");

        if (strcmp(name, "size") == 0)
            good = value && parse_number(value, MOST_BYTES, &size_bytes) && size_bytes > 0;
        else if (*name || value)
            good = parse_one(settings, name, value ? value : "1");
    }
    free(copy);

    good = good && settle_format(settings);
    if (good && size_bytes) {
        if (settings->ns.block_size == 0 || size_bytes % settings->ns.block_size != 0)
            return false;
        settings->ns.blocks = size_bytes / settings->ns.block_size;
    }
    return good && is_possible(settings);
}

bool settings_lookup(const struct settings *settings, const char *name, uint64_t *value)
{
    const struct key *key = find_key(keys, name);

    if (key)
        *value = *(const uint64_t *)((const char *)settings + key->offset);
    else if (strcmp(name, "size") == 0)
        *value = settings->ns.blocks * settings->ns.block_size;
    else if (strcmp(name, "ncap") == 0)
        *value = settings->ns.capacity ? settings->ns.capacity : settings->ns.blocks;
    else if (strcmp(name, "dps") == 0)
        *value = settings->ns.protection | (settings->ns.protection_first ? DPS_FIRST : 0);
    else
        return false;
    return true;
}
