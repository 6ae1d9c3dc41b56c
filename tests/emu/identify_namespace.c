/* The Identify structures that describe a namespace, or a format for one that is yet to be made. */
#include "identify.h"

#include "util.h"
#include "wire.h"

#include <string.h>

enum {
    NAMESPACE_NUSE = 16,
    NAMESPACE_NSFEAT = 24,
    NAMESPACE_NLBAF = 25,
    NAMESPACE_MC = 27,
    NAMESPACE_DPC = 28,
    NAMESPACE_DLFEAT = 33,
    NAMESPACE_NABSN = 40,
    NAMESPACE_NABO = 42,
    NAMESPACE_NOIOB = 46,
    NAMESPACE_NVMCAP = 48,
    NAMESPACE_NPWG = 64,
    NAMESPACE_NPWA = 66,
    NAMESPACE_NPDG = 68,
    NAMESPACE_NPDA = 70,
    NAMESPACE_NOWS = 72,
    NAMESPACE_NULBAF = 82,
    NAMESPACE_NSATTR = 99,
    NAMESPACE_NGUID = 104,
    NAMESPACE_EUI64 = 120,
    NAMESPACE_LBAF = 128,

    LBAF_MS = 0,
    LBAF_LBADS = 2,
    LBAF_RP = 3,
    LBAF_BYTES = 4,

    NSFEAT_THIN = 1 << 0,
    NSFEAT_ATOMIC_FIELDS = 1 << 1,
    NSFEAT_DEALLOCATED_ERROR = 1 << 2,
    NSFEAT_HINTS = 1 << 4,
    NSFEAT_LARGE_HINTS = 1 << 5,
    NSFEAT_READ_HINTS = 1 << 7,

    DLFEAT_READS_ZEROS = 1,
    DLFEAT_READS_FF = 2,
    DLFEAT_DEAC = 1 << 3,
};

enum {
    NVM_NAMESPACE_LBSTM = 0,
    NVM_NAMESPACE_PIC = 8,
    NVM_NAMESPACE_ELBAF = 12,
    NVM_NAMESPACE_NPDGL = 268,
    NVM_NAMESPACE_NPRG = 272,
    NVM_NAMESPACE_NPRA = 276,
    NVM_NAMESPACE_NORS = 280,
    NVM_NAMESPACE_NPDAL = 284,
    NVM_NAMESPACE_TLBAAG = 292,

    PIC_STORAGE_TAGS = 1 << 0,
    ELBAF_PIF_SHIFT = 7,
    ELBAF_BYTES = 4,
};

enum {
    ZONED_OZCS = 2,
    ZONED_MAR = 4,
    ZONED_MOR = 8,
    ZONED_LBAFE = 2816,
    LBAFE_BYTES = 16,
};

enum {
    KV_NSZE = 0,
    KV_NKVF = 25,
    KV_NMIC = 26,
    KV_KVFC = 29,
    KV_NVMSETID = 44,
    KV_NGUID = 48,
    KV_EUI64 = 64,
    KV_KVF = 72,

    KVF_KEY_LENGTH = 0,
    KVF_VALUE_LENGTH = 4,
    KVF_KEY_COUNT = 8,
    KVF_BYTES = 16,
};

enum {
    INDEPENDENT_NMIC = 1,
    INDEPENDENT_NSATTR = 8,
    INDEPENDENT_NVMSETID = 10,
    INDEPENDENT_NSTAT = 14,
    NSATTR_WRITE_PROTECTED = 1 << 0,
    NSTAT_READY = 1 << 0,
};

enum {
    ID_HEADER_BYTES = 4,
    ID_TYPE_EUI64 = 1,
    ID_TYPE_NGUID = 2,
    ID_TYPE_COMMAND_SET = 4,
    EUI64_BYTES = 8,
    NGUID_BYTES = 16,
};

/* The formats that a reply lists, and the one whose capabilities it shows. */
struct view {
    struct format_settings formats[MOST_FORMATS];
    uint64_t count;
    struct format_settings chosen;
};

