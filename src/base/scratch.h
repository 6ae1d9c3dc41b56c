/* Temporary files. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

/* $TMPDIR, or the first of /var/tmp, /tmp, /dev/shm and /run that no job avoids. */
const char *scratch_directory(void);
/* An unnamed file there, or NULL with errno. */
FILE *scratch_open(void);

/* Keeps all jobs of this process out of the default directories for which `is_unfit` is true, since a frozen
 * file system would stall any of them. Pass the result to scratch_release. */
uint32_t scratch_avoid(bool (*is_unfit)(const void *context, const char *directory), const void *context);
void scratch_release(uint32_t avoided);
