/* Creates temporary files, and chooses their directory. Any thread may call these functions. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

/* $TMPDIR, or else the first of /var/tmp, /tmp, /dev/shm and /run that is writable and that no job avoids. */
const char *scratch_directory(void);
/* Opens an unnamed file in that directory. Gives NULL and sets errno if it fails. */
FILE *scratch_open(void);
/* The same, but in memory if no such file can be made. A restore must work where nothing but its target is
 * writable, as in an initramfs. */
FILE *scratch_open_anywhere(void);

/* Keeps all jobs of this process out of the default directories for which `is_unfit` is true, since a frozen
 * file system would stall any job. Pass the result to scratch_release. */
uint32_t scratch_avoid(bool (*is_unfit)(const void *context, const char *directory), const void *context);
void scratch_release(uint32_t avoided);
