/* The commands of the NVM command set. */
#include "model.h"
#include "protection.h"
#include "transfer.h"
#include "util.h"
#include "wire.h"
#include "zones.h"

enum {
    CDW12_DEALLOCATE = 1 << 25,
    CDW12_FORCE_UNIT_ACCESS = 1 << 30,
    CDW11_DEALLOCATE = 1 << 2,
};

/* A range of Dataset Management. Unlike the other commands, it has a plain count of blocks. */
enum {
    RANGE_COUNT = 4,
    RANGE_LBA = 8,
    RANGE_BYTES = 16,
};

struct range {
    uint64_t lba;
    uint64_t count;
};

static struct range command_range(const struct command *command)
{
    return (struct range){
        .lba = (uint64_t)command->cdw11 << 32 | command->cdw10,
        .count = (command->cdw12 & UINT16_MAX) + 1,
    };
}

static bool exceeds(uint64_t value, uint64_t limit)
{
    return limit != 0 && value > limit;
}

static uint16_t check_read_or_write(struct emu *emu, const struct emu_namespace *ns,
                                    const struct command *command, struct range range)
{
    uint16_t status = transfer_check(emu, ns, command, range.count);

    if (status != STATUS_SUCCESS)
        return status;
    if (!namespace_holds(ns, range.lba, range.count))
        return STATUS_LBA_OUT_OF_RANGE;
    return protection_check_command(&ns->settings, command, range.lba);
}

static uint16_t read_blocks(struct emu *emu, const struct emu_namespace *ns, const struct command *command)
{
    struct range range = command_range(command);
    uint16_t status = check_read_or_write(emu, ns, command, range);

    if (status == STATUS_SUCCESS)
        status = zones_check_read(ns, range.lba, range.count);
    if (status != STATUS_SUCCESS)
        return status;

    audit_read(&emu->counters, ns, range.lba, range.count);
    if (namespace_count_unreadable(ns, range.lba, range.count) > 0) {
        emu->counters.bad_reads++;
        return STATUS_UNRECOVERED_READ;
    }
    if (ns->settings.dulbe && store_count_allocated(&ns->store, range.lba, range.count) < range.count)
        return STATUS_DEALLOCATED_BLOCK;

    status = transfer_to_host(ns, command, range.lba, range.count);
    if (status == STATUS_SUCCESS)
        emu->counters.blocks_read += range.count;
    return status;
}

/* The last step of every kind of write that can fail. On success, a zone's write pointer has moved. */
static uint16_t make_room(struct emu_namespace *ns, struct range range)
{
    uint64_t fresh = range.count - store_count_allocated(&ns->store, range.lba, range.count);

    if (fresh > 0 && ns->store.allocated_blocks + fresh > namespace_capacity(ns))
        return STATUS_CAPACITY_EXCEEDED;
    return zones_advance(ns, range.lba, range.count);
}

static uint16_t finish_write(struct emu *emu, struct emu_namespace *ns, bool durable)
{
    /* A write pointer cannot be durable ahead of the blocks below it. */
    if (durable && ns->zones)
        namespace_flush(ns);

    emu->counters.unflushed += !durable;
    return STATUS_SUCCESS;
}

static uint16_t write_range(struct emu *emu, struct emu_namespace *ns, const struct command *command,
                            struct range range)
{
    bool durable = command->cdw12 & CDW12_FORCE_UNIT_ACCESS;
    uint16_t status = check_read_or_write(emu, ns, command, range);
    uint8_t *records = NULL;

    if (status != STATUS_SUCCESS)
        return status;

    audit_write(&emu->counters, ns, range.lba, range.count);
    if (ns->settings.metadata_size)
        status = transfer_from_host(ns, command, range.count, &records);
    if (status == STATUS_SUCCESS)
        status = make_room(ns, range);
    if (status == STATUS_SUCCESS) {
        namespace_write(ns, range.lba, range.count, records ? records : command->data, durable);
        emu->counters.blocks_written += range.count;
        status = finish_write(emu, ns, durable);
    }
    free(records);
    return status;
}

/* Linux will not write to zones without this command. Remapping reference tags is left out. */
static uint16_t append_blocks(struct emu *emu, struct emu_namespace *ns, struct command *command)
{
    struct range range = command_range(command);

    if (!namespace_holds(ns, range.lba, 1))
        return STATUS_LBA_OUT_OF_RANGE;
    if (range.lba % ns->settings.zone_blocks != 0 || ns->settings.protection)
        return STATUS_INVALID_FIELD;

    struct emu_zone zone = ns->zones[range.lba / ns->settings.zone_blocks].current;
    if (zone.state == EMU_ZONE_FULL)
        return STATUS_ZONE_FULL;

    range.lba += smaller(zone.written_blocks, zones_capacity(ns) - 1);
    command->result = (uint32_t)range.lba;
    return write_range(emu, ns, command, range);
}

