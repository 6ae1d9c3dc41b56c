#include "nvme/command.h"

#include "base/bytes.h"

enum {
    COMMAND_SET_SHIFT = 24,
    CONTROLLER_SHIFT = 16,
    DIRECTIVE_SHIFT = 8,
    RETURN_PARAMETERS = 1,
    REPORT_PARTIAL = 1 << 16, /* the count is of the zones in the reply */
    ACTION_SHIFT = 24,
    WRITE_ZEROES_DEALLOCATE = 1 << 25,
    RESERVATION_EXTENDED = 1 << 0,
    /* An admin command that times out resets the controller, and a drive may be slow to answer some. */
    SLOW_ADMIN_TIMEOUT_MS = 10 * 60 * 1000,
};

/* `count` is of blocks or of the reply's dwords, as the opcode defines. */
static struct nvme_passthru_cmd at_lba(uint8_t opcode, uint32_t nsid, uint64_t lba, uint32_t count,
                                       const uint8_t *data, uint32_t bytes)
{
    return (struct nvme_passthru_cmd){
        .opcode = opcode,
        .nsid = nsid,
        .addr = (uintptr_t)data,
        .data_len = bytes,
        .cdw10 = (uint32_t)lba,
        .cdw11 = (uint32_t)(lba >> 32),
        .cdw12 = count - 1,
    };
}

struct nvme_passthru_cmd command_identify(struct identify_request request, uint8_t *reply)
{
    return (struct nvme_passthru_cmd){
        .opcode = nvme_admin_identify,
        .nsid = request.nsid,
        .addr = (uintptr_t)reply,
        .data_len = IDENTIFY_BYTES,
        .cdw10 = (uint32_t)request.controller_id << CONTROLLER_SHIFT | request.page,
        .cdw11 = (uint32_t)request.set << COMMAND_SET_SHIFT | request.index,
    };
}

struct nvme_passthru_cmd command_get_error_recovery(uint32_t nsid)
{
    return (struct nvme_passthru_cmd){
        .opcode = nvme_admin_get_features,
        .nsid = nsid,
        .cdw10 = NVME_FEAT_FID_ERR_RECOVERY,
    };
}

/* Built here because nvme_get_lba_status in libnvme 1.3 sends no buffer. */
struct nvme_passthru_cmd command_get_lba_status(uint32_t nsid, enum lba_query query, uint64_t lba,
                                                uint8_t *reply, uint32_t bytes)
{
    struct nvme_passthru_cmd command = at_lba(nvme_admin_get_lba_status, nsid, lba, bytes / 4, reply, bytes);

    command.cdw13 = (uint32_t)query << ACTION_SHIFT;
    command.timeout_ms = SLOW_ADMIN_TIMEOUT_MS;
    return command;
}

struct nvme_passthru_cmd command_get_directive(uint32_t nsid, enum directive directive, uint8_t *reply,
                                               uint32_t bytes)
{
    return (struct nvme_passthru_cmd){
        .opcode = nvme_admin_directive_recv,
        .nsid = nsid,
        .addr = (uintptr_t)reply,
        .data_len = bytes,
        .cdw10 = bytes / 4 - 1,
        .cdw11 = (uint32_t)directive << DIRECTIVE_SHIFT | RETURN_PARAMETERS,
    };
}

static struct nvme_passthru_cmd management(uint8_t opcode, uint32_t nsid, uint32_t select,
                                           const uint8_t *page)
{
    return (struct nvme_passthru_cmd){
        .opcode = opcode,
        .nsid = nsid,
        .addr = (uintptr_t)page,
        .data_len = page != NULL ? IDENTIFY_BYTES : 0,
        .cdw10 = select,
        .timeout_ms = SLOW_ADMIN_TIMEOUT_MS,
    };
}

/* Built here because the arguments of nvme_ns_mgmt_create differ between versions of libnvme. */
struct nvme_passthru_cmd command_create(enum command_set set, const uint8_t *description)
{
    struct nvme_passthru_cmd command =
        management(nvme_admin_ns_mgmt, 0, NVME_NS_MGMT_SEL_CREATE, description);

    command.cdw11 = (uint32_t)set << COMMAND_SET_SHIFT;
    return command;
}

