/* Messages, progress and questions on stderr, and the signals that cancel a job. */
#pragma once

#include "cli/invocation.h"
#include "cli/text.h"

/* Sets the library's callbacks in the invocation's options, and catches signals until console_end. */
void console_begin(struct invocation *invocation);
void console_end(void);
/* The signal that cancelled the job, or 0. */
int console_signal(void);

/* Each prints one line, escaped for a terminal. `say` wraps it there, and --quiet silences `say`. */
void say_error(const char *format, ...) PRINTF_LIKE(1);
void say(const char *format, ...) PRINTF_LIKE(1);
/* As `say`, but on a terminal the command gets a line of its own, so that it can be copied. */
void say_command(const char *purpose, const char *command);
