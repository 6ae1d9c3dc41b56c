#include "backup/metrics.h"

#include "base/newfile.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#define FILE_START "# HELP nsclone_"
#define IMAGES "nsclone_backup_images"
#define LAST_SUCCESS "nsclone_backup_last_success_timestamp_seconds"

static double earlier_success(const char *path, double otherwise)
{
    CLEANUP(fclosep) FILE *file = fopen(path, "re");
    CLEANUP(freep) char *line = NULL;
    size_t capacity = 0;

    if (file == NULL)
        return otherwise;
    while (getline(&line, &capacity, file) > 0) {
        if (strncmp(line, LAST_SUCCESS "{", strlen(LAST_SUCCESS "{")) == 0 && strrchr(line, ' ') != NULL)
            otherwise = strtod(strrchr(line, ' '), NULL);
    }
    return otherwise;
}

/* A label must be UTF-8, and a file name need not be. So bytes outside ASCII are written as %XX. */
static void print_label(FILE *file, const char *name, const char *value)
{
    fprintf(file, "%s=\"", name);
    for (const uint8_t *at = (const uint8_t *)value; *at != '\0'; at++) {
        if (*at == '"' || *at == '\\' || *at == '\n')
            fprintf(file, "\\%c", *at == '\n' ? 'n' : *at);
        else
            fprintf(file, *at < ' ' || *at > '~' ? "%%%02X" : "%c", *at);
    }
    fputc('"', file);
}

static void print_heading(FILE *file, const char *name, const char *help)
{
    fprintf(file, "# HELP %s %s\n# TYPE %s gauge\n", name, help, name);
}

/* `state` may be NULL. */
static void print_sample(FILE *file, const struct metrics *metrics, const char *name, const char *state,
                         double value)
{
    /* Not %f, whose decimal mark follows the caller's locale. */
    const uint64_t whole = (uint64_t)value;
    const uint32_t thousandths = (uint32_t)((value - (double)whole) * 1000);

    fprintf(file, "%s{", name);
    print_label(file, "source", metrics->source);
    print_label(file, ",folder", metrics->folder);
    if (state != NULL)
        print_label(file, ",state", state);
    fprintf(file, "} %" PRIu64, whole);
    if (thousandths != 0)
        fprintf(file, ".%03u", thousandths);
    fputc('\n', file);
}

static void print_metrics(FILE *file, const struct metrics *metrics, double last_success)
{
    const struct {
        const char *name;
        const char *help;
        double value;
    } gauges[] = {
        {"nsclone_backup_success", "Whether the last run ended with exit code 0.",
         metrics->status == NSCLONE_OK},
        {"nsclone_backup_exit_code", "The exit code of the last run; 6 if it was interrupted.",
         metrics->status},
        {"nsclone_backup_last_run_timestamp_seconds", "When the last run ended.", (double)time(NULL)},
        {LAST_SUCCESS, "When a run last succeeded; 0 if none has.", last_success},
        {"nsclone_backup_duration_seconds", "How long the last run took.", metrics->seconds},
        {"nsclone_backup_pause_seconds", "How long it paused the source.", metrics->pause_ms / 1000},
        {"nsclone_backup_read_bytes", "What it read from the source.", (double)metrics->read_bytes},
        {"nsclone_backup_image_bytes", "The size of the image that it wrote.", (double)metrics->image_bytes},
        {"nsclone_backup_pruning_held", "Whether a doubt kept it from pruning.", metrics->pruning_is_held},
        {"nsclone_backup_tracked", "Whether it read only what a tracker had seen written.",
         metrics->is_tracked},
        {"nsclone_backup_missed_writes", "Whether it found a change that the tracker had not seen.",
         metrics->has_missed_writes},
    };

    for (size_t i = 0; i < COUNT_OF(gauges); i++) {
        print_heading(file, gauges[i].name, gauges[i].help);
        print_sample(file, metrics, gauges[i].name, NULL, gauges[i].value);
    }
    if (!metrics->has_census)
        return;
    print_heading(file, IMAGES, "The images in the folder, by their state.");
    for (enum image_state state = 0; state < IMAGE_STATES; state++)
        print_sample(file, metrics, IMAGES, health_state_name(state), (double)metrics->census.images[state]);
}

static bool fill(const struct newfile *target, const struct metrics *metrics, struct error *error)
{
    double last_success = (double)time(NULL);

    if (metrics->status != NSCLONE_OK)
        last_success = earlier_success(target->path, (double)metrics->census.newest_sound_seconds);

    FILE *file = fopen(target->temporary, "we");

    if (file != NULL)
        print_metrics(file, metrics, last_success);
    /* The exporter that reads the file runs as another user. */
    if (file == NULL || fclose(file) != 0 || fchmod(target->fd, 0644) != 0)
        return fail(error, NSCLONE_FAILED, "cannot write %s: %m", target->name);
    return true;
}

/* A mistyped --metrics must not replace the source, an image or a key. */
static bool check_replacing(const char *path, struct error *error)
{
    char start[sizeof FILE_START] = "";
    struct stat status;

    if (stat(path, &status) != 0 || (S_ISREG(status.st_mode) && status.st_size == 0))
        return true;

    CLEANUP(fclosep) FILE *file = S_ISREG(status.st_mode) ? fopen(path, "re") : NULL;

    if (file == NULL || fgets(start, sizeof start, file) == NULL || strcmp(start, FILE_START) != 0)
        return fail(error, NSCLONE_REFUSED,
                    "%s exists and holds no metrics of nsclone; give --metrics another name", path);
    return true;
}

bool metrics_write(const char *path, const struct metrics *metrics, struct error *error)
{
    CLEANUP(newfile_close) struct newfile file = {0};

    if (!check_replacing(path, error) || !newfile_plan(&file, path, error))
        return false;
    if (!newfile_create(&file, error) || !fill(&file, metrics, error))
        return false;
    return newfile_publish(&file, true, error);
}
