/*
 * A model NVMe controller, written from the specifications and sharing no code with the product.
 *
 * Every function may be called from any thread, except that nothing may overlap emu_destroy().
 * settings.h explains the settings, personalities.c lists the drives and model.h the counters.
 */
#ifndef EMU_EMU_H
#define EMU_EMU_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct emu;

/* What can be wrong with a block. A write or a deallocation makes it good again. */
enum emu_mark {
    EMU_BAD,           /* reads fail with 281h; action types 10h and 11h report it with status 1 */
    EMU_UNTRACKED,     /* the same, but only the scan of type 10h finds it */
    EMU_HIDDEN,        /* the same, but nothing reports it */
    EMU_UNCORRECTABLE, /* as after Write Uncorrectable: reads fail, and it is reported with status 3 */
    EMU_SUSPECT,       /* reads fine, but is reported with status 0 */
    EMU_GOOD,
};

/* With the values of a zone report. */
enum emu_zone_state {
    EMU_ZONE_EMPTY = 0x1,
    EMU_ZONE_IMPLICITLY_OPEN = 0x2,
    EMU_ZONE_EXPLICITLY_OPEN = 0x3,
    EMU_ZONE_CLOSED = 0x4,
    EMU_ZONE_READ_ONLY = 0xd,
    EMU_ZONE_FULL = 0xe,
    EMU_ZONE_OFFLINE = 0xf,
};

struct emu_zone {
    enum emu_zone_state state;
    uint64_t written_blocks; /* finishing a zone leaves this as it was, though no host can see it any more */
};

/*
 * Makes a controller with an empty namespace 1 from "personality,key=value,key=value". The personality
 * defaults to "plain", and a key alone means key=1. Returns NULL on a bad setting.
 */
struct emu *emu_create(const char *settings);

/* Accepts NULL. */
void emu_destroy(struct emu *emu);

/*
 * Applies "key=value,key=value", or returns false and changes nothing. Naming a fault restarts its count.
 * Another format, or fewer blocks, erases the namespace. Namespace settings go to namespace 1, if there is
 * one, and to those that the host creates later.
 */
bool emu_set(struct emu *emu, const char *settings);

/* As emu_set(), with the namespace settings going to this namespace alone. False if there is none. */
bool emu_set_in(struct emu *emu, uint32_t nsid, const char *settings);

enum {
    EMU_HOST_ID_BYTES = 16
};

/* Records the identifier with which the host has connected. */
void emu_set_host(struct emu *emu, const uint8_t id[EMU_HOST_ID_BYTES]);

/* The name of a personality, or NULL past the last. */
const char *emu_personality(size_t index);

/*
 * Run one command and return its status as Linux reports it: SCT << 8 | SC, with Do Not Retry as 0x4000.
 * The entry's data pointers are ignored in favour of the arguments. `result` may be NULL.
 */
uint16_t emu_admin(struct emu *emu, const uint8_t sqe[64], void *data, uint32_t bytes, uint32_t *result);
uint16_t emu_io(struct emu *emu, const uint8_t sqe[64], void *data, uint32_t bytes, void *metadata,
                uint32_t metadata_bytes, uint32_t *result);

/* The lowest NSID above `after_nsid` that has a namespace, attached or not, or 0 if there is none. */
uint32_t emu_next_namespace(struct emu *emu, uint32_t after_nsid);

/*
 * Down to emu_erase(), these go behind the controller's back and count nothing. They reach detached
 * namespaces too, and abort outside a namespace.
 */

/*
 * Allocates and writes blocks, durably. NULL data writes zeros. Their metadata becomes zeros, with valid
 * protection information. A zone's write pointer moves up to their end, whatever the limits on zones.
 */
void emu_poke(struct emu *emu, uint32_t nsid, uint64_t lba, uint64_t count, const void *data);

/* What a read would give if DULBE were off. */
void emu_peek(struct emu *emu, uint32_t nsid, uint64_t lba, uint64_t count, void *data);

/* The same two for metadata alone, packed, and untouched by any check. Poking allocates the blocks. */
void emu_poke_metadata(struct emu *emu, uint32_t nsid, uint64_t lba, uint64_t count, const void *metadata);
void emu_peek_metadata(struct emu *emu, uint32_t nsid, uint64_t lba, uint64_t count, void *metadata);

/* Makes the guards right, and for types 1 and 2 the reference tags the LBA. Allocates the blocks. */
void emu_seal(struct emu *emu, uint32_t nsid, uint64_t lba, uint64_t count);

/* Replaces the blocks' mark, durably. A mark that fails reads also allocates them. */
void emu_mark(struct emu *emu, uint32_t nsid, uint64_t lba, uint64_t count, enum emu_mark mark);
enum emu_mark emu_get_mark(struct emu *emu, uint32_t nsid, uint64_t lba);

/* Puts a zone in a state, durably, whatever the rules. Empty and offline drop its blocks. */
void emu_set_zone(struct emu *emu, uint32_t nsid, uint64_t index, enum emu_zone_state state);
struct emu_zone emu_get_zone(struct emu *emu, uint32_t nsid, uint64_t index);

/* Whether this very block is allocated, whatever the rest of its TLBAAG unit holds. */
bool emu_is_allocated(struct emu *emu, uint32_t nsid, uint64_t lba);

/* The first allocated block from `lba` on, or the namespace's size if there is none. */
uint64_t emu_next_allocated(struct emu *emu, uint32_t nsid, uint64_t lba);

/* Deallocates every block and empties every zone, durably. */
void emu_erase(struct emu *emu, uint32_t nsid);

/*
 * A counter, a numeric setting, `unallocated_bytes`, the number of `namespaces`, or a state (see
 * emu_get_in()) summed over them. Aborts on an unknown name.
 */
uint64_t emu_get(struct emu *emu, const char *name);

/* As emu_get(), for names that come from outside the program: false if there is no such name. */
bool emu_lookup(struct emu *emu, const char *name, uint64_t *value);

/*
 * The same two for one namespace: a setting (`blocks` is NSZE; there are also `ncap` and `dps`), or one of
 * the states `attached`, `allocated_blocks`, `consumed_bytes`, `unreadable_blocks` (those with a mark that
 * fails reads) and `misprotected_blocks` (those whose guard is wrong, or for types 1 and 2 whose reference
 * tag is not the LBA, unless their tags turn checking off).
 */
uint64_t emu_get_in(struct emu *emu, uint32_t nsid, const char *name);
bool emu_lookup_in(struct emu *emu, uint32_t nsid, const char *name, uint64_t *value);

/* Leaves `unflushed` and `allocated_blocks`, which describe the drive and not its past. */
void emu_reset_counters(struct emu *emu);

/* Undoes every change that neither Flush nor Force Unit Access has made durable. Open zones close. */
void emu_power_cut(struct emu *emu);

#endif
