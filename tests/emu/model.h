/* The model's state, shared by the command handlers. All of them run under the controller's lock. */
#ifndef EMU_MODEL_H
#define EMU_MODEL_H

#include "emu.h"
#include "settings.h"
#include "store.h"

#include <pthread.h>

/* emu_get() knows each by its name. emu.h has the values that are not counted but worked out. */
struct counters {
    /* Commands received, whether or not they succeeded. */
    uint64_t reads;
    uint64_t writes;
    uint64_t write_zeroes_commands;
    uint64_t deallocates; /* Dataset Management */
    uint64_t flushes;
    uint64_t write_uncorrectables;
    uint64_t zone_appends;
    uint64_t zone_reports;
    uint64_t zone_resets;
    uint64_t zone_finishes;
    uint64_t map_commands;
    uint64_t media_map_commands; /* those of them with action type 10h or 11h */
    uint64_t scan_commands;      /* those with 10h */
    uint64_t creates;
    uint64_t deletes;
    uint64_t attaches;
    uint64_t detaches;
    uint64_t formats;
    uint64_t changes; /* all that would alter blocks, zones, namespaces, features or directives */

    /* Blocks moved by Read and Write commands that succeeded. */
    uint64_t blocks_read;
    uint64_t blocks_written;

    uint64_t blocks_read_unallocated; /* asked for in TLBAAG units that hold nothing */
    uint64_t bad_reads;               /* Read commands that failed on a marked block */
    uint64_t suspect_reads;           /* Read commands that touched a suspect one */
    uint64_t across_noiob;            /* Read and Write commands */
    uint64_t across_atomic;           /* Write commands */
    uint64_t misaligned_writes;       /* off NPWA, or no multiple of NPWG short of the end; so too for SWS */
    uint64_t misaligned_deallocates;  /* Dataset Management ranges, likewise by NPDA and NPDG */
    uint64_t over_limit;              /* refused for MDTS, WZSL, DMRL, DMRSL or DMSL */
    uint64_t errors;                  /* failed I/O and Get LBA Status commands; a host may probe the rest */
    uint64_t admin_errors;            /* failed admin commands, which a real drive would log */
    uint64_t unflushed;               /* changing commands without Force Unit Access since the last Flush */
};

struct zone {
    struct emu_zone current;
    struct emu_zone durable; /* what a power cut goes back to */
};

struct emu_namespace {
    uint32_t nsid;
    bool attached;
    uint64_t generation;     /* keeps its identifiers apart from those of others that had the NSID */
    uint64_t consumed_bytes; /* NVMCAP */
    struct namespace_settings settings;
    struct store store;           /* each of its blocks is a record: the data, and then the metadata */
    struct store marks[EMU_GOOD]; /* for each mark, a store whose allocated blocks bear it */
    struct zone *zones;           /* NULL unless it is zoned */
};

struct emu {
    pthread_mutex_t lock;
    struct controller_settings settings;
    struct namespace_settings defaults; /* what Create starts from */
    struct fault_settings faults;
    uint8_t host_id[EMU_HOST_ID_BYTES];
    uint64_t namespaces_created;
    uint64_t admin_commands_seen; /* towards admin_fault_after and admin_fault_count */
    uint64_t map_replies_seen;    /* towards map_fault_after */
    uint64_t fail_commands_seen;  /* towards fail_after and fail_count */
    struct counters counters;
    struct emu_namespace *namespaces[MOST_NAMESPACES]; /* by NSID - 1; NULL where there is none */
};

struct command {
    uint8_t opcode;
    uint32_t nsid;
    uint32_t cdw2;
    uint32_t cdw3;
    uint32_t cdw10;
    uint32_t cdw11;
    uint32_t cdw12;
    uint32_t cdw13;
    uint32_t cdw14;
    uint32_t cdw15;
    uint8_t *data;
    uint32_t bytes;
    uint8_t *metadata;
    uint32_t metadata_bytes;
    uint32_t result;
};

