/* The tables of probe, list and track, on stdout. In a pipe, each row is one line. On a terminal, a last cell
 * that does not fit goes onto lines of its own. */
#pragma once

#include <nsclone.h>

void print_disks(const struct nsclone_report *report);
void print_images(const struct nsclone_report *report);
void print_trackers(const struct nsclone_report *report);