static uint64_t zero_based(uint64_t count)
{
    return count ? count - 1 : 0;
}

static void put_identifier(uint8_t *field, size_t bytes, const struct emu *emu,
                           const struct emu_namespace *ns)
{
    uint64_t state = ns->generation << 32 | ns->nsid;

    for (const char *letter = emu->settings.serial; *letter; letter++)
        state = next_random(&state) ^ (uint8_t)*letter;
    for (size_t offset = 0; offset < bytes; offset += 8)
        put_le(field + offset, 8, next_random(&state));
}

static uint8_t namespace_features(const struct emu_namespace *ns)
{
    const struct namespace_settings *settings = &ns->settings;
    bool write_hints = settings->npwg || settings->npwa || settings->nows || settings->npda;
    bool large_hints = settings->npdgl || settings->npdal;
    uint8_t features = 0;

    if ((!settings->nuse_is_ncap && !settings->no_thinp) || namespace_capacity(ns) < settings->blocks)
        features |= NSFEAT_THIN;
    if (settings->nabsn)
        features |= NSFEAT_ATOMIC_FIELDS;
    if (settings->dulbe)
        features |= NSFEAT_DEALLOCATED_ERROR;
    if (settings->npdg || (write_hints && !large_hints))
        features |= NSFEAT_HINTS;
    if (large_hints)
        features |= NSFEAT_LARGE_HINTS;
    if (settings->nprg || settings->npra || settings->nors)
        features |= NSFEAT_READ_HINTS;
    return features;
}

static uint8_t deallocation_features(const struct emu *emu, const struct namespace_settings *settings)
{
    uint8_t features = 0;

    if (settings->no_dlfeat)
        return 0;
    if (settings->deallocated == DEALLOCATED_ZEROS)
        features |= DLFEAT_READS_ZEROS;
    if (settings->deallocated == DEALLOCATED_FF)
        features |= DLFEAT_READS_FF;
    if (settings->deac && emu->settings.write_zeroes != WRITE_ZEROES_OFF)
        features |= DLFEAT_DEAC;
    return features;
}

static uint8_t sharing(const struct emu *emu, const struct emu_namespace *ns)
{
    return emu->settings.multipath && !ns->settings.unshared ? NMIC_SHARED : 0;
}

static void describe_namespace(const struct emu *emu, const struct emu_namespace *ns, uint8_t *page)
{
    const struct namespace_settings *settings = &ns->settings;
    uint64_t capacity = namespace_capacity(ns);

    put_le(page + NAMESPACE_NSZE, 8, settings->blocks);
    put_le(page + NAMESPACE_NCAP, 8, capacity);
    put_le(page + NAMESPACE_NUSE, 8, settings->nuse_is_ncap ? capacity : ns->store.allocated_blocks);
    page[NAMESPACE_NSFEAT] = namespace_features(ns);
    put_le(page + NAMESPACE_FLBAS, 1,
           (settings->format & FLBAS_LOW_INDEX) | (settings->format << 1 & FLBAS_HIGH_INDEX) |
               (settings->extended ? FLBAS_EXTENDED : 0));
    put_le(page + NAMESPACE_DPS, 1, settings->protection | (settings->protection_first ? DPS_FIRST : 0));
    page[NAMESPACE_NMIC] = sharing(emu, ns);
    page[NAMESPACE_DLFEAT] = deallocation_features(emu, settings);
    put_le(page + NAMESPACE_NABSN, 2, zero_based(settings->nabsn));
    put_le(page + NAMESPACE_NABO, 2, settings->nabo);
    put_le(page + NAMESPACE_NOIOB, 2, settings->noiob);
    put_le(page + NAMESPACE_NPWG, 2, zero_based(settings->npwg));
    put_le(page + NAMESPACE_NPWA, 2, zero_based(settings->npwa));
    put_le(page + NAMESPACE_NPDG, 2, zero_based(settings->npdg));
    put_le(page + NAMESPACE_NPDA, 2, zero_based(settings->npda));
    put_le(page + NAMESPACE_NOWS, 2, zero_based(settings->nows));
    page[NAMESPACE_NSATTR] = settings->pattern_every ? NSATTR_WRITE_PROTECTED : 0;
    put_le(page + NAMESPACE_NVMSETID, 2, emu->settings.nvm_set);
    if (emu->settings.management)
        put_le(page + NAMESPACE_NVMCAP, 8, ns->consumed_bytes);

    if (settings->bogus_ids) {
        memset(page + NAMESPACE_NGUID, 0x01, NGUID_BYTES);
        memset(page + NAMESPACE_EUI64, 0x01, EUI64_BYTES);
    } else {
        put_identifier(page + NAMESPACE_NGUID, NGUID_BYTES, emu, ns);
        put_identifier(page + NAMESPACE_EUI64, EUI64_BYTES, emu, ns);
    }
}

