#include "nvme/identify.h"

#include "base/bytes.h"
#include "nvme/fields.h"

enum {
    DESCRIPTOR_COMMAND_SET = 4,
    FIRST_NVM_SET = 128,
    NVM_SET_WRITE_SIZE = 12, /* in bytes */
    DIRECTIVES_ENABLED = 32,
    STREAMS_BYTES = 32,
    SWS = 16, /* stream write size, in blocks */
    SGS = 20, /* stream granularity, in SWS */
    KEY_VALUE_NUSE = 16,
    NKVF = 25, /* number of Key Value formats, 0's based */
    KEY_VALUE_FORMATS = 72,
    KEY_VALUE_FORMAT_BYTES = 16,
    ERROR_RECOVERY_DULBE = 1 << 16, /* deallocated or unwritten logical block error: such reads fail */
};

/* A controller's page is at least 4 KiB, so this never overstates a limit. Returns 0 for no limit. */
static uint64_t power_of_pages(uint8_t exponent)
{
    return exponent == 0 || exponent > 32 ? 0 : PAGE_BYTES << exponent;
}

/* Adds the hints of the Streams directive. They win where the namespace's own hints cannot also be met. */
static void apply_streams(const uint8_t *streams, uint64_t blocks[HINTS])
{
    const uint64_t write = load_u32(streams + SWS);
    const uint64_t discard = min_u64(write * load_u16(streams + SGS), UINT32_MAX);

    if (write != 0)
        blocks[HINT_WRITE_GRANULARITY] =
            common_multiple(write, blocks[HINT_WRITE_GRANULARITY], COMMAND_BLOCKS_MAX);
    if (discard != 0)
        blocks[HINT_DISCARD_GRANULARITY] =
            common_multiple(discard, blocks[HINT_DISCARD_GRANULARITY], UINT32_MAX);
}

/* The hints are gathered in blocks, and then converted to bytes in place. */
static void decode_hints(const struct identify_replies *replies, struct disk *disk)
{
    const uint8_t *space = replies->space;
    const uint8_t *set = replies->set_space;
    const uint8_t features = space[NSFEAT];
    uint64_t *blocks = disk->hints;

    blocks[HINT_ALLOCATION_UNIT] = load_u32(set + TLBAAG);
    blocks[HINT_BOUNDARY] = load_u16(space + NOIOB);
    if ((features & NSFEAT_ATOMICS) != 0 && load_u16(space + NABSN) != 0) {
        blocks[HINT_ATOMIC_BOUNDARY] = load_u16(space + NABSN) + 1U;
        blocks[HINT_ATOMIC_OFFSET] = load_u16(space + NABO);
    }
    if ((features & (NSFEAT_HINTS | NSFEAT_LARGE_HINTS)) != 0) {
        blocks[HINT_WRITE_GRANULARITY] = load_u16(space + NPWG) + 1U;
        blocks[HINT_WRITE_ALIGNMENT] = load_u16(space + NPWA) + 1U;
        blocks[HINT_WRITE_SIZE] = load_u16(space + NOWS) + 1U;
        blocks[HINT_DISCARD_ALIGNMENT] = load_u16(space + NPDA) + 1U;
    }
    if ((features & NSFEAT_HINTS) != 0)
        blocks[HINT_DISCARD_GRANULARITY] = load_u16(space + NPDG) + 1U;
    if ((features & NSFEAT_LARGE_HINTS) != 0 && load_u32(set + NPDGL) != 0)
        blocks[HINT_DISCARD_GRANULARITY] = load_u32(set + NPDGL);
    if ((features & NSFEAT_LARGE_HINTS) != 0 && load_u32(set + NPDAL) != 0)
        blocks[HINT_DISCARD_ALIGNMENT] = load_u32(set + NPDAL);
    if ((features & NSFEAT_READ_HINTS) != 0) {
        blocks[HINT_READ_GRANULARITY] = load_u32(set + NPRG) + UINT64_C(1);
        blocks[HINT_READ_ALIGNMENT] = load_u32(set + NPRA) + UINT64_C(1);
        blocks[HINT_READ_SIZE] = load_u32(set + NORS) + UINT64_C(1);
    }
    apply_streams(replies->streams, blocks);
    for (size_t hint = 0; hint < HINTS; hint++)
        blocks[hint] *= disk->block_size;
    if (disk->hints[HINT_WRITE_SIZE] == 0 && replies->nvm_sets[0] != 0 &&
        load_u16(replies->nvm_sets + FIRST_NVM_SET) == load_u16(space + NVMSETID))
        disk->hints[HINT_WRITE_SIZE] =
            align_down(load_u32(replies->nvm_sets + FIRST_NVM_SET + NVM_SET_WRITE_SIZE), disk->block_size);
}

