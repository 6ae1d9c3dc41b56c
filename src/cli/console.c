#include "cli/console.h"

#include "cli/json.h"

#include <signal.h>
#include <stdarg.h>
#include <string.h>
#include <strings.h>
#include <time.h>
#include <unistd.h>

#define BAR_EVERY_SECONDS 0.1
#define LINE_EVERY_SECONDS 1.0
#define SUMMARY_INDENT 2

static struct {
    bool quiet;
    bool verbose;
    bool shows_progress;
    bool is_terminal;
    bool bar_is_drawn;
    const char *stage;
    uint32_t pass;
    double stage_began;
    double shown_at;
} console;

static volatile sig_atomic_t received_signal;
static volatile sig_atomic_t progress_was_asked;

static void remember_signal(int number)
{
    if (number == SIGUSR1)
        progress_was_asked = 1;
    else
        received_signal = number;
}

int console_signal(void)
{
    return received_signal;
}

static double now_seconds(void)
{
    struct timespec time;

    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static void clear_bar(void)
{
    if (console.bar_is_drawn)
        fputs("\r\033[K", stderr);
    console.bar_is_drawn = false;
}

/* Errors and warnings are not wrapped, since they may hold a command to be copied. */
static void print_line(const char *label, const char *text)
{
    if (json_owns(stderr))
        return;
    clear_bar();
    fprintf(stderr, "nsclone: %s", label);
    print_text(stderr, text);
    fputc('\n', stderr);
}

void say_error(const char *format, ...)
{
    char text[MESSAGE_BYTES];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    json_set_error(text);
    print_line("", text);
}

void say(const char *format, ...)
{
    char text[MESSAGE_BYTES];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    if (console.quiet || json_owns(stderr))
        return;
    clear_bar();
    print_wrapped(stderr, text, (size_t)fprintf(stderr, "nsclone: "), SUMMARY_INDENT);
    fputc('\n', stderr);
}

void say_command(const char *purpose, const char *command)
{
    if (!console.is_terminal) {
        say("%s %s", purpose, command);
        return;
    }
    say("%s", purpose);
    if (console.quiet || json_owns(stderr))
        return;
    fprintf(stderr, "%*s", SUMMARY_INDENT, "");
    print_text(stderr, command);
    fputc('\n', stderr);
}

static void on_note(void *context, enum nsclone_note kind, const char *text)
{
    (void)context;
    /* Even a note that is not shown may announce another program's output. */
    clear_bar();
    if (kind == NSCLONE_NOTE_WARNING)
        json_add_warning(text);
    if (kind == NSCLONE_NOTE_WARNING && !console.quiet)
        print_line("warning: ", text);
    else if (kind == NSCLONE_NOTE_INFO || (kind == NSCLONE_NOTE_DETAIL && console.verbose))
        say("%s", text);
}

static void on_alert(void *context, const char *text)
{
    (void)context;
    json_add_warning(text);
    print_line("warning: ", text);
}

static bool on_confirm(void *context, const char *what)
{
    char answer[16] = "";

    (void)context;
    if (!isatty(STDIN_FILENO) || !console.is_terminal)
        return false;
    clear_bar();
    print_text(stderr, what);
    fputs(".\nOverwrite it? [y/N] ", stderr);
    if (fgets(answer, sizeof answer, stdin) == NULL)
        fputc('\n', stderr);
    return strcasecmp(answer, "y\n") == 0 || strcasecmp(answer, "yes\n") == 0;
}

/* For a pass of a live copy that copies what was tracked. It has to fit 80 columns. */
static void describe_changes(const struct nsclone_progress *progress, char *text, size_t capacity)
{
    snprintf(text, capacity, "%s left, change %s/s, copy %s/s, pause %u ms",
             human_size(progress->left_bytes).s, human_size(progress->change_rate_bytes).s,
             human_size(progress->copy_rate_bytes).s, progress->expected_pause_ms);
}

static void describe_progress(const struct nsclone_progress *progress, char *text, size_t capacity)
{
    const uint64_t done = progress->done_bytes;
    const uint64_t total = progress->total_bytes;
    const double rate = (double)done / (now_seconds() - console.stage_began + 1e-3);

    if (progress->expected_pause_ms != 0) {
        describe_changes(progress, text, capacity);
        return;
    }
    if (total <= done || done == 0) {
        snprintf(text, capacity, "%s, %s/s", human_size(done).s, human_size((uint64_t)rate).s);
        return;
    }

    const double seconds = (double)(total - done) / rate;
    const uint32_t left = (uint32_t)(seconds < 1e9 ? seconds + 1 : 1e9);

    snprintf(text, capacity, "%2d%% of %s, %s/s, %u:%02u:%02u left",
             (int)(100 * (double)done / (double)total), human_size(total).s, human_size((uint64_t)rate).s,
             left / 3600, left / 60 % 60, left % 60);
}

static struct phrase name_stage(const struct nsclone_progress *progress)
{
    struct phrase name;

    if (progress->expected_pause_ms != 0)
        snprintf(name.s, sizeof name.s, "pass %u:", progress->pass);
    else if (progress->pass != 0)
        snprintf(name.s, sizeof name.s, "pass %u: %s", progress->pass, progress->stage);
    else
        snprintf(name.s, sizeof name.s, "%s", progress->stage);
    return name;
}

static void draw_bar(const struct nsclone_progress *progress, const char *text)
{
    enum {
        TEXT_COLUMNS = 60,
        LIVE_TEXT_COLUMNS = 82,
        BAR_MIN = 8,
        BAR_MAX = 40
    };
    const int columns = (int)terminal_columns(stderr) - 1;
    const int spare = columns - (progress->pass != 0 ? LIVE_TEXT_COLUMNS : TEXT_COLUMNS);
    const int width = spare < BAR_MAX ? spare : BAR_MAX;
    char bar[BAR_MAX + 4] = "";
    char line[1200];

    if (width >= BAR_MIN && progress->total_bytes > 0) {
        const double filled = width * (double)progress->done_bytes / (double)progress->total_bytes;

        bar[0] = '[';
        for (int i = 0; i < width; i++)
            bar[i + 1] = i + 1 <= filled ? '#' : '.';
        memcpy(bar + width + 1, "] ", 3);
    }
    snprintf(line, sizeof line, "%s %s%s", name_stage(progress).s, bar, text);
    fprintf(stderr, "\r%.*s\033[K", columns, line);
    console.bar_is_drawn = true;
}

static bool on_progress(void *context, const struct nsclone_progress *progress)
{
    char text[900];
    const double interval = console.is_terminal ? BAR_EVERY_SECONDS : LINE_EVERY_SECONDS;

    (void)context;
    if (progress->stage == NULL)
        return received_signal == 0;
    if (progress->stage != console.stage || progress->pass != console.pass) {
        console.stage = progress->stage;
        console.pass = progress->pass;
        console.stage_began = now_seconds();
        console.shown_at = 0;
    }
    if (progress_was_asked != 0 || (console.shows_progress && now_seconds() - console.shown_at >= interval)) {
        progress_was_asked = 0;
        console.shown_at = now_seconds();
        describe_progress(progress, text, sizeof text);
        if (console.is_terminal)
            draw_bar(progress, text);
        else
            fprintf(stderr, "nsclone: %s %s\n", name_stage(progress).s, text);
    }
    return received_signal == 0;
}

static void handle_stop_signals(void (*handler)(int))
{
    static const int numbers[] = {SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGUSR2, SIGALRM, SIGXCPU};

    for (size_t i = 0; i < COUNT_OF(numbers); i++) {
        struct sigaction action;

        /* nohup asks for SIGHUP to stay ignored. */
        if (sigaction(numbers[i], NULL, &action) != 0 ||
            (numbers[i] == SIGHUP && action.sa_handler == SIG_IGN))
            continue;
        sigaction(numbers[i], &(struct sigaction){.sa_handler = handler}, NULL);
    }
}

void console_begin(struct invocation *invocation)
{
    console.quiet = is_given(invocation, OPTION_QUIET);
    console.verbose = is_given(invocation, OPTION_VERBOSE);
    console.is_terminal = isatty(STDERR_FILENO) != 0;
    console.shows_progress = is_given(invocation, OPTION_PROGRESS) || (console.is_terminal && !console.quiet);
    invocation->options.progress = on_progress;
    invocation->options.note = on_note;
    invocation->options.alert = on_alert;
    invocation->options.confirm = on_confirm;
    handle_stop_signals(remember_signal);
    sigaction(SIGUSR1, &(struct sigaction){.sa_handler = remember_signal, .sa_flags = SA_RESTART}, NULL);
}

void console_end(void)
{
    clear_bar();
    handle_stop_signals(SIG_DFL);
}
