/* Dispatches admin commands, and answers the small ones. */
#include "model.h"
#include "util.h"
#include "wire.h"

#include <string.h>

enum {
    FEATURE_ERROR_RECOVERY = 0x05,
    FEATURE_WRITE_CACHE = 0x06,
    FEATURE_HOST_BEHAVIOUR = 0x16,
    ERROR_RECOVERY_DULBE = 1 << 16,
    WRITE_CACHE_ENABLED = 1,
    SELECT_CURRENT = 0,

    BEHAVIOUR_LBAFEE = 2,
    BEHAVIOUR_BYTES = 512,

    LOG_ERRORS = 0x01,
    LOG_FIRMWARE_SLOTS = 0x03,
    LOG_EFFECTS = 0x05,

    EFFECTS_IO = 1024,
    EFFECTS_BYTES = 4096,
    EFFECT_BYTES = 4,
    EFFECT_SUPPORTED = 1 << 0,

    ABORT_NOT_DONE = 1,
    LBA_STATUS_SCAN = 0x10,
};

static uint16_t get_host_behaviour(const struct emu *emu, const struct command *command)
{
    if (command->bytes < BEHAVIOUR_BYTES)
        return STATUS_BAD_DATA_LENGTH;

    memset(command->data, 0, BEHAVIOUR_BYTES);
    command->data[BEHAVIOUR_LBAFEE] = emu->settings.lbafee && formats_need_extension(emu);
    return STATUS_SUCCESS;
}

static uint16_t set_host_behaviour(struct emu *emu, const struct command *command)
{
    if (command->bytes < BEHAVIOUR_BYTES)
        return STATUS_BAD_DATA_LENGTH;
    if (command->data[BEHAVIOUR_LBAFEE] > 1)
        return STATUS_INVALID_FIELD;

    emu->settings.lbafee = command->data[BEHAVIOUR_LBAFEE];
    return STATUS_SUCCESS;
}

static uint16_t get_features(const struct emu *emu, struct command *command)
{
    const struct emu_namespace *ns = model_namespace(emu, command->nsid);

    if ((command->cdw10 >> 8 & 0x7) != SELECT_CURRENT)
        return STATUS_INVALID_FIELD;

    switch (command->cdw10 & UINT8_MAX) {
    case FEATURE_ERROR_RECOVERY:
        if (!ns)
            return STATUS_INVALID_NAMESPACE;
        command->result = ns->settings.dulbe ? ERROR_RECOVERY_DULBE : 0;
        return STATUS_SUCCESS;
    case FEATURE_WRITE_CACHE:
        command->result = WRITE_CACHE_ENABLED;
        return STATUS_SUCCESS;
    case FEATURE_HOST_BEHAVIOUR:
        return get_host_behaviour(emu, command);
    default:
        return STATUS_INVALID_FIELD;
    }
}

/* DULBE can be changed so that a test can see whether a host changed it. */
static uint16_t set_features(struct emu *emu, const struct command *command)
{
    struct emu_namespace *ns = model_namespace(emu, command->nsid);

    if ((command->cdw10 & UINT8_MAX) == FEATURE_HOST_BEHAVIOUR)
        return set_host_behaviour(emu, command);
    if ((command->cdw10 & UINT8_MAX) != FEATURE_ERROR_RECOVERY)
        return STATUS_INVALID_FIELD;
    if (!ns)
        return STATUS_INVALID_NAMESPACE;

    ns->settings.dulbe = (command->cdw11 & ERROR_RECOVERY_DULBE) != 0;
    return STATUS_SUCCESS;
}

/*
 * Linux wants this log for every command set but the first, and looks in it for Zone Append. It names only
 * the commands that a set always has, and no effects, so that the kernel never rescans on a host's behalf.
 */
static uint16_t get_effects(const struct command *command)
{
    static const uint8_t block_opcodes[] = {IO_FLUSH, IO_WRITE, IO_READ};
    static const uint8_t zone_opcodes[] = {IO_ZONE_SEND, IO_ZONE_RECEIVE, IO_ZONE_APPEND};
    uint32_t csi = command->cdw14 >> 24;
    uint8_t page[EFFECTS_BYTES] = {0};

    if (command->bytes == 0)
        return STATUS_BAD_DATA_LENGTH;

    for (size_t i = 0; i < COUNT_OF(block_opcodes) && csi != CSI_KV; i++)
        page[EFFECTS_IO + block_opcodes[i] * EFFECT_BYTES] = EFFECT_SUPPORTED;
    for (size_t i = 0; i < COUNT_OF(zone_opcodes) && csi == CSI_ZONED; i++)
        page[EFFECTS_IO + zone_opcodes[i] * EFFECT_BYTES] = EFFECT_SUPPORTED;

    memcpy(command->data, page, smaller(command->bytes, sizeof(page)));
    return STATUS_SUCCESS;
}

