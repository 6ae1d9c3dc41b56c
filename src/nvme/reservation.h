/* Asks who holds a namespace's reservation, with which one host can keep others from writing. */
#pragma once

#include "nvme/link.h"

struct reservation {
    uint32_t generation; /* changes when a host registers, or preempts or clears a reservation */
    bool has_one_writer; /* the type is Write Exclusive or Exclusive Access, and the holder is listed */
    uint8_t host_id[16]; /* of that holder */
};

/* For a controller on a fabric, where host IDs have 128 bits. False if the command fails. */
bool reservation_read(struct link *link, uint32_t nsid, struct reservation *reservation) MUST_CHECK;
