/* What Identify says about a namespace. */
#pragma once

#include "base/disk.h"
#include "nvme/command.h"
#include "nvme/link.h"

struct key_value_format {
    uint32_t key_bytes; /* the most, each */
    uint32_t value_bytes;
    uint32_t keys;
};

enum {
    KEY_VALUE_FORMATS_MAX = 16
};

struct namespace_info {
    uint32_t nsid;
    uint8_t command_set;
    bool reports_allocation; /* RALBAS: Get LBA Status has action type 02h */
    bool reports_suspects;   /* it has action types 10h and 11h */
    bool lists_controllers;  /* that have the namespace attached */
    bool shareable;          /* between controllers */
    uint64_t blank_guard;    /* of a deallocated block: all ones, or the CRC of its zeros */
    struct disk disk;
    struct limits limits;
    struct key_value_format key_value_formats[KEY_VALUE_FORMATS_MAX];
    size_t key_value_format_count;
};

/* The replies that describe a namespace. One that the controller lacks is all zeros. */
struct identify_replies {
    uint8_t controller[IDENTIFY_BYTES];
    uint8_t set_controller[IDENTIFY_BYTES];
    uint8_t space[IDENTIFY_BYTES];
    uint8_t set_space[IDENTIFY_BYTES];
    uint8_t descriptors[IDENTIFY_BYTES];
    uint8_t other_set_space[IDENTIFY_BYTES]; /* zoned or Key Value */
    uint8_t nvm_sets[IDENTIFY_BYTES];
    uint8_t streams[IDENTIFY_BYTES]; /* only where that directive is enabled */
    uint32_t error_recovery;
};

/* Returns NULL, or what makes the namespace unusable. Whatever the replies hold, the limits come out as whole
 * blocks, with a transfer of at least one. */
const char *identify_decode(const struct identify_replies *replies, struct namespace_info *info);

/* Leaves zeros if the command fails. */
int32_t identify(struct link *link, struct identify_request request, uint8_t *reply);
/* The command set of the namespace that has these descriptors. */
uint8_t identify_command_set(const uint8_t *descriptors);
/* Whether a controller has the pages that tell command sets apart. They came with NVMe 2.0, and an earlier
 * controller that has them names a namespace's command set among its `descriptors`. */
bool identify_has_command_sets(const uint8_t *controller, const uint8_t *descriptors);
/* A drive logs each command that it rejects as an error, so this asks only for what the controller's version
 * and capabilities promise. Returns the result of the first essential command that failed, or 0. */
int32_t identify_fetch(struct link *link, uint32_t nsid, struct identify_replies *replies) MUST_CHECK;

/* From the Identify Namespace of that command set. Returns how many there are. */
size_t identify_key_value_formats(const uint8_t *space,
                                  struct key_value_format formats[KEY_VALUE_FORMATS_MAX]);

/* The namespace's own count of used blocks, read now; 0 if it proves nothing. */
uint64_t identify_used_blocks(struct link *link, uint32_t nsid);