/* A controller may leave a command's bit in ONCS clear and still offer it, by stating its limits. */
static void decode_limits(const struct identify_replies *replies, struct namespace_info *info)
{
    const uint8_t *set = replies->set_controller;
    const uint16_t commands = load_u16(replies->controller + ONCS);
    const uint64_t block = info->disk.block_size;
    const uint64_t command_max = COMMAND_BLOCKS_MAX * block;
    struct limits *limits = &info->limits;

    limits->transfer = max_u64(tighter_limit(power_of_pages(replies->controller[MDTS]), command_max), block);
    if ((commands & ONCS_WRITE_ZEROES) != 0 || set[WZSL] != 0) {
        /* Some drives apply MDTS to Write Zeroes, so Linux does too where WZSL is absent. */
        limits->zero =
            set[WZSL] != 0 ? tighter_limit(power_of_pages(set[WZSL]), command_max) : limits->transfer;
        limits->zero = align_down(limits->zero, block);
        limits->zero_unmaps = (replies->space[DLFEAT] & DLFEAT_WRITE_ZEROES_DEALLOCATES) != 0 &&
                              info->disk.hole_reads == HOLES_READ_ZEROS;
    }
    limits->discards_are_stable =
        info->disk.hole_reads == HOLES_READ_ZEROS || info->disk.hole_reads == HOLES_UNREPORTED;
    if ((commands & ONCS_WRITE_UNCORRECTABLE) != 0 || set[WUSL] != 0)
        limits->mark_unreadable = align_down(tighter_limit(power_of_pages(set[WUSL]), command_max), block);
    if ((commands & ONCS_DATASET_MANAGEMENT) != 0 ||
        (set[DMRL] != 0 && load_u32(set + DMRSL) != 0 && load_u64(set + DMSL) != 0)) {
        limits->discard_ranges = (uint32_t)tighter_limit(set[DMRL], DEALLOCATE_RANGES_MAX);
        limits->discard_total = tighter_limit(load_u64(set + DMSL), UINT32_MAX) * block;
        limits->discard_range = tighter_limit(load_u32(set + DMRSL) * block, limits->discard_total);
    }
}

/* NULL if no descriptor names the command set. Each has a type, a length, two reserved bytes and a value. */
static const uint8_t *find_command_set(const uint8_t *descriptors)
{
    for (size_t at = 0; at + 4 < IDENTIFY_BYTES && descriptors[at + 1] != 0; at += 4U + descriptors[at + 1]) {
        if (descriptors[at] == DESCRIPTOR_COMMAND_SET)
            return descriptors + at + 4;
    }
    return NULL;
}

uint8_t identify_command_set(const uint8_t *descriptors)
{
    const uint8_t *set = find_command_set(descriptors);

    return set != NULL ? *set : COMMAND_SET_NVM;
}

bool identify_has_command_sets(const uint8_t *controller, const uint8_t *descriptors)
{
    return load_u32(controller + VERSION) >= VERSION_2_0 || find_command_set(descriptors) != NULL ||
           (load_u32(controller + CTRATT) & CTRATT_EXTENDED_FORMATS) != 0;
}

static enum hole_reads decode_hole_reads(const struct identify_replies *replies)
{
    const uint8_t reads = replies->space[DLFEAT] & DLFEAT_READS;