/* These return the command's status. */
uint16_t model_admin(struct emu *emu, struct command *command);
uint16_t model_identify(struct emu *emu, const struct command *command);
uint16_t model_get_lba_status(struct emu *emu, const struct command *command);
uint16_t model_manage_namespace(struct emu *emu, struct command *command);
uint16_t model_attach_namespace(struct emu *emu, const struct command *command);
uint16_t model_send_directive(struct emu *emu, const struct command *command);
uint16_t model_receive_directive(struct emu *emu, const struct command *command);
uint16_t model_report_reservation(struct emu *emu, const struct command *command);
uint16_t model_io(struct emu *emu, struct command *command);

/* Whether any namespace, or any that is yet to be made, supports Streams. */
bool model_has_directives(const struct emu *emu);

/* Checks a transfer against MDTS and against the buffer that came with the command. */
uint16_t model_check_transfer(struct emu *emu, const struct command *command, uint64_t bytes);

/* NULL if the NSID is not active. */
struct emu_namespace *model_namespace(const struct emu *emu, uint32_t nsid);

/* The same, attached or not. */
struct emu_namespace *model_allocated_namespace(const struct emu *emu, uint32_t nsid);

/* Sets what the namespace uses up of the drive, after its NCAP has been chosen. */
void model_charge_capacity(struct emu *emu, struct emu_namespace *ns);
uint64_t model_unallocated_bytes(const struct emu *emu);

/* The LBA formats that the host may see: all, and the leading ones that share their capabilities. */
uint64_t formats_count(const struct emu *emu);
uint64_t formats_count_common(const struct emu *emu);

/* With what it takes from the controller filled in. */
struct format_settings formats_get(const struct emu *emu, uint64_t index);

/* Whether the controller has anything that a host must enable with LBAFEE. */
bool formats_need_extension(const struct emu *emu);

/* Whether the namespace needs LBAFEE and lacks it. */
bool formats_forbid(const struct emu *emu, const struct namespace_settings *settings);

/* A bit for each CSI. */
uint64_t formats_command_sets(const struct emu *emu);

struct emu_namespace *namespace_create(uint32_t nsid, const struct namespace_settings *settings);
void namespace_destroy(struct emu_namespace *ns);
void namespace_configure(struct emu_namespace *ns, const struct namespace_settings *settings);
bool namespace_holds(const struct emu_namespace *ns, uint64_t lba, uint64_t count);
uint64_t namespace_capacity(const struct emu_namespace *ns);
void namespace_erase(struct emu_namespace *ns);
void namespace_flush(struct emu_namespace *ns);
void namespace_lose_cache(struct emu_namespace *ns);

/* A record is a block's data and then its metadata. NULL records are zeros. Both changes clear marks. */
void namespace_read(const struct emu_namespace *ns, uint64_t lba, uint64_t count, uint8_t *records);
void namespace_write(struct emu_namespace *ns, uint64_t lba, uint64_t count, const uint8_t *records,
                     bool durable);
void namespace_deallocate(struct emu_namespace *ns, uint64_t lba, uint64_t count, bool durable);

void namespace_mark(struct emu_namespace *ns, uint64_t lba, uint64_t count, enum emu_mark mark, bool durable);
uint64_t namespace_count_unreadable(const struct emu_namespace *ns, uint64_t lba, uint64_t count);

struct extent {
    uint64_t lba;
    uint64_t end;
};

/* The first run of TLBAAG units that hold anything, cut to fit between `lba` and `end`. False if none. */
bool namespace_next_extent(const struct emu_namespace *ns, uint64_t lba, uint64_t end, struct extent *extent);

/* Count the ways in which a valid command goes against the namespace's hints. */
void audit_read(struct counters *counters, const struct emu_namespace *ns, uint64_t lba, uint64_t count);
void audit_write(struct counters *counters, const struct emu_namespace *ns, uint64_t lba, uint64_t count);
void audit_deallocate(struct counters *counters, const struct emu_namespace *ns, uint64_t lba,
                      uint64_t count);

#endif
