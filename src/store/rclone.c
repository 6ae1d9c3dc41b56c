#include "store/rclone.h"

#include "base/process.h"
#include "base/scratch.h"
#include "base/units.h"
#include "store/names.h"

#include <assert.h>
#include <fcntl.h>
#include <poll.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>

#define SERVER_BYTES_A_SECOND (10 * MIB) /* the least at which a server is taken to hash or copy a file */
#define LOG_TIME "2000/01/01 00:00:00 "  /* as long as the time that starts a line of its log */
#define NOTICE "NOTICE: "

/* Otherwise rclone's terminal library builds a table of character widths, which takes half of a short run. */
#define QUICK_START "TCELL_MINIMIZE=1"

#define RUN_SCRIPT "exec rclone \"$@\""

/* A move or a deletion that outlived a killed job could hit a file of the next job. So here the end of the
 * standard input kills the session. */
#define WATCHED_RUN_SCRIPT                                                                     \
    "exec 3<&0; rclone \"$@\" 3<&- & run=$!; { read -r line <&3; kill -KILL 0; } & watch=$!; " \
    "wait $run; status=$?; exec 2>/dev/null; kill -KILL $watch; wait $watch; exit $status"

enum {
    WORDS_MAX = 32,
    SOCKET_BYTES = 1 << 20,
    COMMAND_NOT_FOUND = 127,
};

const char *rclone_path(const char *name)
{
    assert(name_is_remote(name));
    return name + strlen(REMOTE_PREFIX);
}

/* `words` ends with NULL, and has space for WORDS_MAX. */
static void append_words(const char **words, const char *const *more)
{
    size_t count = 0;

    while (words[count] != NULL)
        count++;
    for (; more != NULL && *more != NULL; more++) {
        assert(count + 1 < WORDS_MAX);
        words[count++] = *more;
    }
}

/* The options overrule settings in the user's environment that would spoil the data or a listing. A session
 * of its own keeps Ctrl-C from rclone, which would then end its output early. */
static bool spawn(struct rclone *run, struct rclone_command command, int data_fd, int messages_fd,
                  struct error *error)
{
    char temporary[PATH_MAX + 8];
    const char *variables[WORDS_MAX] = {"TZ=UTC", QUICK_START, temporary};
    const char *words[WORDS_MAX] = {"sh",
                                    "-c",
                                    command.data == RCLONE_NO_DATA ? WATCHED_RUN_SCRIPT : RUN_SCRIPT,
                                    "sh",
                                    "--ask-password=false",
                                    "--progress=false",
                                    "--dry-run=false",
                                    "--interactive=false",
                                    "--retries=1"};
    const bool gives_output = command.data == RCLONE_GIVES_OUTPUT;
    const int fds[3] = {gives_output ? -1 : data_fd, gives_output ? data_fd : -1, messages_fd};

    snprintf(temporary, sizeof temporary, "TMPDIR=%s", scratch_directory());
    append_words(words, command.arguments);
    append_words(variables, command.variables);
    return process_start(words, variables, fds, true, &run->pid, error);
}

/* The data goes through a socket, since writing to a pipe could raise SIGPIPE in the library's caller. */
bool rclone_start(struct rclone *run, struct task *task, struct rclone_command command, struct error *error)
{
    int data[2] = {-1, -1};
    int messages[2] = {-1, -1};
    bool ok =
        socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, data) == 0 && pipe2(messages, O_CLOEXEC) == 0;

    *run = (struct rclone){.task = task,
                           .action = command.action,
                           .name = command.name,
                           .data = command.data,
                           .is_open = true,
                           .exit_code = -1,
                           .data_fd = data[0],
                           .messages_fd = messages[0]};
    if (ok) {
        setsockopt(data[command.data == RCLONE_GIVES_OUTPUT ? 1 : 0], SOL_SOCKET, SO_SNDBUF,
                   &(int){SOCKET_BYTES}, sizeof(int));
        ok = spawn(run, command, data[1], messages[1], error);
    } else {
        error_set(error, NSCLONE_FAILED, "cannot run rclone for %s: %m", command.name);
    }
    closep(&data[1]);
    closep(&messages[1]);
    return ok;
}

static void close_end(int *fd)
{
    closep(fd);
    *fd = -1;
}

/* Keeps the latest of its messages. */
static void take_messages(struct rclone *run)
{
    char text[sizeof run->messages / 2];
    const ssize_t got = read(run->messages_fd, text, sizeof text);

    if (got == 0 || (got < 0 && errno != EINTR))
        close_end(&run->messages_fd);
    if (got <= 0)
        return;

    const size_t kept = min_u64(run->message_bytes, sizeof run->messages - 1 - (size_t)got);

    memmove(run->messages, run->messages + run->message_bytes - kept, kept);
    memcpy(run->messages + kept, text, (size_t)got);
    run->message_bytes = kept + (size_t)got;
    run->messages[run->message_bytes] = '\0';
}

static bool starts_message(const char *line)
{
    return strlen(line) > strlen(LOG_TIME) && strspn(line, "0123456789/: ") >= strlen(LOG_TIME);
}

