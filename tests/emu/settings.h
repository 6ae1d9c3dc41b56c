/*
 * What a test can choose about a drive. Each field is set by the key of the same name.
 *
 * Numbers are decimal or 0x hexadecimal, with an optional K, M, G, T or P (powers of 1024). They count plain
 * blocks unless said otherwise, and 0 means "not reported": the model does the 0's based encoding.
 */
#ifndef EMU_SETTINGS_H
#define EMU_SETTINGS_H

#include <stdbool.h>
#include <stdint.h>

enum write_zeroes {
    WRITE_ZEROES_OFF,
    WRITE_ZEROES_ON,
    WRITE_ZEROES_REFUSED, /* advertised, but answered with Invalid Opcode */
};

enum dsm {
    DSM_NONE,
    DSM_HONOURED,
    DSM_IGNORED, /* succeeds and does nothing */
    DSM_RAGGED,  /* frees only whole aligned units: of NPDGL, else NPDG, else TLBAAG */
};

/* What Reservation Report shows. This host and another are registered, and nothing is enforced. */
enum reservation_state {
    RESERVATION_UNSUPPORTED,
    RESERVATION_NONE,
    RESERVATION_OURS,        /* Write Exclusive */
    RESERVATION_THEIRS,      /* the same, held by the other host */
    RESERVATION_REGISTRANTS, /* Write Exclusive, Registrants Only, held by this host */
};

enum deallocated {
    DEALLOCATED_ZEROS,
    DEALLOCATED_FF,
    DEALLOCATED_UNREPORTED, /* junk that depends on the address and is never zero */
};

enum map_fault {
    MAP_FAULT_NONE,
    MAP_FAULT_ERROR,          /* Internal Error */
    MAP_FAULT_DISORDER,       /* the first two descriptors are swapped */
    MAP_FAULT_OVERLAP,        /* the second descriptor starts inside the first */
    MAP_FAULT_PAST_END,       /* the last descriptor passes the end of the namespace */
    MAP_FAULT_NO_PROGRESS,    /* always the namespace's first extent, if any, and "more remain" */
    MAP_FAULT_TOO_MANY,       /* counts one descriptor more than the buffer holds */
    MAP_FAULT_BAD_CMPC,       /* a reserved completion condition */
    MAP_FAULT_BAD_STATUS,     /* the first descriptor has the status of another action type */
    MAP_FAULT_EMPTY,          /* no descriptors and "complete": well formed, but a lie */
    MAP_FAULT_EARLY_COMPLETE, /* half of the descriptors and "complete": well formed, but a lie */
    MAP_FAULT_UNTOUCHED,      /* success without writing to the buffer; zeros over NVMe/TCP */
};

enum cns16 {
    CNS16_PRESENT,
    CNS16_MISSING,
    CNS16_REFUSED, /* advertised, but answered with Invalid Field */
};

enum streams {
    STREAMS_NONE,
    STREAMS_OFF, /* supported, and a host could enable it */
    STREAMS_ON,
};

/* Command Set Identifiers. */
enum csi {
    CSI_NVM,
    CSI_KV,
    CSI_ZONED,
};

enum {
    MOST_NAMESPACES = 16,
    MOST_FORMATS = 64,
    MOST_KV_FORMATS = 16,
    FAIL_NO_OPCODE = 0x100,
    FAIL_ANY_OPCODE = 0x101,
    MODEL_CHARS = 40,
    SERIAL_CHARS = 20,
};

/*
 * An LBA format. The key lbafN gives format N whole: its block size, then any of the other fields, with
 * colons between. A format that is skipped, or has the block size 0, is a gap in the list (LBADS 0).
 *
 *     lbaf0=512,lbaf1=4096:rp=1,lbaf20=4096:metadata_size=16:guard=64:tlbaag=4:unique
 *
 * Without any such key there is one format, made of the namespace settings marked (F). With one, those
 * settings follow the namespace's format, whatever they are set to.
 */
struct format_settings {
    uint64_t block_size;           /* bytes */
    uint64_t metadata_size;        /* bytes a block */
    uint64_t guard;                /* bits in the protection information's CRC: 16, 32 or 64 */
    uint64_t sts;                  /* bits in its storage tag; raised to 16 for a guard of 32 */
    uint64_t tlbaag;               /* shown for NSID FFFFFFFFh only if all the common formats agree */
    uint64_t zone_blocks;          /* the format can also make a zoned namespace, with zones of this size */
    uint64_t zone_capacity;        /* writable blocks in each; 0 is all */
    uint64_t rp;                   /* relative performance: 0 is best, 3 worst */
    uint64_t size_granularity;     /* bytes; giving either to any format makes the list one entry a format */
    uint64_t capacity_granularity; /* bytes; 0 in either takes the controller's */
    uint64_t unique;               /* it and all later count in NULBAF; NSID FFFFFFFFh hides them */
    uint64_t mc;                   /* as the controller's, for such a format */
    uint64_t dpc;                  /* likewise */
};