    if ((replies->error_recovery & ERROR_RECOVERY_DULBE) != 0)
        return HOLES_READ_ERRORS;
    if (reads == 1)
        return HOLES_READ_ZEROS;
    return reads == 2 ? HOLES_READ_ONES : HOLES_UNREPORTED;
}

/* The upper bits of the index count only where there are more than 16 formats. */
static size_t format_index(const uint8_t *space)
{
    const size_t upper = space[NLBAF] + space[NULBAF] >= 16 ? (space[FLBAS] >> 5) & 3U : 0;

    return upper << 4 | (space[FLBAS] & 0x0fU);
}

size_t identify_key_value_formats(const uint8_t *space,
                                  struct key_value_format formats[KEY_VALUE_FORMATS_MAX])
{
    const size_t count = min_u64(space[NKVF] + 1U, KEY_VALUE_FORMATS_MAX);

    for (size_t i = 0; i < count; i++) {
        const uint8_t *format = space + KEY_VALUE_FORMATS + i * KEY_VALUE_FORMAT_BYTES;

        formats[i] = (struct key_value_format){load_u16(format), load_u32(format + 4), load_u32(format + 8)};
    }
    return count;
}

static void decode_key_value(const uint8_t *space, struct namespace_info *info)
{
    info->disk.size_bytes = load_u64(space + NSZE);
    info->disk.allocated_bytes = load_u64(space + KEY_VALUE_NUSE);
    info->key_value_format_count = identify_key_value_formats(space, info->key_value_formats);
}

/* The 16-bit CRC of zeros is 0. The wider CRCs are reflected, and inverted at both ends. */
static uint64_t guard_of_zeros(const struct disk *disk)
{
    const uint32_t bits = guard_bits(disk->protection_format);
    const uint64_t ones = UINT64_MAX >> (64 - bits);
    const uint64_t polynomial = bits == 32 ? UINT64_C(0x82f63b78) : UINT64_C(0x9a6c9329ac4bc9b5);
    uint64_t crc = ones;

    for (uint64_t left = 8 * (disk->block_size + protection_field(disk).start); bits > 16 && left > 0; left--)
        crc = crc >> 1 ^ ((crc & 1) != 0 ? polynomial : 0);
    return crc ^ ones;
}

static const char *decode_metadata(const struct identify_replies *replies, size_t index,
                                   struct namespace_info *info)
{
    const uint8_t *space = replies->space;
    struct disk *disk = &info->disk;

    disk->metadata_size = load_u16(space + LBA_FORMATS + 4 * index);
    if (disk->metadata_size == 0)
        return NULL;
    disk->metadata_extended = (space[FLBAS] & FLBAS_EXTENDED) != 0;
    disk->protection = space[DPS] & (PROTECTION_TYPE | PROTECTION_FIRST);
    disk->protection_format = load_u32(replies->set_space + EXTENDED_LBA_FORMATS + 4 * index);
    info->blank_guard = (space[DLFEAT] & DLFEAT_GUARD_IS_CRC) != 0 ? guard_of_zeros(disk) : UINT64_MAX;
    if (disk->metadata_size > disk->block_size)
        return "its blocks have more metadata than data";
    if ((disk->protection & PROTECTION_TYPE) != 0 && protection_field(disk).end == 0)
        return "its protection information does not fit its metadata";
    return NULL;
}

static const char *decode_zones(const uint8_t *zoned, size_t index, struct namespace_info *info)
{
    const uint64_t blocks = info->disk.size_bytes / info->disk.block_size;
    const uint64_t zone_blocks = load_u64(zoned + ZONE_FORMATS + index * ZONE_FORMAT_BYTES);

    if (zone_blocks == 0 || blocks % zone_blocks != 0)
        return "its size is not a whole number of zones";
    info->disk.zone_bytes = zone_blocks * info->disk.block_size;
    info->limits.open_zones = (uint32_t)(load_u32(zoned + MOR) + 1);
    info->limits.active_zones = (uint32_t)(load_u32(zoned + MAR) + 1);
    return NULL;
}