static void store_zeros(struct emu_namespace *ns, const struct command *command, struct range range,
                        bool durable)
{
    if (!protection_is_automatic(&ns->settings, command)) {
        namespace_write(ns, range.lba, range.count, NULL, durable);
        return;
    }

    uint8_t *record = must_have(calloc(1, ns->store.block_size));
    for (uint64_t i = 0; i < range.count; i++) {
        protection_generate(&ns->settings, command, i, record);
        namespace_write(ns, range.lba + i, 1, record, durable);
    }
    free(record);
}

static uint16_t write_zeroes(struct emu *emu, struct emu_namespace *ns, const struct command *command)
{
    struct range range = command_range(command);
    bool durable = command->cdw12 & CDW12_FORCE_UNIT_ACCESS;

    if (emu->settings.write_zeroes != WRITE_ZEROES_ON)
        return STATUS_INVALID_OPCODE;
    if (exceeds(range.count * ns->settings.block_size, emu->settings.wzsl)) {
        emu->counters.over_limit++;
        return STATUS_INVALID_FIELD;
    }
    if (!namespace_holds(ns, range.lba, range.count))
        return STATUS_LBA_OUT_OF_RANGE;
    if (protection_is_checked(&ns->settings, command))
        return STATUS_INVALID_PROTECTION;

    bool can_deallocate = ns->settings.deac && ns->settings.deallocated == DEALLOCATED_ZEROS;
    bool deallocates = can_deallocate && command->cdw12 & CDW12_DEALLOCATE;
    uint16_t status = deallocates ? zones_advance(ns, range.lba, range.count) : make_room(ns, range);

    if (status != STATUS_SUCCESS)
        return status;

    if (deallocates)
        namespace_deallocate(ns, range.lba, range.count, durable);
    else
        store_zeros(ns, command, range, durable);
    return finish_write(emu, ns, durable);
}

static uint16_t write_uncorrectable(struct emu *emu, struct emu_namespace *ns, const struct command *command)
{
    struct range range = command_range(command);

    if (!emu->settings.write_uncorrectable)
        return STATUS_INVALID_OPCODE;
    if (!namespace_holds(ns, range.lba, range.count))
        return STATUS_LBA_OUT_OF_RANGE;

    uint16_t status = make_room(ns, range);
    if (status != STATUS_SUCCESS)
        return status;

    namespace_write(ns, range.lba, range.count, NULL, false);
    namespace_mark(ns, range.lba, range.count, EMU_UNCORRECTABLE, false);
    return finish_write(emu, ns, false);
}

static struct range dataset_range(const struct command *command, size_t index)
{
    const uint8_t *entry = command->data + index * RANGE_BYTES;

    return (struct range){.lba = get_le(entry + RANGE_LBA, 8), .count = get_le(entry + RANGE_COUNT, 4)};
}

static uint16_t check_dataset(struct emu *emu, const struct emu_namespace *ns, const struct command *command,
                              size_t range_count)
{
    const struct controller_settings *limits = &emu->settings;
    uint64_t total = 0;
    uint64_t longest = 0;

    if (command->bytes < range_count * RANGE_BYTES)
        return STATUS_BAD_DATA_LENGTH;

    for (size_t i = 0; i < range_count; i++) {
        struct range range = dataset_range(command, i);

        if (!namespace_holds(ns, range.lba, range.count))
            return STATUS_LBA_OUT_OF_RANGE;
        total += range.count;
        longest = larger(longest, range.count);
    }

    if (exceeds(range_count, limits->dmrl) || exceeds(longest, limits->dmrsl) ||
        exceeds(total, limits->dmsl)) {
        emu->counters.over_limit++;
        return STATUS_SIZE_LIMIT_EXCEEDED;
    }
    return STATUS_SUCCESS;
}

static struct range whole_units(const struct namespace_settings *settings, struct range range)
{
    uint64_t unit = settings->npdgl ? settings->npdgl : settings->npdg;

    if (unit == 0)
        unit = larger(settings->tlbaag, 1);

    uint64_t lba = round_up(range.lba, unit);
    uint64_t end = round_down(range.lba + range.count, unit);
    return (struct range){.lba = lba, .count = end > lba ? end - lba : 0};
}