static void describe_nvm_namespace(const struct namespace_settings *settings, uint8_t *page)
{
    put_le(page + NVM_NAMESPACE_NPDGL, 4, settings->npdgl);
    put_le(page + NVM_NAMESPACE_NPRG, 4, zero_based(settings->nprg));
    put_le(page + NVM_NAMESPACE_NPRA, 4, zero_based(settings->npra));
    put_le(page + NVM_NAMESPACE_NORS, 4, zero_based(settings->nors));
    put_le(page + NVM_NAMESPACE_NPDAL, 4, settings->npdal);
    if (settings->protection && settings->sts)
        put_le(page + NVM_NAMESPACE_LBSTM, 8, UINT64_MAX >> (64 - settings->sts));
}

static void describe_zoned_namespace(const struct namespace_settings *settings, uint8_t *page)
{
    /* No limit, less one, is the all ones that stands for it. */
    put_le(page + ZONED_OZCS, 2, settings->read_across_zones);
    put_le(page + ZONED_MAR, 4, settings->max_active - 1);
    put_le(page + ZONED_MOR, 4, (settings->max_open ? settings->max_open : settings->max_active) - 1);
}

static void describe_kv_namespace(const struct emu *emu, const struct emu_namespace *ns, uint8_t *page)
{
    put_le(page + KV_NSZE, 8, ns->settings.blocks * ns->settings.block_size);
    page[KV_NMIC] = sharing(emu, ns);
    put_le(page + KV_KVFC, 1, ns->settings.format);
    put_le(page + KV_NVMSETID, 2, emu->settings.nvm_set);
    put_identifier(page + KV_NGUID, NGUID_BYTES, emu, ns);
    put_identifier(page + KV_EUI64, EUI64_BYTES, emu, ns);
}

static void describe_independent_namespace(const struct emu *emu, const struct emu_namespace *ns,
                                           uint8_t *page)
{
    page[INDEPENDENT_NMIC] = sharing(emu, ns);
    page[INDEPENDENT_NSATTR] = ns->settings.pattern_every ? NSATTR_WRITE_PROTECTED : 0;
    put_le(page + INDEPENDENT_NVMSETID, 2, emu->settings.nvm_set);
    page[INDEPENDENT_NSTAT] = NSTAT_READY;
}

/* Returns where the identifier goes, and moves the cursor past it. */
static uint8_t *add_descriptor(uint8_t **cursor, uint8_t type, uint8_t bytes)
{
    uint8_t *header = *cursor;

    header[0] = type;
    header[1] = bytes;
    *cursor += ID_HEADER_BYTES + bytes;
    return header + ID_HEADER_BYTES;
}

/* These stay unique even with bogus_ids: Linux goes by them, and drops a fabrics namespace that repeats one.
 */
