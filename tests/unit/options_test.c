/* The library checks its options itself, whoever calls it. */
#include "support.h"

#undef COUNT_OF
#undef PRINTF_LIKE
#include "cli/options.h"
#include "cli/text.h"
#include "cli/verbs.h"

#include <getopt.h>

static void what_the_command_refuses_the_library_refuses(void **state)
{
    static char *const options[] = {
        "--packed",
        "--parent=p",
        "--delta",
        "--rsh=r",
        "--remote-nsclone=n",
        "--timeout=5",
        "--allow=a",
        "--live",
        "--max-pause=5",
        "--throttle",
        "--unshared",
        "--freeze-limit=5",
        "--on-pause=c",
        "--on-resume=c",
        "--final",
        "--full-every=5",
        "--keep-last=5",
        "--keep-daily=5",
        "--keep-weekly=5",
        "--keep-monthly=5",
        "--keep-hourly=5",
        "--keep-yearly=5",
        "--keep-within=5d",
        "--merge",
        "--adopt",
        "--track",
        "--reread-every=5d",
        "--check-every=0",
        "--stop",
        "--at=2026-03-02",
        "--metrics=m",
        "--existing",
        "--recipient=r",
        "--recipients-file=f",
        "--passphrase-file=f",
        "--rescue",
        "--salvage",
        "--create",
        "--size=1G",
        "--capacity=1G",
        "--lba-format=1",
        "--drop-metadata",
        "--holes=keep",
        "--allow-block-size",
        "--verify",
        "--dry-run",
        "--extents",
        "--unreadable",
        "--map=full",
    };
    int refusals = 0;

    (void)state;
    for (size_t v = 0; command_verbs[v] != NULL; v++) {
        for (size_t i = 0; i < COUNT_OF(options); i++) {
            struct invocation invocation = {.options = NSCLONE_OPTIONS_INIT};
            char *arguments[] = {"nsclone", (char *)command_verbs[v]->name, options[i], NULL};
            struct nsclone_report *report = NULL;

            context("%s %s", command_verbs[v]->name, options[i]);
            optind = 1;
            parse_arguments(3, arguments, &invocation);
            expect(strstr(invocation.usage_error, "is not an option") == NULL);
            if (strstr(invocation.usage_error, "does not apply") == NULL)
                continue;
            invocation.operands[0] = "first";
            invocation.operands[1] = "second";
            expect(command_verbs[v]->run(&invocation, &report) == NSCLONE_USAGE);
            expect(strstr(nsclone_report_error(report), "--") != NULL);
            nsclone_report_free(report);
            refusals++;
        }
    }
    expect(refusals > 250);
}

static void a_dry_run_never_writes(void **state)
{
    struct nsclone_report *report = NULL;
    size_t bytes = 0;

    (void)state;
    write_file("disk", "data", 4);
    write_file("precious", "precious", 8);
    snapshot("disk", "image", NULL, NSCLONE_OK);
    expect(nsclone_flatten("image", "precious", OPTIONS(.flags = NSCLONE_DRY_RUN | NSCLONE_FORCE), &report) ==
           NSCLONE_USAGE);
    nsclone_report_free(report);
    free(read_file("precious", &bytes));
    expect(bytes == 8);
}

static enum nsclone_status probe_with(const struct nsclone_options *options)
{
    struct nsclone_report *report = NULL;
    const enum nsclone_status status = nsclone_probe("disk", options, &report);

    nsclone_report_free(report);
    return status;
}

static void the_size_of_the_struct_decides_what_is_read(void **state)
{
    struct {
        struct nsclone_options known;
        uint64_t newer;
    } longer = {.known = {.size = sizeof longer}};

    (void)state;
    write_file("disk", "data", 4);
    expect(probe_with(&longer.known) == NSCLONE_OK);
    longer.newer = 1;
    expect(probe_with(&longer.known) == NSCLONE_USAGE);

    expect(probe_with(&(struct nsclone_options){.size = offsetof(struct nsclone_options, level),
                                                .level = 99}) == NSCLONE_OK);
    expect(probe_with(&(struct nsclone_options){.size = 0}) == NSCLONE_USAGE);
    expect(probe_with(&(struct nsclone_options){.size = SIZE_MAX - 7}) == NSCLONE_USAGE);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(what_the_command_refuses_the_library_refuses),
        cmocka_unit_test(a_dry_run_never_writes),
        cmocka_unit_test(the_size_of_the_struct_decides_what_is_read),
    };

    return run_cases(tests, COUNT_OF(tests), NULL, argc, argv);
}
