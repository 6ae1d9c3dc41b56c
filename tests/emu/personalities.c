/* The ways in which drives differ, each as a change to one well-behaved drive of 64 MiB. */
#include "emu.h"

#include "settings.h"
#include "util.h"

#include <stdatomic.h>
#include <string.h>

struct personality {
    const char *name;
    const char *changes;
};

static const char well_behaved[] = "size=64M,block_size=512,mdts=1M,ralbas,tlbaag=8,write_zeroes=on,deac,"
                                   "dsm=honoured,deallocated=zeros,model=nsclone model controller,"
                                   "fail_opcode=none,fail_status=0x4006,admin_fault_opcode=none,"
                                   "admin_fault_status=0x4006,nn=16,total_capacity=1T,lbafee,mc=3,dpc=0x1f,"
                                   "guard=16,kv_formats=2";

static const struct personality personalities[] = {
    {"plain", ""},
    {"4k", "block_size=4096,size=64M,tlbaag=4"},

    /* Hints and limits. */
    {"odd", "tlbaag=24,npwg=12,npwa=12,npdg=24,npda=24,nows=48,noiob=240"},
    {"noiob", "noiob=256"},
    {"big-npwg", "npwg=256,npwa=1"},
    {"atomic", "nabsn=128,nabo=16,npwg=8,npwa=8"},
    {"later-hints", "tlbaag=32,npwg=8,npwa=8,nows=64,npdgl=128,npdal=128,nprg=16,npra=16,nors=128"},
    {"contradictory", "mdts=32K,tlbaag=7,npwg=100,npwa=48,nows=9,npdg=5,npda=4096,nprg=1000,npra=3,nors=2,"
                      "noiob=40,nabsn=33,nabo=50"},
    {"small-limits", "mdts=16K,wzsl=64K,dmrl=3,dmrsl=512,dmsl=1024"},

    /* Maps. */
    {"no-map", "ralbas=0,tlbaag=0"},
    {"old", "ralbas=0,tlbaag=0,no_cns05,no_cns06"},
    {"tlbaag0", "tlbaag=0"},
    {"cmpc0", "map_cmpc0,map_page=5"},
    {"split-map", "map_split,map_page=61"},
    {"dulbe", "dulbe,tlbaag=32"},
    {"bogus", "nuse_is_ncap,bogus_ids"},

    /* Zeroing. Where Dataset Management is the oddity, Write Zeroes is missing so that a host meets it. */
    {"dsm-ignored", "dsm=ignored,write_zeroes=off"},
    {"ragged", "dsm=ragged,write_zeroes=off,npdg=64,npda=64"},
    {"ff", "deallocated=ff,deac=0"},
    {"unreported", "deallocated=unreported,deac=0"},
    {"silent-zeros", "no_dlfeat,write_zeroes=off"},
    {"no-deac", "deac=0"},
    {"no-write-zeroes", "write_zeroes=off,mdts=128K"},
    {"refused-write-zeroes", "write_zeroes=refused"},
    {"bare", "ralbas=0,tlbaag=0,write_zeroes=off,dsm=none,nuse_is_ncap"},
};

const char *emu_personality(size_t index)
{
    return index < COUNT_OF(personalities) ? personalities[index].name : NULL;
}

bool settings_from_personality(struct settings *settings, const char *text)
{
    static atomic_uint drives_made;
    size_t name_length = strcspn(text, ",");
    const char *changes = "";

    for (size_t i = 0; i < COUNT_OF(personalities); i++) {
        const char *name = personalities[i].name;

        if (strlen(name) == name_length && strncmp(name, text, name_length) == 0) {
            changes = personalities[i].changes;
            text += name_length;
            break;
        }
    }

    *settings = (struct settings){0};
    snprintf(settings->controller.serial, sizeof(settings->controller.serial), "EMU%05u", ++drives_made);
    return settings_parse(settings, well_behaved) && settings_parse(settings, changes) &&
           settings_parse(settings, text);
}
