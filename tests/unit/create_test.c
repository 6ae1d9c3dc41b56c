/* restore --create, against the model controller. */
#include "support.h"

#define CREATE(...) OPTIONS(.flags = NSCLONE_CREATE, __VA_ARGS__)

static struct drive *source;
static struct drive *target;

static void begin(const char *source_settings, const char *target_settings)
{
    context("%s onto %s", source_settings, target_settings);
    if (source != NULL) {
        drive_free(source);
        drive_free(target);
    }
    source = drive_with("plain,size=12M,%s", source_settings);
    target = drive_with("plain,management,%s", target_settings);
    emu_fill(source->emu, 3);
    snapshot(source->name, "image", FORCED, NSCLONE_OK);
}

static void expect_made(uint64_t format, uint64_t size, uint64_t capacity)
{
    const uint32_t nsid = (uint32_t)number("nsid");
    const uint64_t block = emu_get_in(target->emu, nsid, "block_size");

    assert_int_equal(emu_get_in(target->emu, nsid, "format"), format);
    assert_int_equal(emu_get_in(target->emu, nsid, "blocks") * block, size);
    assert_int_equal(emu_get_in(target->emu, nsid, "ncap") * block, capacity);
    assert_int_equal(number("namespace_size_bytes"), size);
    assert_int_equal(number("namespace_capacity_bytes"), capacity);
    emu_power_cut(target->emu);
    expect_copy_in(source, target, nsid);
}

static void sizes_follow_the_granularity_and_the_capacity(void **state)
{
    static const struct {
        const char *source;
        const char *target;
        uint64_t size;
        uint64_t capacity;
    } cases[] = {
        {"tlbaag=8", "empty", 12 * MIB, 12 * MIB},
        {"tlbaag=8", "empty,size_granularity=8G,capacity_granularity=8G", 8 * GIB, 8 * GIB},
        {"tlbaag=8", "empty,thin,size_granularity=5M,capacity_granularity=2M", 20 * MIB, 20 * MIB},
        {"tlbaag=8", "empty,size_granularity=8G,total_capacity=1G", 12 * MIB, 12 * MIB},
        {"tlbaag=8", "empty,size_granularity=16M,total_capacity=16M,refuse_full", 12 * MIB, 12 * MIB},
        {"tlbaag=8", "empty,size_granularity=16M,no_cns08,no_cns09,no_cns0a,no_cns16", 12 * MIB, 12 * MIB},
        {"tlbaag=8", "empty,size_granularity=16M,no_cns16=refused,grant_rounded", 16 * MIB, 16 * MIB},
        {"tlbaag=8", "empty,lbaf0=4096:size_granularity=1G,lbaf1=512:size_granularity=7M", 14 * MIB,
         14 * MIB},
        {"capacity=14000", "empty,thin,size_granularity=16M,capacity_granularity=1M", 16 * MIB, 7 * MIB},
        {"capacity=14000", "empty,size_granularity=16M,capacity_granularity=1M", 16 * MIB, 16 * MIB},
        {"capacity=14000", "empty,thin,size_granularity=1M,capacity_granularity=8G", 8 * GIB, 8 * GIB},
        {"capacity=14000", "empty,thin,deallocated=ff,deac=0", 12 * MIB, 12 * MIB},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        begin(cases[i].source, cases[i].target);
        restore("image", target->controller, CREATE(), NSCLONE_OK);
        expect_made(strstr(cases[i].target, "lbaf1") != NULL, cases[i].size, cases[i].capacity);
        expect_counter(target, "namespaces", 1);
    }
}

static void the_closest_format_is_chosen(void **state)
{
    static const struct {
        const char *source;
        const char *target;
        uint64_t format;
    } cases[] = {
        {"tlbaag=16", "lbaf0=512:tlbaag=64,lbaf1=512:tlbaag=4,lbaf2=512:tlbaag=16:rp=3,lbaf3=4096:tlbaag=2",
         2},
        {"tlbaag=16", "lbaf0=512:tlbaag=64,lbaf1=512:tlbaag=4,lbaf2=512:tlbaag=8,lbaf3=512:tlbaag=12", 2},
        {"tlbaag=16", "lbaf0=512:rp=2,lbaf2=512:rp=1,lbaf3=512:metadata_size=8", 2},
        {"block_size=4096", "lbaf0=512,lbaf37=4096:unique", 37},
        {"metadata_size=16,protection=1,guard=64,block_size=4096",
         "lbaf0=512,lbaf1=4096:metadata_size=16,lbaf2=4096:metadata_size=16:guard=64", 2},
        {"metadata_size=8,extended,protection=3", "mc=2,lbaf0=512,lbaf1=512:metadata_size=8", 1},
        {"zone_blocks=2048", "lbaf0=512:zone_blocks=1024,lbaf1=512:zone_blocks=2048", 1},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        char settings[256];

        snprintf(settings, sizeof settings, "empty,%s", cases[i].target);
        begin(cases[i].source, settings);
        restore("image", target->controller, OPTIONS(.flags = NSCLONE_CREATE | NSCLONE_VERIFY), NSCLONE_OK);
        expect_made(cases[i].format, 12 * MIB, 12 * MIB);
        expect(emu_get_in(target->emu, 1, "dps") == drive_get(source, "dps"));
        expect(emu_get_in(target->emu, 1, "csi") == drive_get(source, "csi"));
        if (drive_get(source, "metadata_size") != 0)
            expect_metadata(source, target, 1);
    }
}

