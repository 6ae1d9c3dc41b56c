#include "nvme/reservation.h"

#include "base/bytes.h"
#include "nvme/command.h"

#include <string.h>

/* The extended form of the reply to Reservation Report: a header, and an entry for each registrant. */
enum {
    REPORT_BYTES = 4096,
    GENERATION = 0,
    TYPE = 4,
    TYPE_WRITE_EXCLUSIVE = 1,
    TYPE_EXCLUSIVE_ACCESS = 2,
    ENTRY_COUNT = 5,
    FIRST_ENTRY = 64,

    ENTRY_BYTES = 64,
    ENTRY_STATUS = 2,
    ENTRY_STATUS_HOLDS = 1 << 0,
    ENTRY_HOST_ID = 16,
};

bool reservation_read(struct link *link, uint32_t nsid, struct reservation *reservation)
{
    uint8_t report[REPORT_BYTES] __attribute__((aligned(REPORT_BYTES))) = {0};

    if (link_execute(link, command_report_reservation(nsid, report, sizeof report)) != 0)
        return false;
    *reservation = (struct reservation){.generation = load_u32(report + GENERATION)};
    if (report[TYPE] != TYPE_WRITE_EXCLUSIVE && report[TYPE] != TYPE_EXCLUSIVE_ACCESS)
        return true;

    const size_t count = min_u64(load_u16(report + ENTRY_COUNT), (REPORT_BYTES - FIRST_ENTRY) / ENTRY_BYTES);

    for (size_t i = 0; i < count; i++) {
        const uint8_t *entry = report + FIRST_ENTRY + i * ENTRY_BYTES;

        if ((entry[ENTRY_STATUS] & ENTRY_STATUS_HOLDS) != 0) {
            reservation->has_one_writer = true;
            memcpy(reservation->host_id, entry + ENTRY_HOST_ID, sizeof reservation->host_id);
        }
    }
    return true;
}
