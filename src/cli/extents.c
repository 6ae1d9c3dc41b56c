#include "cli/extents.h"

#include "cli/console.h"
#include "cli/facts.h"

#include <inttypes.h>
#include <string.h>
#include <unistd.h>

enum {
    ROWS = 16,
    COLUMNS_MAX = 64,
    LABEL_COLUMNS = 12,
    PARTITION_COLUMNS = 36, /* beside the picture */
    LISTED_ON_TERMINAL = 20,
    LOSSES_LISTED = 100
};

/* The disk as a grid of cells, with the amount of data in each. */
struct picture {
    uint64_t cell_bytes;
    uint32_t columns;
    uint64_t data_bytes[ROWS * COLUMNS_MAX];
};

static void plan_picture(struct picture *picture, uint64_t size, bool has_partitions)
{
    const uint32_t beside = LABEL_COLUMNS + (has_partitions ? PARTITION_COLUMNS : 0);

    picture->columns = COLUMNS_MAX;
    while (picture->columns > 8 && picture->columns + beside > terminal_columns(stdout))
        picture->columns /= 2;
    picture->cell_bytes = 512;
    while (picture->cell_bytes * ROWS * picture->columns < size)
        picture->cell_bytes *= 2;
}

static void paint(struct picture *picture, const struct nsclone_extent *extent)
{
    const uint64_t end = extent->start_bytes + extent->length_bytes;

    for (uint64_t at = extent->start_bytes; at < end;) {
        const uint64_t cell = at / picture->cell_bytes;
        const uint64_t stop = (cell + 1) * picture->cell_bytes < end ? (cell + 1) * picture->cell_bytes : end;

        picture->data_bytes[cell] += stop - at;
        at = stop;
    }
}

static const struct nsclone_fact *partition_fact(const struct nsclone_report *report, uint64_t row,
                                                 const char *name)
{
    return nsclone_report_find(report, row_key("table_entries", row, name).s);
}

/* "2: 20.0 GiB ext4 root" */
static void print_partition(const struct nsclone_report *report, uint64_t row, size_t column)
{
    const struct nsclone_fact *file_system = partition_fact(report, row, "file_system");
    const struct nsclone_fact *type = file_system != NULL ? file_system : partition_fact(report, row, "type");
    const struct nsclone_fact *label = partition_fact(report, row, "label");
    char text[MESSAGE_BYTES];

    snprintf(text, sizeof text, "%" PRIu64 ": %s %s%s%s", partition_fact(report, row, "index")->number,
             human_size(partition_fact(report, row, "length_bytes")->number).s,
             type != NULL ? type->text : "", label != NULL ? " " : "", label != NULL ? label->text : "");
    print_wrapped(stdout, text, column, column + 2);
}

/* Names each partition that starts in a range: the first on the current line, which has reached `column`. */
static void print_partitions(const struct nsclone_report *report, uint64_t start, uint64_t end, size_t column,
                             size_t margin)
{
    for (uint64_t row = 0; partition_fact(report, row, "start_bytes") != NULL; row++) {
        const uint64_t offset = partition_fact(report, row, "start_bytes")->number;

        if (offset < start || offset >= end)
            continue;
        printf("%s%*s", column == 0 ? "\n" : "", (int)(margin - column), "");
        print_partition(report, row, margin);
        column = 0;
    }
}

static void print_picture(const struct picture *picture, uint64_t size, const struct nsclone_report *report)
{
    const uint64_t row_bytes = picture->cell_bytes * picture->columns;

    for (uint64_t start = 0; start < size; start += row_bytes) {
        size_t column = LABEL_COLUMNS;

        printf("\n%*s  ", LABEL_COLUMNS - 2, human_size(start).s);
        for (uint64_t at = start; at < start + row_bytes && at < size; at += picture->cell_bytes, column++) {
            const uint64_t data = picture->data_bytes[at / picture->cell_bytes];

            putchar(".-+#"[(data > 0) + (data >= picture->cell_bytes / 4) +
                           (data >= picture->cell_bytes / 4 * 3)]);
        }
        print_partitions(report, start, start + row_bytes, column, LABEL_COLUMNS + picture->columns + 2);
    }
    printf("\n\nA cell is %s: . no data, - a little, + some, # mostly data\n",
           human_size(picture->cell_bytes).s);
}

bool print_extents(struct nsclone_report *report)
{
    const uint64_t size = fact_number(report, "size_bytes");
    const bool terminal = isatty(STDOUT_FILENO) != 0;
    struct picture picture = {0};
    struct nsclone_extent extent = {0};
    uint64_t count = 0;
    uint64_t covered = 0;

    plan_picture(&picture, size, partition_fact(report, 0, "index") != NULL);
    printf("%16s %16s  %s\n", "start", "length", "kind");
    while (!ferror(stdout)) {
        if (!nsclone_report_next_extent(report, &extent))
            return false;
        if (extent.length_bytes == 0)
            break;
        if (count++ < LISTED_ON_TERMINAL || !terminal)
            printf("%16" PRIu64 " %16" PRIu64 "  %s\n", extent.start_bytes, extent.length_bytes, extent.kind);
        if (terminal && strcmp(extent.kind, "data") == 0)
            paint(&picture, &extent);
        covered += extent.length_bytes;
    }
    if (terminal && count > LISTED_ON_TERMINAL)
        printf("and %" PRIu64 " more; a pipe or --json gets them all\n", count - LISTED_ON_TERMINAL);
    if (terminal && size > 0 && covered == size)
        print_picture(&picture, size, report);
    fflush(stdout);
    return true;
}

bool print_mapfile(struct nsclone_report *report)
{
    struct nsclone_extent extent = {0};
    uint64_t start = 0;
    bool in_loss = false;

    printf("# Mapfile. Created by nsclone\n"
           "# current_pos  current_status  current_pass\n"
           "0x00000000     +               1\n"
           "#      pos        size  status\n");
    do {
        if (!nsclone_report_next_extent(report, &extent))
            return false;

        const bool lost = extent.length_bytes > 0 && strcmp(extent.kind, "unreadable") == 0;
        const uint64_t end = extent.length_bytes > 0 ? extent.start_bytes : fact_number(report, "size_bytes");

        if ((lost != in_loss || extent.length_bytes == 0) && end > start) {
            printf("0x%08" PRIX64 "  0x%08" PRIX64 "  %c\n", start, end - start, in_loss ? '-' : '+');
            start = end;
        }
        in_loss = lost;
    } while (extent.length_bytes > 0);
    return true;
}

void say_lost(struct nsclone_report *report)
{
    struct nsclone_extent extent;
    uint64_t count = 0;

    while (nsclone_report_next_extent(report, &extent) && extent.length_bytes > 0) {
        if (count++ < LOSSES_LISTED)
            say_error("lost: %" PRIu64 " bytes at offset %" PRIu64, extent.length_bytes, extent.start_bytes);
    }
    if (count > LOSSES_LISTED)
        say_error("and %" PRIu64 " more ranges; --json lists them all", count - LOSSES_LISTED);
}