/* The three mandatory logs have nothing to report. */
static uint16_t get_log_page(const struct emu *emu, const struct command *command)
{
    uint32_t log = command->cdw10 & UINT8_MAX;

    if (log == LOG_EFFECTS && formats_command_sets(emu) != 1 << CSI_NVM)
        return get_effects(command);
    if (log < LOG_ERRORS || log > LOG_FIRMWARE_SLOTS)
        return STATUS_INVALID_LOG_PAGE;
    if (command->bytes == 0)
        return STATUS_BAD_DATA_LENGTH;

    memset(command->data, 0, command->bytes);
    return STATUS_SUCCESS;
}

static uint16_t dispatch(struct emu *emu, struct command *command)
{
    switch (command->opcode) {
    case ADMIN_IDENTIFY:
        return model_identify(emu, command);
    case ADMIN_GET_LBA_STATUS:
        return model_get_lba_status(emu, command);
    case ADMIN_GET_FEATURES:
        return get_features(emu, command);
    case ADMIN_SET_FEATURES:
        return set_features(emu, command);
    case ADMIN_GET_LOG_PAGE:
        return get_log_page(emu, command);
    case ADMIN_NAMESPACE_MANAGEMENT:
        return model_manage_namespace(emu, command);
    case ADMIN_NAMESPACE_ATTACHMENT:
        return model_attach_namespace(emu, command);
    case ADMIN_DIRECTIVE_SEND:
        return model_send_directive(emu, command);
    case ADMIN_DIRECTIVE_RECEIVE:
        return model_receive_directive(emu, command);
    case ADMIN_FORMAT:
        return emu->settings.management ? STATUS_SUCCESS : STATUS_INVALID_OPCODE;
    case ADMIN_ABORT:
        command->result = ABORT_NOT_DONE;
        return STATUS_SUCCESS;
    default:
        return STATUS_INVALID_OPCODE;
    }
}

static void count_command(struct counters *counters, const struct command *command)
{
    uint32_t select = command->cdw10 & SELECT_MASK;
    bool manages = command->opcode == ADMIN_NAMESPACE_MANAGEMENT;
    bool attaches = command->opcode == ADMIN_NAMESPACE_ATTACHMENT;
    bool formats = command->opcode == ADMIN_FORMAT;

    counters->map_commands += command->opcode == ADMIN_GET_LBA_STATUS;
    counters->scan_commands +=
        command->opcode == ADMIN_GET_LBA_STATUS && command->cdw13 >> 24 == LBA_STATUS_SCAN;
    counters->creates += manages && select == SELECT_CREATE;
    counters->deletes += manages && select == SELECT_DELETE;
    counters->attaches += attaches && select == SELECT_ATTACH;
    counters->detaches += attaches && select == SELECT_DETACH;
    counters->formats += formats;
    counters->changes += manages || attaches || formats || command->opcode == ADMIN_SET_FEATURES ||
                         command->opcode == ADMIN_DIRECTIVE_SEND;
}

static bool is_due_to_fail(struct emu *emu, uint8_t opcode)
{
    const struct fault_settings *faults = &emu->faults;

    if (faults->admin_fault_opcode != opcode && faults->admin_fault_opcode != FAIL_ANY_OPCODE)
        return false;

    uint64_t earlier = emu->admin_commands_seen++;
    if (earlier < faults->admin_fault_after)
        return false;
    return faults->admin_fault_count == 0 || earlier - faults->admin_fault_after < faults->admin_fault_count;
}

uint16_t model_admin(struct emu *emu, struct command *command)
{
    bool fails = is_due_to_fail(emu, command->opcode);
    uint16_t status = STATUS_SUCCESS;

    count_command(&emu->counters, command);
    if (!fails || emu->faults.admin_fault_late)
        status = dispatch(emu, command);
    if (fails) {
        command->result = 0;
        status = (uint16_t)emu->faults.admin_fault_status;
    }

    emu->counters.admin_errors += status != STATUS_SUCCESS;
    emu->counters.errors += command->opcode == ADMIN_GET_LBA_STATUS && status != STATUS_SUCCESS;
    return status;
}
