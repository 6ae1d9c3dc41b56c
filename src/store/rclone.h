/* One run of the program rclone. Its messages go into the error if it fails, and every wait for it ends after
 * the task's `stall_ms` without progress. For one thread at a time. */
#pragma once

#include "base/task.h"

#include <sys/types.h>

enum {
    RCLONE_NO_FOLDER = 3 /* the exit code by which rclone says that a folder does not exist */
};

enum rclone_data {
    RCLONE_GIVES_OUTPUT,
    RCLONE_TAKES_INPUT,
    RCLONE_NO_DATA, /* such a run is killed if this process ends */
};

struct rclone_command {
    const char *action;           /* for errors: "cannot ACTION NAME" */
    const char *name;             /* as the user knows it */
    const char *const *arguments; /* ends with NULL */
    const char *const *variables; /* NAME=VALUE, for its environment; ends with NULL, and may be NULL */
    enum rclone_data data;
};

/* Starts zeroed, and may be used again once it is closed. */
struct rclone {
    struct task *task;
    const char *action;
    const char *name;
    enum rclone_data data;
    bool is_open;
    pid_t pid;       /* 0 once it has ended */
    int exit_code;   /* after rclone_finish; -1 if it did not exit by itself */
    int data_fd;     /* its input or its output; -1 once that is closed */
    int messages_fd; /* -1 once it has ended */
    char messages[1024];
    size_t message_bytes;
};

/* The command's `action` and `name` must outlive the run. Close the run even if this fails. */
bool rclone_start(struct rclone *run, struct task *task, struct rclone_command command,
                  struct error *error) MUST_CHECK;

/* Waits for at least one byte. *got is 0 at the end, and only rclone_finish tells whether that was all. */
bool rclone_read(struct rclone *run, uint8_t *into, size_t capacity, size_t *got,
                 struct error *error) MUST_CHECK;

bool rclone_write(struct rclone *run, const uint8_t *bytes, size_t count, struct error *error) MUST_CHECK;

/* Ends its input, and waits for it to exit with success. It gets more time if the server may have to go over
 * `busy_bytes` in silence, as it does to hash or to copy a file. */
bool rclone_finish(struct rclone *run, uint64_t busy_bytes, struct error *error) MUST_CHECK;

/* Stops it if it still runs. It does not see its input end, which would make it store what it has. */
void rclone_close(struct rclone *run);

/* How rclone spells a remote name. */
const char *rclone_path(const char *name);
