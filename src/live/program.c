#include "live/program.h"

#ifdef NSCLONE_BPF_OBJECT

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <errno.h>
#include <string.h>
#include <sys/mman.h>

__asm__(".pushsection .rodata\n"
        ".balign 8\n"
        "watch_object: .incbin \"" NSCLONE_BPF_OBJECT "\"\n"
        "watch_object_end:\n"
        ".popsection");

extern const char watch_object[] __attribute__((visibility("hidden")));
extern const char watch_object_end[] __attribute__((visibility("hidden")));

enum {
    IN_FLIGHT_BATCH = 512
};

static const char *const hook_names[HOOK_COUNT] = {
    [HOOK_REQUEST_DONE] = "on_request_done", [HOOK_REQUEST_ISSUED] = "on_request_issued",
    [HOOK_BIO_DONE] = "on_bio_done",         [HOOK_BIO_DONE_SPARE] = "on_bio_done_spare",
    [HOOK_BIO_REMAPPED] = "on_bio_remapped", [HOOK_BIO_QUEUED] = "on_bio_queued",
};

static bool uses_hook(const struct program *program, enum hook hook)
{
    return hook == HOOK_REQUEST_DONE || program->follows_bios == (hook >= HOOK_BIO_DONE);
}

static bool size_map(const struct program *program, const char *name, size_t entries)
{
    struct bpf_map *map = bpf_object__find_map_by_name(program->object, name);

    return map != NULL && bpf_map__set_max_entries(map, (uint32_t)entries) == 0;
}

static bool configure(struct program *program, const struct watch_settings *settings)
{
    struct bpf_map *constants = bpf_object__find_map_by_name(program->object, ".rodata");

    for (enum hook i = 0; i < HOOK_COUNT; i++) {
        program->hooks[i] = bpf_object__find_program_by_name(program->object, hook_names[i]);
        if (program->hooks[i] == NULL ||
            bpf_program__set_autoload(program->hooks[i], uses_hook(program, i)) != 0)
            return false;
    }
    if (!size_map(program, "dirty_words", program->dirty_word_count) ||
        !size_map(program, "in_flight", WATCH_IN_FLIGHT_MAX) ||
        !size_map(program, "handed_down", program->follows_bios ? WATCH_HANDED_DOWN_MAX : 1))
        return false;
    return constants != NULL && bpf_map__set_initial_value(constants, settings, sizeof *settings) == 0;
}

static void *share_map(const struct program *program, const char *name, size_t bytes)
{
    void *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED,
                        bpf_object__find_map_fd_by_name(program->object, name), 0);

    return memory != MAP_FAILED ? memory : NULL;
}

/* Leaves errno set if it fails. */
static bool load(struct program *program, const struct watch_settings *settings)
{
    program->object =
        bpf_object__open_mem(watch_object, (uintptr_t)watch_object_end - (uintptr_t)watch_object, NULL);
    if (program->object == NULL || !configure(program, settings) || bpf_object__load(program->object) != 0)
        return false;
    program->in_flight_fd = bpf_object__find_map_fd_by_name(program->object, "in_flight");
    program->state = share_map(program, ".bss", sizeof *program->state);
    program->dirty_words = share_map(program, "dirty_words", program->dirty_word_count * sizeof(uint64_t));
    return program->state != NULL && program->dirty_words != NULL;
}

/* Leaves errno set if it fails. */
static bool attach(struct program *program)
{
    for (enum hook i = 0; i < HOOK_COUNT; i++) {
        if (!uses_hook(program, i))
            continue;
        program->links[i] = bpf_program__attach(program->hooks[i]);
        if (program->links[i] == NULL)
            return false;
    }
    return true;
}

static struct text describe_failure(void)
{
    return text_printf("eBPF is not available (%s; it needs root, and Linux 5.17 with BTF)", strerror(errno));
}

bool program_load(struct program *program, const struct watch_settings *settings, size_t dirty_word_count,
                  struct text *reason)
{
    const libbpf_print_fn_t printer = libbpf_set_print(NULL);

    program->dirty_word_count = dirty_word_count;
    program->follows_bios = settings->bio_disk != 0;

    const bool ok = load(program, settings);

    if (!ok)
        *reason = describe_failure();
    libbpf_set_print(printer);
    return ok;
}

bool program_attach(struct program *program, struct text *reason)
{
    const libbpf_print_fn_t printer = libbpf_set_print(NULL);
    const bool ok = attach(program);

    if (!ok)
        *reason = describe_failure();
    libbpf_set_print(printer);
    return ok;
}

void program_close(struct program *program)
{
    for (size_t i = HOOK_COUNT; i-- > 0;)
        bpf_link__destroy(program->links[i]);
    if (program->state != NULL)
        munmap((void *)program->state, sizeof *program->state);
    if (program->dirty_words != NULL)
        munmap(program->dirty_words, program->dirty_word_count * sizeof(uint64_t));
    bpf_object__close(program->object);
}

bool program_add_misses(const struct program *program, enum hook hook, uint64_t *misses)
{
    struct bpf_prog_info info = {0};
    uint32_t bytes = sizeof info;

    if (!uses_hook(program, hook))
        return true;
    if (bpf_obj_get_info_by_fd(bpf_program__fd(program->hooks[hook]), &info, &bytes) != 0)
        return false;
    *misses += info.recursion_misses;
    return true;
}

bool program_visit_in_flight(const struct program *program,
                             void (*visit)(void *context, struct write_in_flight write), void *context)
{
    uint64_t addresses[IN_FLIGHT_BATCH];
    struct watch_range ranges[IN_FLIGHT_BATCH];
    uint32_t position = 0;
    int result = 0;

    /* An empty map, as in a pause, is much quicker to recognise than to list. */
    if (bpf_map_get_next_key(program->in_flight_fd, NULL, addresses) == -ENOENT)
        return true;
    while (result == 0) {
        uint32_t count = IN_FLIGHT_BATCH;

        result = bpf_map_lookup_batch(program->in_flight_fd, &position, &position, addresses, ranges, &count,
                                      NULL);
        if (result != 0 && result != -ENOENT)
            return false;
        for (uint32_t i = 0; i < count; i++)
            visit(context, (struct write_in_flight){addresses[i], {ranges[i].start, ranges[i].end}});
    }
    return true;
}

struct range program_forget_write(const struct program *program, uint64_t address)
{
    struct watch_range range;

    if (bpf_map_lookup_and_delete_elem(program->in_flight_fd, &address, &range) != 0)
        return (struct range){0};
    return (struct range){range.start, range.end};
}

#else

bool program_load(struct program *program, const struct watch_settings *settings, size_t dirty_word_count,
                  struct text *reason)
{
    (void)settings;
    (void)dirty_word_count;
    return program_attach(program, reason);
}

bool program_attach(struct program *program, struct text *reason)
{
    (void)program;
    *reason = (struct text){"this nsclone was built without eBPF"};
    return false;
}

void program_close(struct program *program)
{
    (void)program;
}

bool program_add_misses(const struct program *program, enum hook hook, uint64_t *misses)
{
    (void)program;
    (void)hook;
    *misses = 0;
    return false;
}

bool program_visit_in_flight(const struct program *program,
                             void (*visit)(void *context, struct write_in_flight write), void *context)
{
    (void)program;
    (void)visit;
    (void)context;
    return false;
}

struct range program_forget_write(const struct program *program, uint64_t address)
{
    (void)program;
    (void)address;
    return (struct range){0};
}

#endif
