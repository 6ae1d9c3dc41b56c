/* Looks up the facts of a report, and prints them for people. */
#pragma once

#include "cli/text.h"

#include <nsclone.h>

/* An absent fact counts as 0, false or "". */
uint64_t fact_number(const struct nsclone_report *report, const char *key);
bool fact_is_true(const struct nsclone_report *report, const char *key);
const char *fact_text(const struct nsclone_report *report, const char *key);
struct phrase fact_size(const struct nsclone_report *report, const char *key);
double fact_seconds(const struct nsclone_report *report);

/* "formats.2.block_size" */
struct phrase row_key(const char *array, uint64_t row, const char *name);

/* The last part of the key: "block_size" for "formats.2.block_size". */
const char *fact_name(const struct nsclone_fact *fact);

/* Prints a table on stdout of every fact but the real numbers, which are timings. */
void print_facts(const struct nsclone_report *report);