struct nvme_passthru_cmd command_delete(uint32_t nsid)
{
    return management(nvme_admin_ns_mgmt, nsid, NVME_NS_MGMT_SEL_DELETE, NULL);
}

struct nvme_passthru_cmd command_attach(uint32_t nsid, bool attach, const uint8_t *controllers)
{
    return management(nvme_admin_ns_attach, nsid,
                      attach ? NVME_NS_ATTACH_SEL_CTRL_ATTACH : NVME_NS_ATTACH_SEL_CTRL_DEATTACH,
                      controllers);
}

struct nvme_passthru_cmd command_report_zones(uint32_t nsid, uint64_t lba, uint8_t *reply, uint32_t bytes)
{
    struct nvme_passthru_cmd command = at_lba(nvme_zns_cmd_mgmt_recv, nsid, lba, bytes / 4, reply, bytes);

    command.cdw13 = REPORT_PARTIAL;
    return command;
}

struct nvme_passthru_cmd command_zone(uint32_t nsid, uint64_t lba, enum zone_action action)
{
    return (struct nvme_passthru_cmd){
        .opcode = nvme_zns_cmd_mgmt_send,
        .nsid = nsid,
        .cdw10 = (uint32_t)lba,
        .cdw11 = (uint32_t)(lba >> 32),
        .cdw13 = action,
    };
}

struct nvme_passthru_cmd command_write_uncorrectable(uint32_t nsid, uint64_t lba, uint32_t blocks)
{
    return at_lba(nvme_cmd_write_uncor, nsid, lba, blocks, NULL, 0);
}

struct nvme_passthru_cmd command_read(uint32_t nsid, uint64_t lba, uint32_t blocks, uint8_t *data,
                                      uint32_t bytes)
{
    return at_lba(nvme_cmd_read, nsid, lba, blocks, data, bytes);
}

struct nvme_passthru_cmd command_write(uint32_t nsid, uint64_t lba, uint32_t blocks, const uint8_t *data,
                                       uint32_t bytes)
{
    return at_lba(nvme_cmd_write, nsid, lba, blocks, data, bytes);
}

struct nvme_passthru_cmd command_write_zeroes(uint32_t nsid, uint64_t lba, uint32_t blocks, bool deallocate)
{
    struct nvme_passthru_cmd command = at_lba(nvme_cmd_write_zeroes, nsid, lba, blocks, NULL, 0);

    command.cdw12 |= deallocate ? WRITE_ZEROES_DEALLOCATE : 0;
    return command;
}

struct nvme_passthru_cmd command_deallocate(uint32_t nsid, const struct range *ranges, uint32_t count,
                                            uint64_t origin, uint32_t block_size, uint8_t *list)
{
    uint8_t *cursor = list;

    for (uint32_t i = 0; i < count; i++) {
        put_u32(&cursor, 0);
        put_u32(&cursor, (uint32_t)((ranges[i].end - ranges[i].start) / block_size));
        put_u64(&cursor, (origin + ranges[i].start) / block_size);
    }
    return (struct nvme_passthru_cmd){
        .opcode = nvme_cmd_dsm,
        .nsid = nsid,
        .addr = (uintptr_t)list,
        .data_len = count * DEALLOCATE_RANGE_BYTES,
        .cdw10 = count - 1,
        .cdw11 = NVME_DSMGMT_AD,
    };
}

struct nvme_passthru_cmd command_flush(uint32_t nsid)
{
    return (struct nvme_passthru_cmd){.opcode = nvme_cmd_flush, .nsid = nsid};
}

struct nvme_passthru_cmd command_report_reservation(uint32_t nsid, uint8_t *reply, uint32_t bytes)
{
    return (struct nvme_passthru_cmd){
        .opcode = nvme_cmd_resv_report,
        .nsid = nsid,
        .addr = (uintptr_t)reply,
        .data_len = bytes,
        .cdw10 = bytes / 4 - 1,
        .cdw11 = RESERVATION_EXTENDED,
    };
}

uint8_t *command_data(const struct nvme_passthru_cmd *command)
{
    return (uint8_t *)(uintptr_t)command->addr; // NOLINT(performance-no-int-to-ptr): the kernel's field
}
