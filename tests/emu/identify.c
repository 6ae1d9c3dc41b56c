/* The Identify command, and its structures that describe the controller. */
#include "identify.h"

#include "util.h"
#include "wire.h"

#include <string.h>

enum {
    CONTROLLER_SN = 4,
    CONTROLLER_MN = 24,
    CONTROLLER_FR = 64,
    CONTROLLER_CMIC = 76,
    CONTROLLER_MDTS = 77,
    CONTROLLER_CNTLID = 78,
    CONTROLLER_VER = 80,
    CONTROLLER_CTRATT = 96,
    CONTROLLER_CNTRLTYPE = 111,
    CONTROLLER_OACS = 256,
    CONTROLLER_LPA = 261,
    CONTROLLER_TNVMCAP = 280,
    CONTROLLER_UNVMCAP = 296,
    CONTROLLER_NSETIDMAX = 338,
    CONTROLLER_SQES = 512,
    CONTROLLER_CQES = 513,
    CONTROLLER_NN = 516,
    CONTROLLER_ONCS = 520,
    CONTROLLER_VWC = 525,
    CONTROLLER_FCATT = 1802,

    FIRMWARE_CHARS = 8,
    CMIC_MANY_CONTROLLERS = 1 << 1,
    VERSION_1_3 = 0x10300,
    VERSION_2_0 = 0x20000,
    VERSION_2_1 = 0x20100,
    CTRATT_NVM_SETS = 1 << 2,
    CTRATT_GRANULARITY = 1 << 7,
    CTRATT_EXTENDED_FORMATS = 1 << 15,
    CNTRLTYPE_IO = 1,
    OACS_FORMAT = 1 << 1,
    OACS_MANAGEMENT = 1 << 3,
    OACS_DIRECTIVES = 1 << 5,
    OACS_LBA_STATUS = 1 << 9,
    LPA_EFFECTS = 1 << 1,
    SQES_64_BYTES = 0x66,
    CQES_16_BYTES = 0x44,
    ONCS_WRITE_UNCORRECTABLE = 1 << 1,
    ONCS_DATASET_MANAGEMENT = 1 << 2,
    ONCS_WRITE_ZEROES = 1 << 3,
    ONCS_RESERVATIONS = 1 << 5,
    FCATT_STATIC = 1 << 0,
    VWC_PRESENT_AND_FLUSHES_ALL = 0x7,
};

enum {
    NVM_CONTROLLER_WZSL = 1,
    NVM_CONTROLLER_DMRL = 3,
    NVM_CONTROLLER_DMRSL = 4,
    NVM_CONTROLLER_DMSL = 8,
    NVM_CONTROLLER_AOCS = 18,
};

enum {
    SETS_HEADER_BYTES = 128,
    MOST_SETS_LISTED = 31,
    SET_ID = 0,
    SET_OPTIMAL_WRITE = 12,
    SET_TOTAL_CAPACITY = 16,
    SET_UNALLOCATED_CAPACITY = 32,
    SET_BYTES = 128,
};

enum {
    GRANULARITIES_BY_FORMAT = 0,
    GRANULARITIES_COUNT = 4,
    GRANULARITIES_HEADER_BYTES = 32,
    GRANULARITY_SIZE = 0,
    GRANULARITY_CAPACITY = 8,
    GRANULARITY_BYTES = 16,
};

static uint8_t power_of_pages(uint64_t bytes)
{
    return bytes ? (uint8_t)__builtin_ctzll(bytes / PAGE_BYTES) : 0;
}

static void put_text(uint8_t *field, size_t width, const char *text)
{
    memset(field, ' ', width);
    memcpy(field, text, strnlen(text, width));
}

static bool has_other_command_sets(const struct emu *emu)
{
    return formats_command_sets(emu) != 1 << CSI_NVM;
}

static uint64_t version_of(const struct controller_settings *settings)
{
    if (settings->version)
        return settings->version;
    return settings->no_cns06 ? VERSION_1_3 : VERSION_2_1;
}

bool identify_knows_command_sets(const struct emu *emu)
{
    return !emu->settings.no_cns06 &&
           (version_of(&emu->settings) >= VERSION_2_0 || has_other_command_sets(emu));
}

static void describe_options(const struct emu *emu, uint8_t *page)
{
    const struct controller_settings *settings = &emu->settings;
    uint64_t ctratt = 0;
    uint64_t oacs = 0;

    if (settings->nvm_set)
        ctratt |= CTRATT_NVM_SETS;
    if (settings->management && settings->no_cns16 != CNS16_MISSING)
        ctratt |= CTRATT_GRANULARITY;
    if (formats_need_extension(emu))
        ctratt |= CTRATT_EXTENDED_FORMATS;

    if (model_has_directives(emu))
        oacs |= OACS_DIRECTIVES;
    if (settings->glss)
        oacs |= OACS_LBA_STATUS;
    if (settings->management) {
        oacs |= OACS_FORMAT | OACS_MANAGEMENT;
        put_le(page + CONTROLLER_TNVMCAP, 8, settings->total_capacity);
        put_le(page + CONTROLLER_UNVMCAP, 8, model_unallocated_bytes(emu));
    }

    put_le(page + CONTROLLER_CTRATT, 4, ctratt);
    put_le(page + CONTROLLER_OACS, 2, oacs);
    page[CONTROLLER_LPA] = has_other_command_sets(emu) ? LPA_EFFECTS : 0;
    put_le(page + CONTROLLER_NSETIDMAX, 2, settings->nvm_set);
}

