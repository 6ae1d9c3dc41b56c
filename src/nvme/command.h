/* Builds NVMe commands. Counts are plain numbers here, and are made 0's based (minus one) inside. An `nsid`
 * is a namespace ID, and an `lba` is a logical block address. */
#pragma once

#include "base/units.h"

#include <libnvme.h>

enum {
    IDENTIFY_BYTES = 4096,
    COMMAND_BLOCKS_MAX = 65536, /* for Read, Write and Write Zeroes */
    DEALLOCATE_RANGES_MAX = 256,
    DEALLOCATE_RANGE_BYTES = 16,
};

/* CNS (controller or namespace structure): which page Identify returns. */
enum identify_page {
    IDENTIFY_NAMESPACE = 0x00,
    IDENTIFY_CONTROLLER = 0x01,
    IDENTIFY_ACTIVE = 0x02,
    IDENTIFY_DESCRIPTORS = 0x03,
    IDENTIFY_NVM_SETS = 0x04,
    IDENTIFY_SET_NAMESPACE = 0x05, /* "set" is the I/O command set */
    IDENTIFY_SET_CONTROLLER = 0x06,
    IDENTIFY_FORMAT = 0x09,     /* as 00h, for a namespace that would have a given format */
    IDENTIFY_SET_FORMAT = 0x0a, /* as 05h, likewise */
    IDENTIFY_ALLOCATED = 0x10,
    IDENTIFY_ATTACHED_CONTROLLERS = 0x12,
    IDENTIFY_GRANULARITIES = 0x16,
    IDENTIFY_COMMAND_SETS = 0x1c,
};

enum command_set {
    COMMAND_SET_NVM = 0,
    COMMAND_SET_KEY_VALUE = 1,
    COMMAND_SET_ZONED = 2
};

struct identify_request {
    enum identify_page page;
    uint32_t nsid;
    enum command_set set;
    uint32_t index;         /* of a format or an NVM Set */
    uint16_t controller_id; /* whose command sets to list */
};

/* The action types of Get LBA Status. */
enum lba_query {
    LBA_ALLOCATED = 0x02,
    LBA_SUSPECT_BY_SCAN = 0x10,
    LBA_SUSPECT_KNOWN = 0x11,
};

enum zone_action {
    ZONE_CLOSE = 1,
    ZONE_FINISH = 2,
    ZONE_RESET = 4
};

enum directive {
    DIRECTIVE_IDENTIFY,
    DIRECTIVE_STREAMS
};

struct nvme_passthru_cmd command_identify(struct identify_request request, uint8_t *reply);
struct nvme_passthru_cmd command_get_error_recovery(uint32_t nsid);
/* Asks for a directive's Return Parameters. */
struct nvme_passthru_cmd command_get_directive(uint32_t nsid, enum directive directive, uint8_t *reply,
                                               uint32_t bytes);
/* Asks about the blocks from `lba` to the end of the namespace. */
struct nvme_passthru_cmd command_get_lba_status(uint32_t nsid, enum lba_query query, uint64_t lba,
                                                uint8_t *reply, uint32_t bytes);

/* `description` and `controllers` are IDENTIFY_BYTES long. */
struct nvme_passthru_cmd command_create(enum command_set set, const uint8_t *description);
struct nvme_passthru_cmd command_delete(uint32_t nsid);
struct nvme_passthru_cmd command_attach(uint32_t nsid, bool attach, const uint8_t *controllers);

struct nvme_passthru_cmd command_report_zones(uint32_t nsid, uint64_t lba, uint8_t *reply, uint32_t bytes);
struct nvme_passthru_cmd command_zone(uint32_t nsid, uint64_t lba, enum zone_action action);
struct nvme_passthru_cmd command_write_uncorrectable(uint32_t nsid, uint64_t lba, uint32_t blocks);

/* Read and Write transfer protection information as it is: the drive neither checks nor generates it. */
struct nvme_passthru_cmd command_read(uint32_t nsid, uint64_t lba, uint32_t blocks, uint8_t *data,
                                      uint32_t bytes);
struct nvme_passthru_cmd command_write(uint32_t nsid, uint64_t lba, uint32_t blocks, const uint8_t *data,
                                       uint32_t bytes);
struct nvme_passthru_cmd command_write_zeroes(uint32_t nsid, uint64_t lba, uint32_t blocks, bool deallocate);
/* Dataset Management. The ranges are in bytes from `origin`. They are encoded into `list`, which needs
 * DEALLOCATE_RANGE_BYTES for each and must stay valid until the command completes. */
struct nvme_passthru_cmd command_deallocate(uint32_t nsid, const struct range *ranges, uint32_t count,
                                            uint64_t origin, uint32_t block_size, uint8_t *list);
struct nvme_passthru_cmd command_flush(uint32_t nsid);
/* Asks for the extended form, with host IDs of 128 bits. */
struct nvme_passthru_cmd command_report_reservation(uint32_t nsid, uint8_t *reply, uint32_t bytes);

uint8_t *command_data(const struct nvme_passthru_cmd *command);
