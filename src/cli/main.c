/* The command: a client of the public header. Only the code in this folder prints or exits. */
#include "cli/console.h"
#include "cli/extents.h"
#include "cli/json.h"
#include "cli/options.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

/* If descriptor 2 stayed closed, a disk could be opened under that number, and get the messages. */
static bool occupy_standard_descriptors(void)
{
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++) {
        const bool is_closed = fcntl(fd, F_GETFD) < 0;

        if (is_closed && open("/dev/null", fd == STDIN_FILENO ? O_WRONLY : O_RDONLY) != fd)
            return false;
    }
    return true;
}

static bool is_open_as(const struct stat *status, int fd)
{
    struct stat open;

    return fstat(fd, &open) == 0 && open.st_dev == status->st_dev && open.st_ino == status->st_ino;
}

/* Whether `path` is "-", or a name such as /dev/stdout for the same file. */
static bool names_stdout(const char *path)
{
    struct stat named;

    if (strncmp(path, "/dev/", 5) != 0 && strncmp(path, "/proc/", 6) != 0)
        return strcmp(path, "-") == 0;
    return stat(path, &named) == 0 && !S_ISCHR(named.st_mode) && is_open_as(&named, STDOUT_FILENO);
}

static bool stderr_joins_stdout(void)
{
    struct stat output;

    return fstat(STDOUT_FILENO, &output) == 0 && (S_ISREG(output.st_mode) || S_ISFIFO(output.st_mode)) &&
           is_open_as(&output, STDERR_FILENO);
}

static bool list_extents(const struct invocation *invocation, struct nsclone_report *report)
{
    if (is_given(invocation, OPTION_JSON))
        return json_print_extents(report);
    if (is_given(invocation, OPTION_MAPFILE))
        return print_mapfile(report);
    return print_extents(report);
}

static enum nsclone_status show_success(const struct invocation *invocation, struct nsclone_report *report)
{
    const struct verb *verb = invocation->verb;
    const bool json = is_given(invocation, OPTION_JSON);
    const bool only_extents = (invocation->options.flags & NSCLONE_EXTENTS) != 0;

    if (verb->lists_extents || only_extents) {
        if (!list_extents(invocation, report)) {
            say_error("%s", nsclone_report_error(report));
            return NSCLONE_FAILED;
        }
    } else if (json) {
        json_print(report, NSCLONE_OK);
    }
    if (!json && !only_extents)
        verb->show(invocation, report);
    return NSCLONE_OK;
}

static enum nsclone_status run(struct invocation *invocation)
{
    struct nsclone_report *report = NULL;

    console_begin(invocation);

    enum nsclone_status status = invocation->verb->run(invocation, &report);

    console_end();
    if (status == NSCLONE_OK) {
        status = show_success(invocation, report);
    } else if (status == NSCLONE_PARTIAL && !is_given(invocation, OPTION_JSON)) {
        invocation->verb->show(invocation, report);
        say_error("%s", nsclone_report_error(report));
        say_lost(report);
    } else {
        say_error("%s", nsclone_report_error(report));
        json_print(report, status == NSCLONE_CANCELLED ? 128 + console_signal() : (int)status);
    }
    nsclone_report_free(report);
    return status;
}

static enum nsclone_status dispatch(int argc, char **argv)
{
    struct invocation invocation = {.options = NSCLONE_OPTIONS_INIT};

    if (argc == 2 && (strcmp(argv[1], "--version") == 0 || strcmp(argv[1], "-V") == 0)) {
        printf("nsclone %s\nbuilt with: %s\n", nsclone_version(),
               nsclone_features()[0] != '\0' ? nsclone_features() : "no optional part");
        return NSCLONE_OK;
    }

    const bool understood = parse_arguments(argc, argv, &invocation);

    if (understood && is_given(&invocation, OPTION_HELP)) {
        print_help(invocation.verb);
        return NSCLONE_OK;
    }

    /* After a usage error, there may be no verb or no operands. */
    const struct verb *verb = invocation.verb != NULL ? invocation.verb : &(struct verb){0};
    const bool piped =
        verb->writes_image && invocation.operands[1] != NULL && names_stdout(invocation.operands[1]);

    if (piped)
        invocation.operands[1] = "-";
    if (is_given(&invocation, OPTION_JSON))
        json_begin(piped || verb->talks_on_stdout ? stderr : stdout,
                   verb->lists_only_without_operand && invocation.operands[0] != NULL ? NULL
                                                                                      : verb->json_array);
    if (!understood)
        say_error("%s", invocation.usage_error);
    else if (piped && stderr_joins_stdout())
        say_error("messages would end up inside the image; send standard error elsewhere");
    else
        return run(&invocation);
    json_print(NULL, NSCLONE_USAGE);
    return NSCLONE_USAGE;
}

int main(int argc, char **argv)
{
    if (!occupy_standard_descriptors())
        return NSCLONE_FAILED;
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);

    enum nsclone_status status = dispatch(argc, argv);

    if ((fflush(stdout) != 0 || ferror(stdout)) && status == NSCLONE_OK) {
        if (errno != EPIPE)
            say_error("cannot write to standard output: %s", strerror(errno));
        status = NSCLONE_FAILED;
    }
    if (console_signal() != 0) {
        signal(console_signal(), SIG_DFL);
        raise(console_signal());
    }
    return (int)status;
}