/* Flags and choices are uint64_t like the rest, so that one table can set and get them all. */
struct controller_settings {
    uint64_t mdts;         /* most bytes a transfer: a power of two, from 8K */
    uint64_t wzsl;         /* most bytes a Write Zeroes: a power of two, from 8K */
    uint64_t dmrl;         /* most ranges a Dataset Management command */
    uint64_t dmrsl;        /* most blocks in one of those ranges */
    uint64_t dmsl;         /* most blocks in all of them */
    uint64_t write_zeroes; /* off, on, refused */
    uint64_t dsm;          /* none, honoured, ignored, ragged */
    uint64_t ralbas;       /* Get LBA Status reports allocated blocks (action type 02h) */
    uint64_t map_page;     /* most descriptors a reply */
    uint64_t map_cmpc0;    /* replies never say whether they are complete */
    uint64_t map_split;    /* a descriptor for each unit, adjacent or not */
    uint64_t no_cns05;     /* no NVM command set Identify Namespace */
    uint64_t no_cns06;     /* no NVM command set Identify Controller */
    uint64_t version;      /* as in Identify; by default 2.1, or 1.3 with no_cns06. Below 2.0, CNS 05h and
                              later come only with a second command set */
    uint64_t multipath;    /* namespaces are shared, so Linux puts a multipath head over them */

    uint64_t static_controllers;     /* over fabrics, as opposed to one for each host that connects */
    uint64_t reservation;            /* unsupported, none, ours, theirs, registrants */
    uint64_t reservation_generation; /* GEN */

    uint64_t write_uncorrectable; /* the command is supported */
    uint64_t glss;                /* Get LBA Status reports failing blocks (action types 10h and 11h) */

    /* Namespace management. A namespace that the host makes takes its hints from the namespace settings. */
    uint64_t management;           /* Create, Delete, Attach, Detach, and a Format NVM that does nothing */
    uint64_t empty;                /* starts without namespace 1 */
    uint64_t nn;                   /* most namespaces: 1 to 16, by default 16 */
    uint64_t total_capacity;       /* TNVMCAP in bytes, by default 1T; metadata takes none of it */
    uint64_t thin;                 /* Create accepts NCAP below NSZE */
    uint64_t size_granularity;     /* bytes */
    uint64_t capacity_granularity; /* bytes; NCAP uses up a multiple of it, or all that is left */
    uint64_t grant_rounded;        /* Create rounds NSZE and NCAP up to the granularities, where that fits */
    uint64_t refuse_full;          /* Create refuses an NCAP of all the unallocated capacity */

    /* CNS 08h to 0Ah come with management, a list of formats or a second command set; 16h with management. */
    uint64_t no_cns08; /* no command set independent Identify Namespace */
    uint64_t no_cns09; /* no Identify Namespace for a format */
    uint64_t no_cns0a; /* no command set specific Identify Namespace for a format */
    uint64_t no_cns16; /* no Namespace Granularity List: 1, or refused */

    uint64_t lbafee; /* the host allows formats past 16, wide guards and storage tags; on, as Linux sets it */
    uint64_t mc;     /* metadata may be extended (bit 0) or separate (bit 1); by default both */
    uint64_t dpc;    /* protection types 1 to 3 (bits 0 to 2), first (3), last (4); by default all */

    uint64_t nvm_set;           /* the NVM Set of every namespace; the sets below it exist and are empty */
    uint64_t set_optimal_write; /* that set's Optimal Write Size, in bytes */

    /* By default 2. Format N takes 1000 * (N + 1) keys of 16 bytes, with values of 4K << N. */
    uint64_t kv_formats;

    uint64_t listed_formats; /* no key: one more than the highest N of lbafN */
    struct format_settings formats[MOST_FORMATS];
    char model[MODEL_CHARS + 1];
    char serial[SERIAL_CHARS + 1]; /* namespace identifiers derive from it; unique by default */
};

