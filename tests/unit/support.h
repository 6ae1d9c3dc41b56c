/* What the unit tests share. They run in an empty directory of their own. */
#pragma once

#include "base/units.h"
#include "drive.h"

#include <nsclone.h>

#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <cmocka.h>

#undef fail /* nsclone has its own */

#define OPTIONS(...) (&(struct nsclone_options){.size = sizeof(struct nsclone_options), __VA_ARGS__})
#define FORCED OPTIONS(.flags = NSCLONE_FORCE)

/* The body of each main(). Runs every case, or only the one that argv[1] names, or with --list prints their
 * names for CTest. `set_up` runs once, before the first case, and may be NULL. Returns the exit status. */
int run_cases(const struct CMUnitTest *cases, size_t count, CMFixtureFunction set_up, int argc, char **argv);

/* Whether LONG is set, which asks the exhaustive cases for all of their work. */
bool is_long_run(void);

/* Names the case in any failure of the functions below. */
void context(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Each runs a job and expects a status. Its results stay until the next job. */
void snapshot(const char *source, const char *image, struct nsclone_options *options,
              enum nsclone_status status);
void restore(const char *image, const char *target, struct nsclone_options *options,
             enum nsclone_status status);
void verify(const char *image, const char *against, struct nsclone_options *options,
            enum nsclone_status status);
void probe(const char *device, enum nsclone_status status);

void migrate(const char *source, const char *target, struct nsclone_options *options,
             enum nsclone_status status);
void map(const char *source, struct nsclone_options *options, enum nsclone_status status);

/* The next extent of the report, in bytes; a length of 0 expects the end. */
void expect_extent(uint64_t start, uint64_t length);

uint64_t number(const char *key);
const char *text(const char *key);
void expect_error(const char *part);
/* NULL expects that there was none. */
void expect_warning(const char *part);
void expect_counter(const struct drive *drive, const char *counter, uint64_t value);
void expect_that(bool condition, const char *what);
#define expect(condition) expect_that(condition, #condition)

/* The target reads as the source, with zeros for its unallocated blocks. */
void expect_copy(const struct drive *source, const struct drive *target);

/* The same for any namespace of the target, and with the metadata. */
void expect_copy_in(const struct drive *source, const struct drive *target, uint32_t nsid);
void expect_metadata(const struct drive *source, const struct drive *target, uint32_t nsid);

/* With printf's arguments for its settings. */
struct drive *drive_with(const char *format, ...) __attribute__((format(printf, 1, 2)));

uint8_t *read_file(const char *path, size_t *bytes);
void write_file(const char *path, const void *data, size_t bytes);
void fill_noise(uint8_t *data, size_t bytes, uint64_t seed);
/* `table` is a script for sfdisk. */
void partition_file(const char *path, const char *table, uint32_t sector_size);
