/* Reservation Report, in the extended form that fabrics use. */
#include "model.h"
#include "util.h"
#include "wire.h"

#include <string.h>

enum {
    CDW11_EXTENDED = 1 << 0,

    REPORT_GEN = 0,
    REPORT_RTYPE = 4,
    REPORT_REGCTL = 5,
    REPORT_HEADER_BYTES = 64,
    RTYPE_WRITE_EXCLUSIVE = 1,
    RTYPE_WRITE_EXCLUSIVE_REGISTRANTS_ONLY = 3,

    REGISTRANT_CNTLID = 0,
    REGISTRANT_RCSTS = 2,
    REGISTRANT_HOSTID = 16,
    REGISTRANT_BYTES = 64,
    CNTLID_DYNAMIC = 0xffff,
};

static void describe_registrant(uint8_t *entry, const uint8_t *host_id, bool holds)
{
    put_le(entry + REGISTRANT_CNTLID, 2, CNTLID_DYNAMIC);
    entry[REGISTRANT_RCSTS] = holds;
    memcpy(entry + REGISTRANT_HOSTID, host_id, EMU_HOST_ID_BYTES);
}

uint16_t model_report_reservation(struct emu *emu, const struct command *command)
{
    static const uint8_t other_host_id[EMU_HOST_ID_BYTES] = "another host";
    const uint64_t state = emu->settings.reservation;
    const uint64_t bytes = ((uint64_t)command->cdw10 + 1) * 4;
    uint8_t report[REPORT_HEADER_BYTES + 2 * REGISTRANT_BYTES] = {0};

    if (state == RESERVATION_UNSUPPORTED)
        return STATUS_INVALID_OPCODE;
    if (!(command->cdw11 & CDW11_EXTENDED))
        return STATUS_INVALID_FIELD;

    uint16_t status = model_check_transfer(emu, command, bytes);
    if (status != STATUS_SUCCESS)
        return status;

    put_le(report + REPORT_GEN, 4, emu->settings.reservation_generation);
    if (state == RESERVATION_REGISTRANTS)
        report[REPORT_RTYPE] = RTYPE_WRITE_EXCLUSIVE_REGISTRANTS_ONLY;
    else if (state != RESERVATION_NONE)
        report[REPORT_RTYPE] = RTYPE_WRITE_EXCLUSIVE;
    put_le(report + REPORT_REGCTL, 2, 2);
    describe_registrant(report + REPORT_HEADER_BYTES, other_host_id, state == RESERVATION_THEIRS);
    describe_registrant(report + REPORT_HEADER_BYTES + REGISTRANT_BYTES, emu->host_id,
                        state == RESERVATION_OURS || state == RESERVATION_REGISTRANTS);

    memset(command->data, 0, bytes);
    memcpy(command->data, report, bytes < sizeof(report) ? bytes : sizeof(report));
    return STATUS_SUCCESS;
}