static void a_thin_namespace_gets_room_for_its_padding(void **state)
{
    (void)state;
    begin("capacity=400", "empty,thin,npwg=256,total_capacity=8M");
    emu_erase(source->emu, 1);
    for (uint64_t i = 0; i < 24; i++)
        emu_poke(source->emu, 1, i * 1024, 1, (const char[512]){"data"});
    snapshot(source->name, "image", FORCED, NSCLONE_OK);
    restore("image", target->controller, CREATE(), NSCLONE_OK);
    expect_made(0, 12 * MIB, 3 * MIB);
}

static void the_user_may_override_each_choice(void **state)
{
    (void)state;
    begin("tlbaag=8", "empty,thin,size_granularity=1G,lbaf0=512,lbaf1=512:rp=3,lbaf2=4096");
    restore("image", target->controller,
            OPTIONS(.flags = NSCLONE_CREATE | NSCLONE_LBA_FORMAT, .lba_format = 1, .size_bytes = 20 * MIB,
                    .capacity_bytes = 9 * MIB),
            NSCLONE_OK);
    expect_made(1, 20 * MIB, 9 * MIB);

    emu_reset_counters(target->emu);
    restore("image", target->controller, CREATE(.size_bytes = MIB), NSCLONE_REFUSED);
    restore("image", target->controller, CREATE(.capacity_bytes = 4096), NSCLONE_REFUSED);
    restore("image", target->controller, CREATE(.size_bytes = 20 * MIB, .capacity_bytes = GIB),
            NSCLONE_USAGE);
    restore("image", target->controller,
            OPTIONS(.flags = NSCLONE_CREATE | NSCLONE_LBA_FORMAT, .lba_format = 2), NSCLONE_REFUSED);
    expect_error("block size");
    restore("image", target->controller,
            OPTIONS(.flags = NSCLONE_CREATE | NSCLONE_LBA_FORMAT, .lba_format = 9), NSCLONE_REFUSED);
    expect_counter(target, "changes", 0);
}

static void refusals_and_dry_runs_change_nothing(void **state)
{
    (void)state;
    begin("block_size=4096", "empty,lbaf0=512,lbaf1=4096:metadata_size=8");
    restore("image", target->controller, CREATE(), NSCLONE_REFUSED);
    expect_error("format 1: 4096+8");
    expect_counter(target, "changes", 0);

    begin("tlbaag=8", "empty,total_capacity=8M");
    restore("image", target->controller, CREATE(), NSCLONE_REFUSED);
    expect_error("unallocated capacity");
    expect_counter(target, "changes", 0);

    begin("tlbaag=8", "empty,size_granularity=8G");
    restore("image", target->controller, OPTIONS(.flags = NSCLONE_CREATE | NSCLONE_DRY_RUN), NSCLONE_OK);
    expect(number("namespace_size_bytes") == 8 * GIB);
    probe(target->controller, NSCLONE_OK);
    expect(number("formats.0.size_granularity_bytes") == 8 * GIB &&
           number("unallocated_bytes") == 1024 * GIB);
    expect_counter(target, "changes", 0);
}

static bool until_attached(void *unused, const struct nsclone_progress *progress)
{
    (void)unused;
    (void)progress;
    return drive_get(target, "attaches") == 0;
}

static void a_failure_deletes_the_new_namespace_and_no_other(void **state)
{
    static const char *const faults[] = {"fail_opcode=1,fail_after=3", "fail_opcode=0",
                                         "admin_fault_opcode=0x15,admin_fault_count=1"};

    (void)state;
    for (size_t i = 0; i <= COUNT_OF(faults); i++) {
        begin("tlbaag=8", "size=12M");
        emu_fill(target->emu, 3);
        if (i < COUNT_OF(faults)) {
            assert_true(emu_set(target->emu, faults[i]));
            restore("image", target->controller, CREATE(), NSCLONE_FAILED);
        } else {
            restore("image", target->controller, CREATE(.progress = until_attached), NSCLONE_CANCELLED);
        }
        expect_error("was deleted");
        expect_counter(target, "namespaces", 1);
        expect_counter(target, "formats", 0);
        expect_copy(source, target);
    }

    /* Without an answer, no namespace is known to be ours. */
    begin("tlbaag=8", "size=12M,admin_fault_opcode=0x0d,admin_fault_late");
    restore("image", target->controller, CREATE(), NSCLONE_FAILED);
    expect_error("list-ns");
    expect_counter(target, "creates", 1);
    expect_counter(target, "deletes", 0);
}

static void a_migration_that_fails_keeps_its_namespace_and_can_be_resumed(void **state)
{
    char node[64];

    (void)state;
    begin("tlbaag=8", "empty,fail_opcode=1,fail_after=3");
    migrate(source->name, target->controller, CREATE(), NSCLONE_FAILED);
    snprintf(node, sizeof node, "%s", text("target"));
    expect_error(node);
    expect_error("delete-ns");
    expect_error("--delta --force");
    expect_counter(target, "namespaces", 1);

    assert_true(emu_set(target->emu, "fail_opcode=none"));
    migrate(source->name, node, OPTIONS(.flags = NSCLONE_DELTA | NSCLONE_FORCE), NSCLONE_OK);
    emu_power_cut(target->emu);
    expect_copy_in(source, target, 1);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sizes_follow_the_granularity_and_the_capacity),
        cmocka_unit_test(the_closest_format_is_chosen),
        cmocka_unit_test(a_thin_namespace_gets_room_for_its_padding),
        cmocka_unit_test(the_user_may_override_each_choice),
        cmocka_unit_test(refusals_and_dry_runs_change_nothing),
        cmocka_unit_test(a_failure_deletes_the_new_namespace_and_no_other),
        cmocka_unit_test(a_migration_that_fails_keeps_its_namespace_and_can_be_resumed),
    };

    return run_cases(tests, COUNT_OF(tests), NULL, argc, argv);
}