static void describe_controller(const struct controller_settings *settings, uint8_t *page)
{
    uint64_t oncs = 0;

    if (settings->write_uncorrectable)
        oncs |= ONCS_WRITE_UNCORRECTABLE;
    if (settings->dsm != DSM_NONE)
        oncs |= ONCS_DATASET_MANAGEMENT;
    if (settings->write_zeroes != WRITE_ZEROES_OFF)
        oncs |= ONCS_WRITE_ZEROES;
    if (settings->reservation != RESERVATION_UNSUPPORTED)
        oncs |= ONCS_RESERVATIONS;

    put_text(page + CONTROLLER_SN, SERIAL_CHARS, settings->serial);
    put_text(page + CONTROLLER_MN, MODEL_CHARS, settings->model);
    put_text(page + CONTROLLER_FR, FIRMWARE_CHARS, "1");
    page[CONTROLLER_CMIC] = settings->multipath ? CMIC_MANY_CONTROLLERS : 0;
    page[CONTROLLER_MDTS] = power_of_pages(settings->mdts);
    put_le(page + CONTROLLER_CNTLID, 2, CONTROLLER_ID);
    put_le(page + CONTROLLER_VER, 4, version_of(settings));
    page[CONTROLLER_CNTRLTYPE] = CNTRLTYPE_IO;
    page[CONTROLLER_SQES] = SQES_64_BYTES;
    page[CONTROLLER_CQES] = CQES_16_BYTES;
    put_le(page + CONTROLLER_NN, 4, settings->nn);
    put_le(page + CONTROLLER_ONCS, 2, oncs);
    page[CONTROLLER_VWC] = VWC_PRESENT_AND_FLUSHES_ALL;
    page[CONTROLLER_FCATT] = settings->static_controllers ? FCATT_STATIC : 0;
}

static void describe_nvm_controller(const struct controller_settings *settings, uint8_t *page)
{
    /* Without the command's ONCS bit, a limit would announce that the command is supported after all. */
    if (settings->write_zeroes != WRITE_ZEROES_OFF)
        page[NVM_CONTROLLER_WZSL] = power_of_pages(settings->wzsl);
    if (settings->dsm != DSM_NONE) {
        put_le(page + NVM_CONTROLLER_DMRL, 1, settings->dmrl);
        put_le(page + NVM_CONTROLLER_DMRSL, 4, settings->dmrsl);
        put_le(page + NVM_CONTROLLER_DMSL, 8, settings->dmsl);
    }
    put_le(page + NVM_CONTROLLER_AOCS, 2, settings->ralbas);
}

static uint16_t list_namespaces(const struct emu *emu, struct query query, uint8_t *page)
{
    if (query.nsid >= NSID_ALL - 1)
        return STATUS_INVALID_NAMESPACE;

    for (uint32_t nsid = query.nsid + 1; nsid <= MOST_NAMESPACES; nsid++) {
        const struct emu_namespace *ns = model_allocated_namespace(emu, nsid);

        if (!ns || (!ns->attached && query.cns != CNS_ALLOCATED_NAMESPACES))
            continue;
        if (query.cns == CNS_SPECIFIC_ACTIVE_NAMESPACES && ns->settings.csi != query.csi)
            continue;
        put_le(page, 4, nsid);
        page += 4;
    }
    return STATUS_SUCCESS;
}

static uint16_t list_controllers(const struct emu *emu, struct query query, uint8_t *page)
{
    bool wanted = query.cns == CNS_CONTROLLERS || model_namespace(emu, query.nsid);

    if (wanted && query.controller <= CONTROLLER_ID) {
        put_le(page, 2, 1);
        put_le(page + 2, 2, CONTROLLER_ID);
    }
    return STATUS_SUCCESS;
}

static uint16_t list_sets(const struct emu *emu, uint64_t first_id, uint8_t *page)
{
    const struct controller_settings *settings = &emu->settings;

    for (uint64_t id = larger(first_id, 1); id <= settings->nvm_set && page[0] < MOST_SETS_LISTED; id++) {
        uint8_t *entry = page + SETS_HEADER_BYTES + (size_t)page[0] * SET_BYTES;

        page[0]++;
        put_le(entry + SET_ID, 2, id);
        if (id == settings->nvm_set) {
            put_le(entry + SET_OPTIMAL_WRITE, 4, settings->set_optimal_write);
            put_le(entry + SET_TOTAL_CAPACITY, 8, settings->total_capacity);
            put_le(entry + SET_UNALLOCATED_CAPACITY, 8, model_unallocated_bytes(emu));
        }
    }
    return STATUS_SUCCESS;
}