/* Its last message sums up what went wrong. That may have several lines, which are joined. */
static const char *last_message(struct rclone *run)
{
    char *message = run->messages;

    while (run->message_bytes > 0 && run->messages[run->message_bytes - 1] == '\n')
        run->messages[--run->message_bytes] = '\0';
    for (char *end = strchr(message, '\n'); end != NULL; end = strchr(end + 1, '\n')) {
        if (starts_message(end + 1))
            message = end + 1;
    }
    for (char *blank = strpbrk(message, "\n\t"); blank != NULL; blank = strpbrk(blank, "\n\t"))
        *blank = ' ';
    return starts_message(message) ? message + strlen(LOG_TIME) : message;
}

static bool has_stalled(struct rclone *run, double seconds, struct error *error)
{
    error_set(error, NSCLONE_FAILED, "cannot %s %s: rclone has made no progress in %.0f s (--timeout)",
              run->action, run->name, seconds);
    task_lose_patience(run->task);

    const char *message = last_message(run);

    /* Before rclone has ended, a notice is only about its settings. */
    if (message[0] != '\0' && strncmp(message, NOTICE, strlen(NOTICE)) != 0)
        error_append(error, ": %s", message);
    return false;
}

/* Waits until the data can move, or without `events` until the messages have ended. */
static bool await(struct rclone *run, short events, double seconds, struct error *error)
{
    const double deadline = now_seconds() + seconds;

    while (events != 0 || run->messages_fd >= 0) {
        struct pollfd watched[] = {{events != 0 ? run->data_fd : -1, events, 0},
                                   {run->messages_fd, POLLIN, 0}};

        if (!task_tick(run->task, error))
            return false;
        if (poll(watched, COUNT_OF(watched), TASK_TICK_MS) < 0 && errno != EINTR)
            return fail(error, NSCLONE_FAILED, "poll: %m");
        if (watched[1].revents != 0)
            take_messages(run);
        if (watched[0].revents != 0)
            return true;

        /* A program that rclone has started, such as ssh, may keep the messages open. */
        siginfo_t ending = {0};

        if (events == 0 && watched[1].revents == 0 &&
            (waitid(P_PID, (id_t)run->pid, &ending, WEXITED | WNOHANG | WNOWAIT) != 0 || ending.si_pid != 0))
            return true;
        if (now_seconds() > deadline)
            return has_stalled(run, seconds, error);
    }
    return true;
}

bool rclone_read(struct rclone *run, uint8_t *into, size_t capacity, size_t *got, struct error *error)
{
    for (;;) {
        const ssize_t count = recv(run->data_fd, into, capacity, MSG_DONTWAIT);

        *got = count > 0 ? (size_t)count : 0;
        if (count >= 0)
            return true;
        if (errno != EAGAIN && errno != EINTR)
            return fail(error, NSCLONE_FAILED, "cannot %s %s: %m", run->action, run->name);
        if (!await(run, POLLIN, task_stall_seconds(run->task), error))
            return false;
    }
}

bool rclone_write(struct rclone *run, const uint8_t *bytes, size_t count, struct error *error)
{
    while (count > 0) {
        const ssize_t put = send(run->data_fd, bytes, count, MSG_DONTWAIT | MSG_NOSIGNAL);

        if (put >= 0) {
            bytes += put;
            count -= (size_t)put;
        } else if (errno == EPIPE || errno == ECONNRESET) {
            if (!rclone_finish(run, 0, error))
                return false;
            return fail(error, NSCLONE_FAILED, "cannot %s %s: rclone has ended early", run->action,
                        run->name);
        } else if (errno != EAGAIN && errno != EINTR) {
            return fail(error, NSCLONE_FAILED, "cannot %s %s: %m", run->action, run->name);
        } else if (!await(run, POLLOUT, task_stall_seconds(run->task), error)) {
            return false;
        }
    }
    return true;
}

bool rclone_finish(struct rclone *run, uint64_t busy_bytes, struct error *error)
{
    const uint64_t busy_seconds = busy_bytes / SERVER_BYTES_A_SECOND;
    const double seconds = task_stall_seconds(run->task) + (double)busy_seconds;
    const double deadline = now_seconds() + seconds;
    int status = 0;

    if (run->data != RCLONE_NO_DATA)
        close_end(&run->data_fd);
    if (!await(run, 0, seconds, error))
        return false;
    while (!process_ended(run->pid, TASK_TICK_MS / 1000.0, &status)) {
        if (!task_tick(run->task, error))
            return false;
        if (now_seconds() > deadline)
            return has_stalled(run, seconds, error);
    }
    run->pid = 0;
    run->exit_code = WIFEXITED(status) ? WEXITSTATUS(status) : -1;
    if (run->exit_code == 0)
        return true;
    if (run->exit_code == COMMAND_NOT_FOUND)
        return fail(error, NSCLONE_REFUSED, "%s needs the program rclone, which is not in PATH; install it",
                    run->name);
    error_set(error, NSCLONE_FAILED, "cannot %s %s: rclone %s", run->action, run->name,
              process_describe_exit(status).s);

    const char *message = last_message(run);

    if (message[0] != '\0')
        error_append(error, ": %s", message);
    return false;
}

void rclone_close(struct rclone *run)
{
    if (!run->is_open)
        return;
    if (run->pid != 0)
        process_stop(run->pid, 0);
    close_end(&run->data_fd);
    close_end(&run->messages_fd);
    run->pid = 0;
    run->is_open = false;
}
