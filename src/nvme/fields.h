/* Offsets and bits in the replies to Identify. They are read by offset because libnvme's structs lack the
 * newer ones. */
#pragma once

/* Identify Controller */
enum {
    SERIAL = 4,
    SERIAL_BYTES = 20,
    MODEL = 24,
    MODEL_BYTES = 40,
    MDTS = 77, /* the largest transfer, as a power of two of pages */
    CNTLID = 78,
    VERSION = 80,
    CTRATT = 96, /* attributes */
    CTRATT_NVM_SETS = 1 << 2,
    CTRATT_GRANULARITIES = 1 << 7,
    CTRATT_EXTENDED_FORMATS = 1 << 15,
    OACS = 256, /* optional admin commands */
    OACS_MANAGEMENT = 1 << 3,
    OACS_DIRECTIVES = 1 << 5,
    OACS_SUSPECT_BLOCKS = 1 << 9,
    TNVMCAP = 280, /* total and unallocated capacity, in bytes, in 128 bits */
    UNVMCAP = 296,
    ONCS = 520, /* optional commands */
    ONCS_WRITE_UNCORRECTABLE = 1 << 1,
    ONCS_DATASET_MANAGEMENT = 1 << 2,
    ONCS_WRITE_ZEROES = 1 << 3,
};

/* Identify Controller for the NVM command set */
enum {
    WZSL = 1,  /* the largest Write Zeroes, as a power of two of pages */
    WUSL = 2,  /* the same for Write Uncorrectable */
    DMRL = 3,  /* Dataset Management: ranges a command, */
    DMRSL = 4, /* blocks a range, */
    DMSL = 8,  /* and blocks a command */
    AOCS = 18,
    AOCS_RALBAS = 1 << 0,
};

/* Identify Namespace */
enum {
    NSZE = 0, /* size, capacity and use, in blocks */
    NCAP = 8,
    NUSE = 16,
    NSFEAT = 24,
    NSFEAT_THIN = 1 << 0,
    NSFEAT_ATOMICS = 1 << 1,
    NSFEAT_UNWRITTEN_ERRORS = 1 << 2,
    NSFEAT_HINTS = 1 << 4,
    NSFEAT_LARGE_HINTS = 1 << 5,
    NSFEAT_READ_HINTS = 1 << 7,
    NLBAF = 25, /* the number of LBA formats, 0's based */
    FLBAS = 26, /* the format in use */
    FLBAS_EXTENDED = 1 << 4,
    MC = 27, /* how metadata can be transferred */
    MC_EXTENDED = 1 << 0,
    MC_SEPARATE = 1 << 1,
    DPC = 28, /* which protection it can have: a bit for each type, then these */
    DPC_TYPES = 7,
    DPC_FIRST = 1 << 3,
    DPC_LAST = 1 << 4,
    DPS = 29, /* protection settings */
    NMIC = 30,
    NMIC_SHARED = 1 << 0,
    DLFEAT = 33, /* what deallocated blocks read as */
    DLFEAT_READS = 7,
    DLFEAT_WRITE_ZEROES_DEALLOCATES = 1 << 3,
    DLFEAT_GUARD_IS_CRC = 1 << 4,
    NABSN = 40, /* atomic boundary: size and offset */
    NABO = 42,
    NOIOB = 46, /* optimal I/O boundary */
    NPWG = 64,  /* preferred write granularity and alignment */
    NPWA = 66,
    NPDG = 68, /* the same for deallocation */
    NPDA = 70,
    NOWS = 72,   /* optimal write size */
    NULBAF = 82, /* further formats, with capabilities of their own */
    NVMSETID = 100,
    LBA_FORMATS = 128,
    LBSTM = 384, /* only when creating one: the bits of a storage tag that are checked */
};

/* Identify Namespace for the NVM command set */
enum {
    EXTENDED_LBA_FORMATS = 12,
    NPDGL = 268, /* NPDG in 32 bits */
    NPRG = 272,  /* preferred read granularity and alignment, optimal read size */
    NPRA = 276,
    NORS = 280,
    NPDAL = 284,
    TLBAAG = 292, /* the unit in which allocation is tracked */
};

/* Identify Namespace for the zoned command set */
enum {
    MAR = 4,             /* the most active zones, 0's based */
    MOR = 8,             /* the same for open ones */
    ZONE_FORMATS = 2816, /* each starts with its zone size in blocks */
    ZONE_FORMAT_BYTES = 16,
};

enum {
    VERSION_1_1 = 0x10100,
    VERSION_1_3 = 0x10300,
    VERSION_2_0 = 0x20000,
};