const char *identify_decode(const struct identify_replies *replies, struct namespace_info *info)
{
    const uint8_t *space = replies->space;
    const size_t index = format_index(space);
    const uint8_t shift = space[LBA_FORMATS + 4 * index + 2];
    const uint64_t blocks = load_u64(space + NSZE);
    const uint64_t capacity = min_u64(load_u64(space + NCAP), blocks);
    struct disk *disk = &info->disk;

    *info = (struct namespace_info){.nsid = info->nsid, .disk.kind = DISK_NVME};
    text_copy_trimmed(disk->model, sizeof disk->model, replies->controller + MODEL, MODEL_BYTES);
    text_copy_trimmed(disk->serial, sizeof disk->serial, replies->controller + SERIAL, SERIAL_BYTES);
    info->command_set = identify_command_set(replies->descriptors);
    if (info->command_set == COMMAND_SET_KEY_VALUE) {
        decode_key_value(replies->other_set_space, info);
        return NULL;
    }
    if (info->command_set != COMMAND_SET_NVM && info->command_set != COMMAND_SET_ZONED)
        return "its command set has no logical blocks";
    if (shift < 9 || shift > 16)
        return "its block size is not between 512 bytes and 64 KiB";
    if (blocks == 0 || blocks > DISK_BYTES_MAX >> shift)
        return "its size is zero or beyond 1 EiB";

    disk->block_size = UINT32_C(1) << shift;
    disk->size_bytes = blocks << shift;
    disk->capacity_bytes = capacity << shift;
    disk->allocated_bytes = min_u64(load_u64(space + NUSE), capacity) << shift;
    disk->thin = (space[NSFEAT] & NSFEAT_THIN) != 0;
    disk->hole_reads = decode_hole_reads(replies);
    info->reports_allocation = (load_u16(replies->set_controller + AOCS) & AOCS_RALBAS) != 0;
    info->reports_suspects = (load_u16(replies->controller + OACS) & OACS_SUSPECT_BLOCKS) != 0;
    info->lists_controllers = (load_u16(replies->controller + OACS) & OACS_MANAGEMENT) != 0;
    info->shareable = (space[NMIC] & NMIC_SHARED) != 0;
    info->has_many_controllers = (replies->controller[CMIC] & CMIC_MANY_CONTROLLERS) != 0;
    info->has_static_controllers = (replies->controller[FCATT] & FCATT_STATIC_CONTROLLERS) != 0;
    info->has_reservations = (load_u16(replies->controller + ONCS) & ONCS_RESERVATIONS) != 0;
    decode_hints(replies, disk);
    decode_limits(replies, info);

    const char *problem = decode_metadata(replies, index, info);

    if (problem != NULL || info->command_set != COMMAND_SET_ZONED)
        return problem;
    return decode_zones(replies->other_set_space, index, info);
}

static int32_t query(struct link *link, struct nvme_passthru_cmd command)
{
    memset(command_data(&command), 0, command.data_len);

    const int32_t result = link_query(link, &command, NULL);
    if (result != 0)
        memset(command_data(&command), 0, command.data_len);
    return result;
}

int32_t identify(struct link *link, struct identify_request request, uint8_t *reply)
{
    return query(link, command_identify(request, reply));
}

int32_t identify_page(struct link *link, enum identify_page page, uint32_t nsid, uint8_t *reply)
{
    return identify(link, (struct identify_request){.page = page, .nsid = nsid}, reply);
}

/* Turns the result into 0 if the controller lacks the page, or if Linux withholds it from this user. */
static int32_t ignore_absence(int32_t result)
{
    return result_is_declined(result) || result == -EACCES ? 0 : result;
}

static void fetch_streams(struct link *link, uint32_t nsid, uint8_t *reply)
{
    query(link, command_get_directive(nsid, DIRECTIVE_IDENTIFY, reply, IDENTIFY_BYTES));

    const bool enabled = (reply[DIRECTIVES_ENABLED] & 1 << DIRECTIVE_STREAMS) != 0;

    memset(reply, 0, IDENTIFY_BYTES);
    if (enabled)
        query(link, command_get_directive(nsid, DIRECTIVE_STREAMS, reply, STREAMS_BYTES));
}

