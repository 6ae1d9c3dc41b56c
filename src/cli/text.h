/* Reads sizes and times that people type, and makes text fit to print. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

#define PRINTF_LIKE(index) __attribute__((format(printf, index, (index) + 1)))
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

#define MESSAGE_BYTES 8192

/* A short string that a function can return by value. */
struct phrase {
    char s[256];
};

/* Such as "16.0 GiB". */
struct phrase human_size(uint64_t bytes);
/* Reads a size as util-linux does. */
bool parse_size(const char *text, uint64_t *bytes);
/* Reads "1.5s", "200ms", "2m" or "1h". A bare number is in `unit`. */
bool parse_duration(const char *text, const char *unit, uint32_t *milliseconds);

/* Reads "36h", "7 days" or "1y6m". As in restic and borg, "m" is a month. A month has 31 days, and a year
 * 366. */
bool parse_period(const char *text, uint64_t *seconds);

/* Copies `text` with \xNN for each byte that is not valid UTF-8 and, `for_terminal`, for each byte of a
 * control character. The caller frees the copy, which is NULL if memory ran out. */
char *escaped(const char *text, bool for_terminal);
/* Prints `text` escaped for a terminal. */
void print_text(FILE *stream, const char *text);
/* How many columns print_text takes at most. */
size_t text_columns(const char *text);
/* As print_text, from a `column` of the line. A terminal gets a new line, indented, before each word that
 * would pass its edge. A number stays with its unit. */
void print_wrapped(FILE *stream, const char *text, size_t column, size_t indent);
/* 80 if the width is unknown. */
uint32_t terminal_columns(FILE *stream);
