#include "image/input.h"

#include "base/background_thread.h"
#include "base/bytes.h"
#include "image/input_backend.h"
#include "image/input_window.h"
#include "store/store.h"

#include <assert.h>
#include <inttypes.h>
#include <limits.h>
#include <stdlib.h>

#define WINDOW_BYTES (4 * MIB)
#define WINDOW_BYTES_MIN (128 * KIB)
#define FIRST_READ_BYTES (16 * KIB) /* after a seek; reads grow while access is sequential */

/* A range of the image in memory. */
struct window {
    struct window_memory *memory;
    struct range range;
    bool auth_failed; /* for the chunk that follows the range */
};

struct input {
    struct input_backend backend;
    char path[PATH_MAX];
    uint64_t position;

    struct window_pool pool;
    struct window current;
    struct window next;  /* of a file: read in the background, once reads have grown to their limit */
    uint64_t read_bytes; /* the size of a read, at present */
    uint64_t read_bytes_max;
    struct background_thread loading;
};

/* Without a `name`, errors speak of the path. */
static struct input *input_new(struct task *task, const char *path, const char *name, struct error *error)
{
    struct input *input = allocate(1, sizeof *input, error);

    if (input == NULL)
        return NULL;
    snprintf(input->path, sizeof input->path, "%s", path);
    input->backend = (struct input_backend){
        .task = task, .name = name != NULL ? name : input->path, .fd = -1, .size = BYTES_UNKNOWN};
    input->read_bytes_max = WINDOW_BYTES;
    input->current.memory = window_pool_take(&input->pool, NULL);
    input->next.memory = window_pool_take(&input->pool, input->current.memory);
    return input;
}

struct input *input_open(struct task *task, const char *path, struct input_settings settings,
                         struct error *error)
{
    const bool is_stdin = strcmp(path, "-") == 0;
    const char *name = settings.name == NULL && is_stdin ? "standard input" : settings.name;
    CLEANUP(input_closep) struct input *input = input_new(task, path, name, error);

    if (input == NULL)
        return NULL;
    input->backend.salvage = settings.salvage;
    input->backend.only_file = settings.only_file;
    if (!backend_open(&input->backend, settings.keys, path, error))
        return NULL;
    return TAKE(input);
}

struct input *input_from_byte_stream(struct task *task, struct byte_stream *byte_stream, const char *name,
                                     struct error *error)
{
    struct input *input = input_new(task, "-", name, error);

    if (input != NULL)
        input->backend.byte_stream = byte_stream;
    return input;
}

void input_close(struct input *input)
{
    if (input == NULL)
        return;
    background_cancel(&input->loading);
    backend_close(&input->backend);
    window_pool_close(&input->pool);
    free(input);
}

const char *input_name(const struct input *input)
{
    return input->backend.name;
}

const char *input_path(const struct input *input)
{
    return input->path;
}

const struct stat *input_status(const struct input *input)
{
    return &input->backend.status;
}

struct stored_file input_file(const struct input *input)
{
    return input->backend.file;
}

bool input_was_replaced(const struct input *input)
{
    struct stored_file now;
    struct error ignored;

    if (!input->backend.file.exists || strcmp(input->path, "-") == 0)
        return false;
    return store_find(input->backend.task, input->path, &now, &ignored) &&
           !is_same_file(now, input->backend.file);
}

bool input_is_encrypted(const struct input *input)
{
    return input->backend.encrypted;
}

bool input_is_salvaged(const struct input *input)
{
    return input->backend.salvage;
}

uint64_t input_size(const struct input *input)
{
    return input->backend.size;
}

uint64_t input_position(const struct input *input)
{
    return input->position;
}

void input_limit_read_ahead(struct input *input, uint64_t bytes)
{
    input->read_bytes_max =
        min_u64(max_u64(align_down(bytes / 2, WINDOW_BYTES_MIN), WINDOW_BYTES_MIN), WINDOW_BYTES);
}

void input_seek(struct input *input, uint64_t position)
{
    assert(input->backend.size != BYTES_UNKNOWN || position == input->position);
    input->position = min_u64(position, input->backend.size);
    if (input->position < input->current.range.start || input->position > input->current.range.end)
        input->current.range = (struct range){input->position, input->position};
}

/* Fills the next window, whose range must be empty and start where the read does. */
static bool load_next(void *context, struct error *error)
{
    struct input *input = context;
    struct window *next = &input->next;
    size_t got = 0;

    if (!buffer_reserve(&next->memory->buffer, input->read_bytes, error) ||
        !backend_read_at(&input->backend, next->range.start, next->memory->buffer.bytes, input->read_bytes,
                         &got, &next->auth_failed, error))
        return false;
    next->range.end += got;
    return true;
}

/* The two fill functions make the current window hold `wanted` bytes from the position, unless the input ends
 * first. Consecutive windows of a file overlap by the backend's alignment, so that one of them holds those
 * bytes in one piece. */