struct namespace_settings {
    uint64_t blocks;       /* NSZE; the key `size` gives it in bytes instead */
    uint64_t capacity;     /* NCAP, past which writes fail; 0 is all the blocks */
    uint64_t block_size;   /* (F) bytes */
    uint64_t tlbaag;       /* (F) the unit in which allocation is reported; single blocks if 0 */
    uint64_t npwg;         /* preferred write granularity */
    uint64_t npwa;         /* preferred write alignment */
    uint64_t nows;         /* optimal write size */
    uint64_t npdg;         /* preferred deallocate granularity */
    uint64_t npda;         /* preferred deallocate alignment */
    uint64_t npdgl;        /* npdg in 32 bits, which wins over it */
    uint64_t npdal;        /* npda in 32 bits, which wins over it */
    uint64_t nprg;         /* preferred read granularity */
    uint64_t npra;         /* preferred read alignment */
    uint64_t nors;         /* optimal read size */
    uint64_t noiob;        /* optimal I/O boundary */
    uint64_t nabsn;        /* atomic boundary size */
    uint64_t nabo;         /* atomic boundary offset */
    uint64_t deac;         /* Write Zeroes can deallocate; it does so only if that reads as zeros */
    uint64_t deallocated;  /* zeros, ff, unreported */
    uint64_t no_dlfeat;    /* Identify does not say what deallocated blocks read as */
    uint64_t dulbe;        /* reading a deallocated block is an error */
    uint64_t nuse_is_ncap; /* NUSE says nothing about allocation */
    uint64_t bogus_ids;    /* Identify Namespace shows the same NGUID and EUI64 on every drive */
    uint64_t no_thinp;     /* THINP is clear unless NCAP is below NSZE; Create sets it where `thin` is off */
    uint64_t unshared;     /* private even with `multipath` */

    uint64_t csi;              /* nvm, kv (Identify only), zoned; without lbafN, zone_blocks implies zoned */
    uint64_t format;           /* the index of its LBA format, or of its Key Value format */
    uint64_t metadata_size;    /* (F) bytes a block */
    uint64_t extended;         /* metadata travels behind each block, not in a buffer of its own */
    uint64_t protection;       /* the type of protection information, 1 to 3; 0 is none */
    uint64_t protection_first; /* it opens the metadata instead of ending it */
    uint64_t guard;            /* (F) bits in its CRC: 16, 32 or 64 */
    uint64_t sts;              /* (F) bits in its storage tag */

    uint64_t zone_blocks;       /* (F) must divide `blocks`; Linux wants a power of two */
    uint64_t zone_capacity;     /* (F) writable blocks a zone; 0 is all */
    uint64_t max_open;          /* most open zones; 0 is max_active */
    uint64_t max_active;        /* most open and closed zones; 0 is no limit */
    uint64_t read_across_zones; /* a read may span zones */
    uint64_t auto_close;        /* at max_open, an implicitly opened zone is closed to make room */

    uint64_t streams; /* the Streams directive: none, off, on */
    uint64_t sws;     /* stream write size */
    uint64_t sgs;     /* stream granularity, in units of sws */

    /*
     * Contents that are worked out, not stored, so that any amount costs nothing. The namespace is then write
     * protected, and cannot have metadata or zones. Extent N starts at N times pattern_every.
     */
    uint64_t pattern_every;
    uint64_t pattern_blocks; /* the length of each extent: 1 to pattern_every */
    uint64_t pattern_count;  /* how many; 0 is as many as fit */
    uint64_t pattern_noise;  /* the data will not compress; otherwise each block repeats 8 bytes of its own */
};

struct fault_settings {
    uint64_t map_fault;       /* as enum map_fault, in lower case; spoils every reply once it has begun */
    uint64_t map_fault_after; /* good replies first */
    uint64_t fail_opcode;     /* the I/O command to fail: a number, none or any */
    uint64_t fail_after;      /* good commands first */
    uint64_t fail_count;      /* how many fail; 0 is all the rest */
    uint64_t fail_status;     /* by default Internal Error with Do Not Retry */

    /* The same four for admin commands. */
    uint64_t admin_fault_opcode;
    uint64_t admin_fault_after;
    uint64_t admin_fault_count;
    uint64_t admin_fault_status;
    uint64_t admin_fault_late; /* the command takes effect, and fails all the same */
};

struct settings {
    struct controller_settings controller;
    struct namespace_settings ns;
    struct fault_settings faults;
};

/* Applies "key=value,key=value". On false, `settings` is half changed and must be dropped. */
bool settings_parse(struct settings *settings, const char *text);

/* Also knows `size`, and `ncap` and `dps` as Identify reports them. */
bool settings_lookup(const struct settings *settings, const char *name, uint64_t *value);

/* The format that the settings marked (F) amount to. */
struct format_settings settings_own_format(const struct namespace_settings *ns);

/* The reverse. Zones are taken only by a zoned namespace. */
void settings_adopt_format(struct namespace_settings *ns, const struct format_settings *format);

/* The size of the protection information that goes with a guard. */
uint64_t settings_protection_bytes(uint64_t guard);

/* Whether such a namespace can exist in the model. */
bool settings_allow_namespace(const struct namespace_settings *ns);

/* Fills `settings` from "personality,key=value,key=value". */
bool settings_from_personality(struct settings *settings, const char *text);

#endif
