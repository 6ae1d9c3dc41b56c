#include "live/program.h"

#include "base/cleanup.h"
#include "live/ebpf.h"

#include <string.h>
#include <sys/mman.h>

static const char *const hook_names[HOOK_COUNT] = {
    [HOOK_REQUEST_DONE] = "on_request_done", [HOOK_REQUEST_ISSUED] = "on_request_issued",
    [HOOK_BIO_DONE] = "on_bio_done",         [HOOK_BIO_DONE_SPARE] = "on_bio_done_spare",
    [HOOK_BIO_REMAPPED] = "on_bio_remapped", [HOOK_BIO_QUEUED] = "on_bio_queued",
};

/* As they are pinned. */
static const char *const map_names[SHARED_MAPS] = {
    [SHARED_STATE] = "state", [SHARED_DIRTY_WORDS] = "dirty_words", [SHARED_IN_FLIGHT] = "in_flight"};

enum {
    IN_FLIGHT_BATCH = 512
};

static bool uses_hook(const struct program *program, enum hook hook)
{
    return hook < HOOK_BIO_DONE || program->follows_bios;
}

static void begin(struct program *program, bool follows_bios, size_t dirty_word_count)
{
    *program =
        (struct program){.is_open = true, .follows_bios = follows_bios, .dirty_word_count = dirty_word_count};
    memset(program->hook_fds, -1, sizeof program->hook_fds);
    memset(program->link_fds, -1, sizeof program->link_fds);
    memset(program->map_fds, -1, sizeof program->map_fds);
}

static void *share_map(const struct program *program, enum shared_map map, size_t bytes)
{
    void *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, program->map_fds[map], 0);

    return memory != MAP_FAILED ? memory : NULL;
}

static bool share_maps(struct program *program)
{
    program->state = share_map(program, SHARED_STATE, sizeof *program->state);
    program->dirty_words =
        share_map(program, SHARED_DIRTY_WORDS, program->dirty_word_count * sizeof(uint64_t));
    return program->state != NULL && program->dirty_words != NULL;
}

static bool load_object(struct program *program, const struct watch_settings *settings)
{
    struct ebpf_part hooks[HOOK_COUNT];
    struct ebpf_part maps[] = {
        {".bss", .fd = &program->map_fds[SHARED_STATE]},
        {"dirty_words", program->dirty_word_count, &program->map_fds[SHARED_DIRTY_WORDS]},
        {"in_flight", WATCH_IN_FLIGHT_MAX, &program->map_fds[SHARED_IN_FLIGHT]},
        {"handed_down", program->follows_bios ? WATCH_HANDED_DOWN_MAX : 1, NULL},
    };

    for (enum hook i = 0; i < HOOK_COUNT; i++)
        hooks[i] =
            (struct ebpf_part){hook_names[i], .fd = uses_hook(program, i) ? &program->hook_fds[i] : NULL};
    return ebpf_load(hooks, COUNT_OF(hooks), maps, COUNT_OF(maps), settings, sizeof *settings);
}

bool program_load(struct program *program, const struct watch_settings *settings, size_t dirty_word_count,
                  struct text *reason)
{
    begin(program, settings->bio_disk != 0, dirty_word_count);
    if (load_object(program, settings) && share_maps(program))
        return true;
    *reason = ebpf_describe_failure();
    return false;
}

bool program_attach(struct program *program, struct text *reason)
{
    for (enum hook i = 0; i < HOOK_COUNT; i++) {
        if (!uses_hook(program, i))
            continue;
        program->link_fds[i] = ebpf_attach(program->hook_fds[i]);
        if (program->link_fds[i] < 0) {
            *reason = ebpf_describe_failure();
            return false;
        }
    }
    return true;
}

/* Calls `visit` for each descriptor that a pinned program needs, until it fails. */
static bool visit_pins(struct program *program, const char *directory,
                       bool (*visit)(const char *path, int *fd))
{
    for (enum shared_map i = 0; i < SHARED_MAPS; i++) {
        if (!visit(text_printf("%s/%s", directory, map_names[i]).s, &program->map_fds[i]))
            return false;
    }
    for (enum hook i = 0; i < HOOK_COUNT; i++) {
        if (uses_hook(program, i) &&
            (!visit(text_printf("%s/%s", directory, hook_names[i]).s, &program->hook_fds[i]) ||
             !visit(text_printf("%s/%s_link", directory, hook_names[i]).s, &program->link_fds[i])))
            return false;
    }
    return true;
}

static bool pin(const char *path, int *fd)
{
    return ebpf_pin(*fd, path);
}

bool program_pin(struct program *program, const char *directory)
{
    return visit_pins(program, directory, pin);
}

static bool open_pinned(const char *path, int *fd)
{
    *fd = ebpf_open_pinned(path);
    return *fd >= 0;
}

bool program_reopen(struct program *program, const char *directory, bool follows_bios,
                    size_t dirty_word_count)
{
    begin(program, follows_bios, dirty_word_count);
    return visit_pins(program, directory, open_pinned) && share_maps(program);
}

void program_close(struct program *program)
{
    if (!program->is_open)
        return;
    for (size_t i = HOOK_COUNT; i-- > 0;) {
        closep(&program->link_fds[i]);
        closep(&program->hook_fds[i]);
    }
    for (size_t i = 0; i < SHARED_MAPS; i++)
        closep(&program->map_fds[i]);
    if (program->state != NULL)
        munmap((void *)program->state, sizeof *program->state);
    if (program->dirty_words != NULL)
        munmap(program->dirty_words, program->dirty_word_count * sizeof(uint64_t));
    *program = (struct program){0};
}

bool program_add_misses(const struct program *program, enum hook hook, uint64_t *misses)
{
    return !uses_hook(program, hook) || ebpf_add_misses(program->hook_fds[hook], misses);
}

bool program_visit_in_flight(const struct program *program,
                             void (*visit)(void *context, struct write_in_flight write), void *context)
{
    uint64_t addresses[IN_FLIGHT_BATCH];
    struct watch_range ranges[IN_FLIGHT_BATCH];
    struct ebpf_listing listing = {.fd = program->map_fds[SHARED_IN_FLIGHT],
                                   .keys = addresses,
                                   .values = ranges,
                                   .capacity = IN_FLIGHT_BATCH};

    for (size_t i = 0; !program->follows_bios && i < COUNT_OF(program->state->seats); i++) {
        const volatile struct watch_seat *seat = &program->state->seats[i];
        const struct watch_range range = watch_seat_range(__atomic_load_n(&seat->write, __ATOMIC_SEQ_CST));

        if (range.start < range.end)
            visit(context, (struct write_in_flight){seat->address, {range.start, range.end}, true});
    }
    while (!listing.has_ended) {
        if (!ebpf_list_next(&listing))
            return false;
        for (uint32_t i = 0; i < listing.count; i++)
            visit(context, (struct write_in_flight){addresses[i], {ranges[i].start, ranges[i].end}, false});
    }
    return true;
}

struct range program_forget_write(const struct program *program, struct write_in_flight write)
{
    volatile struct watch_seat *seat = &program->state->seats[watch_seat_index(write.address)];
    struct watch_range range;

    if (write.is_in_seat)
        range = watch_seat_range(__atomic_exchange_n(&seat->write, 0, __ATOMIC_SEQ_CST));
    else if (!ebpf_take_element(program->map_fds[SHARED_IN_FLIGHT], &write.address, &range))
        return (struct range){0};
    return (struct range){range.start, range.end};
}