static bool fill_from_file(struct input *input, size_t wanted, struct error *error)
{
    const struct window previous = input->current;
    const uint64_t alignment = input->backend.alignment;
    const uint64_t start = align_down(input->position, alignment);
    const uint64_t wanted_end = min_u64(input->position + wanted, input->backend.size);
    const struct range *ahead = &input->next.range;

    /* An error in reading ahead is dropped. If those bytes are needed, they are read again below. */
    background_join(&input->loading);
    if (input->position < ahead->start || wanted_end > ahead->end || ahead->start == ahead->end) {
        const uint64_t grown = previous.range.start < previous.range.end ? 4 * input->read_bytes : 0;

        input->read_bytes = min_u64(
            max_u64(max_u64(grown, FIRST_READ_BYTES), align_up(input->position + wanted - start, alignment)),
            input->read_bytes_max);
        input->next.range = (struct range){start, start};
        if (!load_next(input, error))
            return false;
        if (input->next.auth_failed && ahead->end < wanted_end)
            return backend_auth_error(&input->backend, ahead->end, error);
    }
    input->current = input->next;
    input->current.range.end = max_u64(input->current.range.end, input->position);
    input->next = (struct window){.memory = window_pool_take(&input->pool, input->current.memory)};

    const uint64_t end = input->current.range.end;

    if (end - input->current.range.start == input->read_bytes_max && input->read_bytes_max > 2 * alignment &&
        end < input->backend.size) {
        input->next.range = (struct range){end - alignment, end - alignment};
        background_start(&input->loading, load_next, input);
    }
    return task_tick(input->backend.task, error);
}

static bool fill_from_pipe(struct input *input, size_t wanted, struct error *error)
{
    struct range *range = &input->current.range;

    if (!buffer_reserve(&input->current.memory->buffer, WINDOW_BYTES, error))
        return false;

    uint8_t *buffer = input->current.memory->buffer.bytes;

    memmove(buffer, buffer + (input->position - range->start), range->end - input->position);
    range->start = input->position;
    for (size_t got = 1; got > 0 && range->end - range->start < wanted; range->end += got) {
        const size_t have = range->end - range->start;

        if (!backend_read_next(&input->backend, buffer + have, WINDOW_BYTES - have, &got, error))
            return false;
    }
    return true;
}

bool input_peek(struct input *input, size_t wanted, const uint8_t **start, size_t *bytes, struct error *error)
{
    const struct window *window = &input->current;

    assert(wanted <= PAGE_BYTES);
    if (window->range.end - input->position < wanted) {
        if (input->backend.size == BYTES_UNKNOWN && !fill_from_pipe(input, wanted, error))
            return false;
        if (input->backend.size != BYTES_UNKNOWN && !fill_from_file(input, wanted, error))
            return false;
    }
    *start = window->memory->buffer.bytes + (input->position - window->range.start);
    *bytes = window->range.end - input->position;
    return true;
}

static bool cut_short(const struct input *input, struct error *error)
{
    return fail(error, NSCLONE_DAMAGED,
                "%s is cut short at byte %" PRIu64 "; did what wrote or sent it fail?", input->backend.name,
                input->position);
}

/* A pipe's window is reused at once, so no copy out of it can wait. A large read passes it by instead. */
static bool can_read_past_window(const struct input *input, uint64_t bytes)
{
    return input->backend.size == BYTES_UNKNOWN && input->position == input->current.range.end &&
           bytes >= BACKEND_READ_BYTES_MIN;
}

static bool read_past_window(struct input *input, uint8_t *into, size_t capacity, struct error *error)
{
    size_t got = 0;

    if (!backend_read_next(&input->backend, into, capacity, &got, error))
        return false;
    if (got == 0)
        return cut_short(input, error);
    input->position += got;
    input->current.range = (struct range){input->position, input->position};
    return true;
}

/* Takes at least one byte. An input whose reading ahead is limited has no memory to spare for copies that
 * wait. */
static bool read_from_window(struct input *input, uint8_t *into, uint64_t most_bytes,
                             struct deferred_copies *copies, struct error *error)
{
    const bool can_defer =
        copies != NULL && input->backend.size != BYTES_UNKNOWN && input->read_bytes_max == WINDOW_BYTES;
    const uint8_t *start = NULL;
    size_t count = 0;

    if (!input_peek(input, 1, &start, &count, error))
        return false;
    if (count == 0)
        return cut_short(input, error);
    count = min_u64(count, most_bytes);
    if (into != NULL && can_defer)
        window_pool_defer(&input->pool, copies,
                          (struct deferred_copy){into, start, count, input->current.memory});
    else if (into != NULL)
        memcpy(into, start, count);
    input->position += count;
    return true;
}

bool input_read_deferred(struct input *input, uint8_t *into, uint64_t bytes, struct deferred_copies *copies,
                         struct error *error)
{
    const uint64_t start = input->position;
    const uint64_t end = start + bytes;

    if (into == NULL && input->backend.size != BYTES_UNKNOWN)
        input_seek(input, end);
    while (input->position < end) {
        uint8_t *rest = into != NULL ? into + (input->position - start) : NULL;
        const uint64_t rest_bytes = end - input->position;
        const bool passes_by = rest != NULL && can_read_past_window(input, rest_bytes);

        if (passes_by && !read_past_window(input, rest, rest_bytes, error))
            return false;
        if (!passes_by && !read_from_window(input, rest, rest_bytes, copies, error))
            return false;
    }
    return true;
}

bool input_read(struct input *input, uint8_t *into, uint64_t bytes, struct error *error)
{
    return input_read_deferred(input, into, bytes, NULL, error);
}
