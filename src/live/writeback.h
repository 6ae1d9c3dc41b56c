/* Keeps the dirty cache of busy files small, by making their writers wait while it is written back.
 *
 * A freeze blocks the writers first and writes out their cache afterwards, which can take seconds. A sync
 * beforehand does not help against a writer that is faster than the disk, and Linux 6.1 cannot limit the
 * cache of one device. But a direct read first writes back its range, and meanwhile holds the file's lock,
 * which a buffered write needs. So a thread for each busy file sweeps it with direct reads, range by range.
 * A writer waits for one range at a time, and the lock ends with the read, however this process ends.
 *
 * This misses writes through a mapping, and writes that are spread over many files. */
#pragma once

#include "live/freezer.h"

struct writeback;

/* Sweeps the files that are being written on the freezer's file systems, and aims to hold none for longer
 * than `hold_seconds` at a time. Gives NULL if the system does not allow that. */
struct writeback *writeback_start(const struct freezer *freezer, double hold_seconds);

/* Whether more sweeps would not make the caches much smaller. For any thread. Accepts NULL. */
bool writeback_has_settled(const struct writeback *writeback);

/* Closes all files. Accepts NULL. */
void writeback_stop(struct writeback *writeback);
