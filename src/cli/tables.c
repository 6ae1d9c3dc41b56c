#include "cli/tables.h"

#include "cli/facts.h"

#include <string.h>
#include <unistd.h>

enum {
    CELL_INDENT = 4
};

static const char *cell(const struct nsclone_report *report, const char *array, uint64_t row,
                        const char *name)
{
    const char *text = fact_text(report, row_key(array, row, name).s);

    return text[0] != '\0' ? text : "-";
}

static bool fits(size_t columns)
{
    return isatty(STDOUT_FILENO) == 0 || columns <= terminal_columns(stdout);
}

static void print_own_lines(const char *text)
{
    printf("\n%*s", CELL_INDENT, "");
    print_wrapped(stdout, text, CELL_INDENT, CELL_INDENT);
}

/* `column` is where the cells before it have ended. */
static void print_last_cell(int column, const char *text)
{
    if (fits((size_t)column + 2 + text_columns(text))) {
        printf("  ");
        print_text(stdout, text);
    } else {
        print_own_lines(text);
    }
    putchar('\n');
}

enum {
    DISK_DEVICE,
    DISK_SIZE,
    DISK_MODEL,
    DISK_SERIAL,
    DISK_MAP,
    DISK_CELLS
};

static void fill_disk_cells(const struct nsclone_report *report, uint64_t row,
                            struct phrase cells[DISK_CELLS])
{
    static const char *const keys[DISK_CELLS] = {"device", NULL, "model", "serial", "map"};

    for (size_t i = 0; i < DISK_CELLS; i++) {
        if (i == DISK_SIZE)
            cells[i] = fact_size(report, row_key("disks", row, "size_bytes").s);
        else
            snprintf(cells[i].s, sizeof cells[i].s, "%s", cell(report, "disks", row, keys[i]));
    }
}

/* A cell that would pass the terminal's edge begins a new line. Gives the column at which the last has ended.
 */
static int print_disk_cells(const struct phrase cells[DISK_CELLS], const size_t widths[DISK_CELLS])
{
    size_t column = 0;

    for (size_t i = 0; i < DISK_CELLS; i++) {
        const int padding = (int)(widths[i] - text_columns(cells[i].s));

        if (i > 0 && fits(column + 2 + widths[i]))
            column += (size_t)printf("  ");
        else if (i > 0)
            column = (size_t)printf("\n%*s", CELL_INDENT, "") - 1;
        printf("%*s", i == DISK_SIZE ? padding : 0, "");
        print_text(stdout, cells[i].s);
        printf("%*s", i == DISK_SIZE ? 0 : padding, "");
        column += widths[i];
    }
    return (int)column;
}

void print_disks(const struct nsclone_report *report)
{
    static const struct phrase headings[DISK_CELLS] = {{"device"}, {"size"}, {"model"}, {"serial"}, {"map"}};
    const uint64_t count = fact_number(report, "disk_count");
    struct phrase cells[DISK_CELLS];
    size_t widths[DISK_CELLS];

    for (size_t i = 0; i < DISK_CELLS; i++)
        widths[i] = strlen(headings[i].s);
    for (uint64_t row = 0; row < count; row++) {
        fill_disk_cells(report, row, cells);
        for (size_t i = 0; i < DISK_CELLS; i++)
            widths[i] = text_columns(cells[i].s) > widths[i] ? text_columns(cells[i].s) : widths[i];
    }

    print_last_cell(print_disk_cells(headings, widths), "used by");
    for (uint64_t row = 0; row < count; row++) {
        fill_disk_cells(report, row, cells);
        print_last_cell(print_disk_cells(cells, widths), cell(report, "disks", row, "used_by"));
    }
}

/* Finds a fact of the image whose first fact, the path, is at `index`. The fact must exist. */
static const struct nsclone_fact *image_fact(const struct nsclone_report *report, size_t index,
                                             const char *name)
{
    while (strcmp(fact_name(nsclone_report_fact(report, index)), name) != 0)
        index++;
    return nsclone_report_fact(report, index);
}

/* The user has named the folder, so a path that no line would hold can do without it. */
static const char *shortened(const char *path)
{
    const char *slash = strrchr(path, '/');

    return slash == NULL || fits(CELL_INDENT + text_columns(path)) ? path : slash + 1;
}

void print_images(const struct nsclone_report *report)
{
    print_last_cell(printf("%-20s  %-11s  %10s  %-12s", "created", "kind", "size", "state"), "path");
    for (size_t i = 0; nsclone_report_fact(report, i) != NULL; i++) {
        const struct nsclone_fact *fact = nsclone_report_fact(report, i);

        if (strchr(fact->key, '.') == NULL || strcmp(fact_name(fact), "path") != 0)
            continue;

        const int column = printf("%-20s  %-11s  %10s  %-12s", image_fact(report, i, "created")->text,
                                  image_fact(report, i, "kind")->text,
                                  human_size(image_fact(report, i, "image_bytes")->number).s,
                                  image_fact(report, i, "state")->text);

        print_last_cell(column, shortened(fact->text));
    }
}

void print_trackers(const struct nsclone_report *report)
{
    print_last_cell(printf("%-9s  %-20s  %10s", "state", "since", "changed"), "source -> folder");
    for (uint64_t row = 0; row < fact_number(report, "tracker_count"); row++) {
        const bool has_begun = fact_text(report, row_key("trackers", row, "since").s)[0] != '\0';
        const int column =
            printf("%-9s  %-20s  %10s", cell(report, "trackers", row, "state"),
                   cell(report, "trackers", row, "since"),
                   has_begun ? fact_size(report, row_key("trackers", row, "changed_bytes").s).s : "-");
        char route[MESSAGE_BYTES];

        snprintf(route, sizeof route, "%s -> %s", fact_text(report, row_key("trackers", row, "source").s),
                 fact_text(report, row_key("trackers", row, "folder").s));
        print_last_cell(column, route);
    }
}