static void list_identifiers(const struct emu *emu, const struct emu_namespace *ns, uint8_t *page)
{
    put_identifier(add_descriptor(&page, ID_TYPE_EUI64, EUI64_BYTES), EUI64_BYTES, emu, ns);
    put_identifier(add_descriptor(&page, ID_TYPE_NGUID, NGUID_BYTES), NGUID_BYTES, emu, ns);
    if (identify_knows_command_sets(emu))
        *add_descriptor(&page, ID_TYPE_COMMAND_SET, 1) = (uint8_t)ns->settings.csi;
}

static void view_formats(const struct emu *emu, uint64_t count, uint64_t chosen, struct view *view)
{
    *view = (struct view){.count = count, .chosen = formats_get(emu, chosen)};
    for (size_t i = 0; i < count; i++)
        view->formats[i] = formats_get(emu, i);
}

static void view_common_formats(const struct emu *emu, struct view *view)
{
    bool first = true;

    view_formats(emu, formats_count_common(emu), 0, view);
    for (size_t i = 0; i < view->count; i++) {
        const struct format_settings *format = &view->formats[i];

        if (!format->block_size)
            continue;
        view->chosen.tlbaag = first || format->tlbaag == view->chosen.tlbaag ? format->tlbaag : 0;
        first = false;
    }
}

/* A namespace is described as it is, even if a test has changed the list of formats since it was made. */
static void view_namespace(const struct emu *emu, const struct namespace_settings *settings,
                           struct view *view)
{
    view_formats(emu, larger(formats_count(emu), settings->format + 1), settings->format, view);

    struct format_settings own = settings_own_format(settings);
    own.rp = view->chosen.rp;
    view->formats[settings->format] = own;
    view->chosen.tlbaag = own.tlbaag;
}

static void list_formats(const struct emu *emu, const struct view *view, uint8_t *page)
{
    uint64_t common = formats_count_common(emu);

    put_le(page + NAMESPACE_NLBAF, 1, common - 1);
    put_le(page + NAMESPACE_NULBAF, 1, formats_count(emu) - common);
    put_le(page + NAMESPACE_NMIC, 1, emu->settings.multipath);

    for (size_t i = 0; i < view->count; i++) {
        const struct format_settings *format = &view->formats[i];
        uint8_t *entry = page + NAMESPACE_LBAF + i * LBAF_BYTES;

        if (!format->block_size)
            continue;
        put_le(entry + LBAF_MS, 2, format->metadata_size);
        entry[LBAF_LBADS] = (uint8_t)__builtin_ctzll(format->block_size);
        put_le(entry + LBAF_RP, 1, format->rp);

        /* Formats that share their capabilities show them as soon as one has metadata. */
        if (view->chosen.unique ? view->chosen.metadata_size : (i < common && format->metadata_size)) {
            put_le(page + NAMESPACE_MC, 1, view->chosen.mc);
            put_le(page + NAMESPACE_DPC, 1, view->chosen.dpc);
        }
    }
}

static void list_nvm_formats(const struct view *view, uint8_t *page)
{
    for (size_t i = 0; i < view->count; i++) {
        const struct format_settings *format = &view->formats[i];
        uint64_t elbaf = format->guard / 32 << ELBAF_PIF_SHIFT | format->sts;

        put_le(page + NVM_NAMESPACE_ELBAF + i * ELBAF_BYTES, ELBAF_BYTES, elbaf);
        if (elbaf)
            page[NVM_NAMESPACE_PIC] = PIC_STORAGE_TAGS;
    }
    put_le(page + NVM_NAMESPACE_TLBAAG, 4, view->chosen.tlbaag);
}

static void list_zoned_formats(const struct view *view, uint8_t *page)
{
    for (size_t i = 0; i < view->count; i++)
        put_le(page + ZONED_LBAFE + i * LBAFE_BYTES, 8, view->formats[i].zone_blocks);
}

static void list_kv_formats(const struct emu *emu, uint8_t *page)
{
    put_le(page + KV_NKVF, 1, zero_based(emu->settings.kv_formats));

    for (size_t i = 0; i < emu->settings.kv_formats; i++) {
        uint8_t *entry = page + KV_KVF + i * KVF_BYTES;

        put_le(entry + KVF_KEY_LENGTH, 2, 16);
        put_le(entry + KVF_VALUE_LENGTH, 4, UINT64_C(4096) << i);
        put_le(entry + KVF_KEY_COUNT, 4, 1000 * (i + 1));
    }
}