/* Some controllers, such as Linux's own target, have command sets but lack IDENTIFY_SET_NAMESPACE. So that
 * page is asked for only if another reply shows that it has a field which we use. */
static bool needs_set_namespace(const struct identify_replies *replies)
{
    return (load_u32(replies->controller + CTRATT) & CTRATT_EXTENDED_FORMATS) != 0 ||
           (load_u16(replies->set_controller + AOCS) & AOCS_RALBAS) != 0 ||
           (replies->space[NSFEAT] & (NSFEAT_LARGE_HINTS | NSFEAT_READ_HINTS)) != 0;
}

/* A failure counts only for a namespace with protection information, whose format these pages describe. */
static int32_t fetch_optional(struct link *link, uint32_t nsid, struct identify_replies *replies)
{
    const uint16_t nvm_set = load_u16(replies->space + NVMSETID);
    int32_t result = 0;

    if (identify_has_command_sets(replies->controller, replies->descriptors)) {
        identify_page(link, IDENTIFY_SET_CONTROLLER, 0, replies->set_controller);
        if (needs_set_namespace(replies))
            result = identify_page(link, IDENTIFY_SET_NAMESPACE, nsid, replies->set_space);
    }
    if ((load_u32(replies->controller + CTRATT) & CTRATT_NVM_SETS) != 0 && nvm_set != 0)
        identify(link, (struct identify_request){.page = IDENTIFY_NVM_SETS, .index = nvm_set},
                 replies->nvm_sets);
    if ((load_u16(replies->controller + OACS) & OACS_DIRECTIVES) != 0)
        fetch_streams(link, nsid, replies->streams);
    return (replies->space[DPS] & PROTECTION_TYPE) != 0 ? ignore_absence(result) : 0;
}

int32_t identify_fetch(struct link *link, uint32_t nsid, struct identify_replies *replies)
{
    memset(replies, 0, sizeof *replies);

    int32_t result = identify_page(link, IDENTIFY_CONTROLLER, 0, replies->controller);

    /* An older controller looks only at the low bits of CNS, and would answer with the wrong page. */
    const bool has_newer_pages = load_u32(replies->controller + VERSION) >= VERSION_1_3;

    if (has_newer_pages)
        result = ignore_absence(identify_page(link, IDENTIFY_DESCRIPTORS, nsid, replies->descriptors));

    const enum command_set set = identify_command_set(replies->descriptors);

    if (set == COMMAND_SET_ZONED || set == COMMAND_SET_KEY_VALUE)
        result = identify(link,
                          (struct identify_request){.page = IDENTIFY_SET_NAMESPACE, .nsid = nsid, .set = set},
                          replies->other_set_space);
    if (result != 0 || (set != COMMAND_SET_NVM && set != COMMAND_SET_ZONED))
        return result;
    result = identify_page(link, IDENTIFY_NAMESPACE, nsid, replies->space);
    if (result == 0 && has_newer_pages)
        result = fetch_optional(link, nsid, replies);
    if ((replies->space[NSFEAT] & NSFEAT_UNWRITTEN_ERRORS) != 0) {
        struct nvme_passthru_cmd command = command_get_error_recovery(nsid);

        /* Without an answer, assume the worst: that deallocated blocks cannot be read. */
        if (link_query(link, &command, &replies->error_recovery) != 0)
            replies->error_recovery = ERROR_RECOVERY_DULBE;
    }
    return result;
}

/* Many drives always report NUSE equal to NCAP, which proves nothing. */
uint64_t identify_used_blocks(struct link *link, uint32_t nsid)
{
    uint8_t space[IDENTIFY_BYTES] __attribute__((aligned(IDENTIFY_BYTES)));

    if (identify_page(link, IDENTIFY_NAMESPACE, nsid, space) != 0)
        return UINT64_MAX;
    return load_u64(space + NUSE) < load_u64(space + NCAP) ? load_u64(space + NUSE) : 0;
}
