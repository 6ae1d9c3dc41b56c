/* What Identify says about a namespace. */
#pragma once

#include "base/disk.h"
#include "nvme/command.h"
#include "nvme/link.h"

struct key_value_format {
    uint32_t key_bytes; /* all three are maximums */
    uint32_t value_bytes;
    uint32_t keys;
};

enum {
    KEY_VALUE_FORMATS_MAX = 16
};

struct namespace_info {
    uint32_t nsid;
    uint8_t command_set;
    bool reports_allocation;     /* Get LBA Status supports LBA_ALLOCATED */
    bool reports_suspects;       /* Get LBA Status supports both LBA_SUSPECT queries */
    bool lists_controllers;      /* the drive can list the controllers that have the namespace attached */
    bool shareable;              /* between controllers */
    bool has_many_controllers;   /* the subsystem may have more than one */
    bool has_static_controllers; /* a fabrics target does not make a controller for each host that connects */
    bool has_reservations;
    uint64_t blank_guard; /* the guard of a deallocated block: all ones, or the CRC of its zeros */
    struct disk disk;
    struct limits limits;
    struct key_value_format key_value_formats[KEY_VALUE_FORMATS_MAX];
    size_t key_value_format_count;
};

/* The replies that describe a namespace. "space" is short for namespace, and "set" for the NVM command set. A
 * reply that the controller lacks is all zeros. */
struct identify_replies {
    uint8_t controller[IDENTIFY_BYTES];
    uint8_t set_controller[IDENTIFY_BYTES];
    uint8_t space[IDENTIFY_BYTES];
    uint8_t set_space[IDENTIFY_BYTES];
    uint8_t descriptors[IDENTIFY_BYTES];
    uint8_t other_set_space[IDENTIFY_BYTES]; /* for the zoned or the Key Value command set */
    uint8_t nvm_sets[IDENTIFY_BYTES];
    uint8_t streams[IDENTIFY_BYTES]; /* only where that directive is enabled */
    uint32_t error_recovery;         /* that feature's value */
};

/* Returns NULL, or what makes the namespace unusable. Whatever the replies hold, the limits come out as whole
 * blocks, with a transfer of at least one. */
const char *identify_decode(const struct identify_replies *replies, struct namespace_info *info);

/* Both fill the IDENTIFY_BYTES of `reply`, with zeros if the command fails. */
int32_t identify(struct link *link, struct identify_request request, uint8_t *reply);
int32_t identify_page(struct link *link, enum identify_page page, uint32_t nsid, uint8_t *reply);
/* The command set of the namespace that has these descriptors. */
uint8_t identify_command_set(const uint8_t *descriptors);
/* Whether a controller has the pages that tell command sets apart. They came with NVMe 2.0; an earlier
 * controller shows that it has them by naming a namespace's command set among its `descriptors`. */
bool identify_has_command_sets(const uint8_t *controller, const uint8_t *descriptors);
/* A drive logs each command that it rejects as an error, so this asks only for what the controller's version
 * and capabilities promise. Returns the result of the first essential command that failed, or 0. */
int32_t identify_fetch(struct link *link, uint32_t nsid, struct identify_replies *replies) MUST_CHECK;

/* Decodes Identify Namespace for the Key Value command set. Returns the number of formats. */
size_t identify_key_value_formats(const uint8_t *space,
                                  struct key_value_format formats[KEY_VALUE_FORMATS_MAX]);

/* Asks the namespace how many blocks it uses now. 0 if the answer proves nothing; UINT64_MAX on failure. */
uint64_t identify_used_blocks(struct link *link, uint32_t nsid);