/* The fields that hold without a namespace. */
static void describe_capabilities(const struct emu *emu, struct query query, const struct view *view,
                                  uint8_t *page)
{
    if (query.cns == CNS_INDEPENDENT_NAMESPACE)
        put_le(page + INDEPENDENT_NMIC, 1, emu->settings.multipath);
    else if (query.cns != CNS_SPECIFIC_NAMESPACE && query.cns != CNS_SPECIFIC_FORMAT)
        list_formats(emu, view, page);
    else if (query.csi == CSI_NVM)
        list_nvm_formats(view, page);
    else if (query.csi == CSI_ZONED)
        list_zoned_formats(view, page);
    else
        list_kv_formats(emu, page);
}

static uint16_t describe_specific_namespace(const struct emu *emu, const struct emu_namespace *ns,
                                            uint8_t csi, uint8_t *page)
{
    /* The zoned command set builds on the NVM one. */
    if (csi != ns->settings.csi && !(csi == CSI_NVM && ns->settings.csi == CSI_ZONED))
        return STATUS_INVALID_FIELD;

    if (csi == CSI_NVM)
        describe_nvm_namespace(&ns->settings, page);
    else if (csi == CSI_ZONED)
        describe_zoned_namespace(&ns->settings, page);
    else
        describe_kv_namespace(emu, ns, page);
    return STATUS_SUCCESS;
}

static uint16_t describe_existing(const struct emu *emu, const struct emu_namespace *ns, struct query query,
                                  uint8_t *page)
{
    struct view view;

    if (query.cns == CNS_DESCRIPTORS) {
        list_identifiers(emu, ns, page);
        return STATUS_SUCCESS;
    }

    view_namespace(emu, &ns->settings, &view);
    describe_capabilities(emu, query, &view, page);

    if (query.cns == CNS_SPECIFIC_NAMESPACE)
        return describe_specific_namespace(emu, ns, query.csi, page);
    if (query.cns == CNS_INDEPENDENT_NAMESPACE)
        describe_independent_namespace(emu, ns, page);
    else if (ns->settings.csi == CSI_KV)
        return STATUS_WRONG_COMMAND_SET;
    else
        describe_namespace(emu, ns, page);
    return STATUS_SUCCESS;
}

uint16_t identify_namespace(const struct emu *emu, struct query query, uint8_t *page)
{
    bool takes_all = query.cns != CNS_DESCRIPTORS && query.cns != CNS_ALLOCATED_NAMESPACE;

    if (query.nsid == NSID_ALL && takes_all && emu->settings.management) {
        struct view view;

        view_common_formats(emu, &view);
        describe_capabilities(emu, query, &view, page);
        return STATUS_SUCCESS;
    }
    if (query.nsid == 0 || query.nsid > emu->settings.nn)
        return STATUS_INVALID_NAMESPACE;

    /* An NSID that is valid but inactive is described by zeros. */
    const struct emu_namespace *ns = model_allocated_namespace(emu, query.nsid);
    if (!ns || (!ns->attached && query.cns != CNS_ALLOCATED_NAMESPACE))
        return query.cns == CNS_DESCRIPTORS ? STATUS_INVALID_FIELD : STATUS_SUCCESS;
    return describe_existing(emu, ns, query, page);
}

uint16_t identify_format(const struct emu *emu, struct query query, uint8_t *page)
{
    struct view view;

    if (query.nsid != 0 ||
        query.index >= (query.csi == CSI_KV ? emu->settings.kv_formats : formats_count(emu)))
        return STATUS_INVALID_FIELD;

    view_formats(emu, formats_count(emu), query.index, &view);
    describe_capabilities(emu, query, &view, page);
    return STATUS_SUCCESS;
}