static uint16_t list_granularities(const struct emu *emu, uint8_t *page)
{
    bool by_format = false;

    for (size_t i = 0; i < MOST_FORMATS; i++) {
        const struct format_settings *format = &emu->settings.formats[i];

        by_format = by_format || format->size_granularity || format->capacity_granularity;
    }

    uint64_t count = by_format ? formats_count(emu) : 1;
    page[GRANULARITIES_BY_FORMAT] = by_format;
    put_le(page + GRANULARITIES_COUNT, 1, count - 1);

    for (size_t i = 0; i < count; i++) {
        struct format_settings format = formats_get(emu, i);
        uint8_t *entry = page + GRANULARITIES_HEADER_BYTES + i * GRANULARITY_BYTES;

        put_le(entry + GRANULARITY_SIZE, 8, format.size_granularity);
        put_le(entry + GRANULARITY_CAPACITY, 8, format.capacity_granularity);
    }
    return STATUS_SUCCESS;
}

static bool is_supported(const struct emu *emu, struct query query)
{
    const struct controller_settings *settings = &emu->settings;
    bool predates_sets = settings->version && !identify_knows_command_sets(emu);
    bool has_set = !predates_sets && query.csi <= CSI_ZONED && formats_command_sets(emu) >> query.csi & 1;
    bool is_recent = version_of(settings) >= VERSION_2_0 &&
                     (settings->management || settings->listed_formats || has_other_command_sets(emu));

    switch (query.cns) {
    case CNS_NVM_SETS:
        return settings->nvm_set;
    case CNS_SPECIFIC_NAMESPACE:
        return has_set && !settings->no_cns05;
    case CNS_SPECIFIC_CONTROLLER:
        return has_set && !settings->no_cns06;
    case CNS_SPECIFIC_ACTIVE_NAMESPACES:
        return has_set && is_recent && !settings->no_cns06;
    case CNS_INDEPENDENT_NAMESPACE:
        return is_recent && !settings->no_cns08;
    case CNS_FORMAT:
        return query.csi == CSI_NVM && is_recent && !settings->no_cns09;
    case CNS_SPECIFIC_FORMAT:
        return has_set && is_recent && !settings->no_cns0a;
    case CNS_ALLOCATED_NAMESPACES:
    case CNS_ALLOCATED_NAMESPACE:
    case CNS_ATTACHED_CONTROLLERS:
    case CNS_CONTROLLERS:
        return settings->management;
    case CNS_GRANULARITIES:
        return settings->management && settings->no_cns16 == CNS16_PRESENT;
    case CNS_COMMAND_SETS:
        return identify_knows_command_sets(emu);
    default:
        return true;
    }
}

static uint16_t build_page(const struct emu *emu, const struct command *command, uint8_t *page)
{
    struct query query = {
        .nsid = command->nsid,
        .cns = (uint8_t)command->cdw10,
        .controller = (uint16_t)(command->cdw10 >> 16),
        .csi = (uint8_t)(command->cdw11 >> 24),
        .index = (uint16_t)command->cdw11,
    };

    if (!is_supported(emu, query))
        return STATUS_INVALID_FIELD;

    switch (query.cns) {
    case CNS_CONTROLLER:
        describe_controller(&emu->settings, page);
        describe_options(emu, page);
        return STATUS_SUCCESS;
    case CNS_SPECIFIC_CONTROLLER:
        if (query.csi == CSI_NVM)
            describe_nvm_controller(&emu->settings, page);
        return STATUS_SUCCESS;
    case CNS_ACTIVE_NAMESPACES:
    case CNS_SPECIFIC_ACTIVE_NAMESPACES:
    case CNS_ALLOCATED_NAMESPACES:
        return list_namespaces(emu, query, page);
    case CNS_NAMESPACE:
    case CNS_DESCRIPTORS:
    case CNS_SPECIFIC_NAMESPACE:
    case CNS_INDEPENDENT_NAMESPACE:
    case CNS_ALLOCATED_NAMESPACE:
        return identify_namespace(emu, query, page);
    case CNS_FORMAT:
    case CNS_SPECIFIC_FORMAT:
        return identify_format(emu, query, page);
    case CNS_ATTACHED_CONTROLLERS:
    case CNS_CONTROLLERS:
        return list_controllers(emu, query, page);
    case CNS_NVM_SETS:
        return list_sets(emu, query.index, page);
    case CNS_GRANULARITIES:
        return list_granularities(emu, page);
    case CNS_COMMAND_SETS:
        put_le(page, 8, formats_command_sets(emu));
        return STATUS_SUCCESS;
    default:
        return STATUS_INVALID_FIELD;
    }
}

uint16_t model_identify(struct emu *emu, const struct command *command)
{
    uint8_t page[IDENTIFY_BYTES] = {0};
    uint16_t status = model_check_transfer(emu, command, sizeof(page));

    if (status == STATUS_SUCCESS)
        status = build_page(emu, command, page);
    if (status == STATUS_SUCCESS)
        memcpy(command->data, page, sizeof(page));
    return status;
}
