/* Byte offsets and bits in the replies to Identify, under the specification's mnemonics. Fields are read by
 * offset because libnvme's structs lack the newer ones. A "0's based" field holds its value minus one. */
#pragma once

/* Identify Controller */
enum {
    SERIAL = 4,
    SERIAL_BYTES = 20,
    MODEL = 24,
    MODEL_BYTES = 40,
    CMIC = 76, /* controller multi-path I/O and namespace sharing capabilities */
    CMIC_MANY_CONTROLLERS = 1 << 1,
    MDTS = 77,    /* maximum data transfer size, as a power of two of pages */
    CNTLID = 78,  /* controller ID */
    VERSION = 80, /* of the specification */
    VERSION_1_1 = 0x10100,
    VERSION_1_3 = 0x10300,
    VERSION_2_0 = 0x20000,
    CTRATT = 96, /* controller attributes */
    CTRATT_NVM_SETS = 1 << 2,
    CTRATT_GRANULARITIES = 1 << 7,
    CTRATT_EXTENDED_FORMATS = 1 << 15,
    OACS = 256, /* optional admin command support */
    OACS_MANAGEMENT = 1 << 3,
    OACS_DIRECTIVES = 1 << 5,
    OACS_SUSPECT_BLOCKS = 1 << 9,
    TNVMCAP = 280, /* total NVM capacity, in bytes; 128 bits */
    UNVMCAP = 296, /* unallocated NVM capacity, likewise */
    ONCS = 520,    /* optional NVM command support */
    ONCS_WRITE_UNCORRECTABLE = 1 << 1,
    ONCS_DATASET_MANAGEMENT = 1 << 2,
    ONCS_WRITE_ZEROES = 1 << 3,
    ONCS_RESERVATIONS = 1 << 5,
    FCATT = 1802, /* fabrics controller attributes */
    FCATT_STATIC_CONTROLLERS = 1 << 0,
};

/* Identify Controller for the NVM command set */
enum {
    WZSL = 1,             /* Write Zeroes size limit, as a power of two of pages */
    WUSL = 2,             /* Write Uncorrectable size limit, likewise */
    DMRL = 3,             /* Dataset Management ranges limit: ranges in a command */
    DMRSL = 4,            /* Dataset Management range size limit: blocks in a range */
    DMSL = 8,             /* Dataset Management size limit: blocks in a command */
    AOCS = 18,            /* admin optional command support */
    AOCS_RALBAS = 1 << 0, /* reporting allocated LBAs is supported, by Get LBA Status */
};

/* Identify Namespace. Sizes are in blocks. */
enum {
    NSZE = 0,    /* namespace size */
    NCAP = 8,    /* namespace capacity: how much may be allocated */
    NUSE = 16,   /* namespace utilization: how much is allocated */
    NSFEAT = 24, /* namespace features */
    NSFEAT_THIN = 1 << 0,
    NSFEAT_ATOMICS = 1 << 1,
    NSFEAT_UNWRITTEN_ERRORS = 1 << 2,
    NSFEAT_HINTS = 1 << 4,
    NSFEAT_LARGE_HINTS = 1 << 5,
    NSFEAT_READ_HINTS = 1 << 7,
    NLBAF = 25, /* number of LBA formats, 0's based */
    FLBAS = 26, /* formatted LBA size: the index of the format in use */
    FLBAS_EXTENDED = 1 << 4,
    MC = 27, /* metadata capabilities: how metadata can be transferred */
    MC_EXTENDED = 1 << 0,
    MC_SEPARATE = 1 << 1,
    DPC = 28, /* data protection capabilities: a bit for each type, and for each place in the metadata */
    DPC_TYPES = 7,
    DPC_FIRST = 1 << 3,
    DPC_LAST = 1 << 4,
    DPS = 29,  /* data protection settings: the type and the place in use */
    NMIC = 30, /* namespace multi-path I/O and sharing capabilities */
    NMIC_SHARED = 1 << 0,
    DLFEAT = 33, /* deallocate logical block features: what deallocated blocks read as */
    DLFEAT_READS = 7,
    DLFEAT_WRITE_ZEROES_DEALLOCATES = 1 << 3,
    DLFEAT_GUARD_IS_CRC = 1 << 4,
    NABSN = 40,     /* namespace atomic boundary size (normal), 0's based; 0 for no boundaries */
    NABO = 42,      /* namespace atomic boundary offset */
    NOIOB = 46,     /* namespace optimal I/O boundary */
    NPWG = 64,      /* namespace preferred write granularity, 0's based */
    NPWA = 66,      /* namespace preferred write alignment, 0's based */
    NPDG = 68,      /* namespace preferred deallocate granularity, 0's based */
    NPDA = 70,      /* namespace preferred deallocate alignment, 0's based */
    NOWS = 72,      /* namespace optimal write size, 0's based */
    NULBAF = 82,    /* number of unique LBA formats: further ones, each with its own capabilities */
    NVMSETID = 100, /* the NVM Set that holds the namespace */
    LBA_FORMATS = 128,
    LBSTM = 384, /* logical block storage tag mask: the tag bits that are checked; here only when creating */
};

/* Identify Namespace for the NVM command set. Sizes are in blocks. */
enum {
    EXTENDED_LBA_FORMATS = 12,
    NPDGL = 268,  /* large NPDG: 32 bits, and not 0's based */
    NPRG = 272,   /* namespace preferred read granularity, 0's based */
    NPRA = 276,   /* namespace preferred read alignment, 0's based */
    NORS = 280,   /* namespace optimal read size, 0's based */
    NPDAL = 284,  /* large NPDA: 32 bits, and not 0's based */
    TLBAAG = 292, /* tracked LBA allocation granularity: the unit in which allocation is reported */
};

/* Identify Namespace for the zoned command set */
enum {
    MAR = 4,             /* maximum active resources (zones), 0's based; all ones for no limit */
    MOR = 8,             /* maximum open resources, likewise */
    ZONE_FORMATS = 2816, /* each starts with its zone size in blocks */
    ZONE_FORMAT_BYTES = 16,
};