static uint16_t manage_dataset(struct emu *emu, struct emu_namespace *ns, const struct command *command)
{
    size_t range_count = (command->cdw10 & UINT8_MAX) + 1;

    if (emu->settings.dsm == DSM_NONE)
        return STATUS_INVALID_OPCODE;

    uint16_t status = check_dataset(emu, ns, command, range_count);
    if (status != STATUS_SUCCESS || !(command->cdw11 & CDW11_DEALLOCATE))
        return status;

    for (size_t i = 0; i < range_count; i++) {
        struct range range = dataset_range(command, i);

        audit_deallocate(&emu->counters, ns, range.lba, range.count);
        if (emu->settings.dsm == DSM_RAGGED)
            range = whole_units(&ns->settings, range);
        if (emu->settings.dsm != DSM_IGNORED)
            namespace_deallocate(ns, range.lba, range.count, false);
    }
    emu->counters.unflushed++;
    return STATUS_SUCCESS;
}

static uint16_t flush(struct emu *emu, uint32_t nsid)
{
    for (size_t i = 0; i < MOST_NAMESPACES; i++) {
        struct emu_namespace *ns = emu->namespaces[i];

        if (ns && (nsid == NSID_ALL || nsid == ns->nsid))
            namespace_flush(ns);
    }
    emu->counters.unflushed = 0;
    return STATUS_SUCCESS;
}

static bool is_a_change(uint8_t opcode)
{
    return opcode == IO_WRITE || opcode == IO_WRITE_ZEROES || opcode == IO_WRITE_UNCORRECTABLE ||
           opcode == IO_DATASET_MANAGEMENT || opcode == IO_ZONE_SEND || opcode == IO_ZONE_APPEND;
}

static void count_command(struct counters *counters, const struct command *command)
{
    uint8_t opcode = command->opcode;
    uint8_t zone_action = opcode == IO_ZONE_SEND ? (uint8_t)command->cdw13 : 0;

    counters->reads += opcode == IO_READ;
    counters->writes += opcode == IO_WRITE;
    counters->write_zeroes_commands += opcode == IO_WRITE_ZEROES;
    counters->deallocates += opcode == IO_DATASET_MANAGEMENT;
    counters->flushes += opcode == IO_FLUSH;
    counters->write_uncorrectables += opcode == IO_WRITE_UNCORRECTABLE;
    counters->zone_appends += opcode == IO_ZONE_APPEND;
    counters->zone_reports += opcode == IO_ZONE_RECEIVE;
    counters->zone_resets += zone_action == ZONE_ACTION_RESET;
    counters->zone_finishes += zone_action == ZONE_ACTION_FINISH;
    counters->changes += is_a_change(opcode);
}

static bool is_due_to_fail(struct emu *emu, uint8_t opcode)
{
    const struct fault_settings *faults = &emu->faults;

    if (faults->fail_opcode != opcode && faults->fail_opcode != FAIL_ANY_OPCODE)
        return false;

    uint64_t earlier = emu->fail_commands_seen++;
    if (earlier < faults->fail_after)
        return false;
    return faults->fail_count == 0 || earlier - faults->fail_after < faults->fail_count;
}

uint16_t model_io(struct emu *emu, struct command *command)
{
    struct emu_namespace *ns = model_namespace(emu, command->nsid);

    count_command(&emu->counters, command);
    if (is_due_to_fail(emu, command->opcode))
        return (uint16_t)emu->faults.fail_status;

    if (command->opcode == IO_FLUSH && (ns || command->nsid == NSID_ALL))
        return flush(emu, command->nsid);
    if (!ns || formats_forbid(emu, &ns->settings))
        return STATUS_INVALID_NAMESPACE;
    if (ns->settings.csi == CSI_KV)
        return STATUS_INVALID_OPCODE;
    if (ns->settings.pattern_every && is_a_change(command->opcode))
        return STATUS_WRITE_PROTECTED;

    switch (command->opcode) {
    case IO_READ:
        return read_blocks(emu, ns, command);
    case IO_WRITE:
        return write_range(emu, ns, command, command_range(command));
    case IO_WRITE_ZEROES:
        return write_zeroes(emu, ns, command);
    case IO_DATASET_MANAGEMENT:
        return manage_dataset(emu, ns, command);
    case IO_WRITE_UNCORRECTABLE:
        return write_uncorrectable(emu, ns, command);
    case IO_RESERVATION_REPORT:
        return model_report_reservation(emu, command);
    case IO_ZONE_APPEND:
        return ns->zones ? append_blocks(emu, ns, command) : STATUS_INVALID_OPCODE;
    case IO_ZONE_SEND:
        return ns->zones ? zones_manage(emu, ns, command) : STATUS_INVALID_OPCODE;
    case IO_ZONE_RECEIVE:
        return ns->zones ? zones_report(emu, ns, command) : STATUS_INVALID_OPCODE;
    default:
        return STATUS_INVALID_OPCODE;
    }
}
