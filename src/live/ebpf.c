#include "live/ebpf.h"

#include "base/cleanup.h"

#include <string.h>

#ifdef NSCLONE_BPF_OBJECT

#include "base/crc32c.h"
#include "base/units.h"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <fcntl.h>

__asm__(".pushsection .rodata\n"
        ".balign 8\n"
        "watch_object: .incbin \"" NSCLONE_BPF_OBJECT "\"\n"
        "watch_object_end:\n"
        ".popsection");

extern const uint8_t watch_object[] __attribute__((visibility("hidden")));
extern const uint8_t watch_object_end[] __attribute__((visibility("hidden")));

DEFINE_CLEANUP(bpf_object__close, struct bpf_object)

static const uint32_t cell_key = 0;

static size_t object_bytes(void)
{
    return (uintptr_t)watch_object_end - (uintptr_t)watch_object;
}

static bool configure(const struct bpf_object *object, const struct ebpf_part *programs, size_t program_count,
                      const struct ebpf_part *maps, size_t map_count)
{
    for (const struct ebpf_part *part = programs; part < programs + program_count; part++) {
        struct bpf_program *program = bpf_object__find_program_by_name(object, part->name);

        if (program == NULL || bpf_program__set_autoload(program, part->fd != NULL) != 0)
            return false;
    }
    for (const struct ebpf_part *part = maps; part < maps + map_count; part++) {
        struct bpf_map *map = bpf_object__find_map_by_name(object, part->name);

        if (map == NULL ||
            (part->entries != 0 && bpf_map__set_max_entries(map, (uint32_t)part->entries) != 0))
            return false;
    }
    return true;
}

static bool keep_descriptor(const struct ebpf_part *part, int fd)
{
    *part->fd = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    return *part->fd >= 0;
}

static bool load(const struct ebpf_part *programs, size_t program_count, const struct ebpf_part *maps,
                 size_t map_count, const void *constants, size_t constant_bytes)
{
    CLEANUP(bpf_object__closep)
    struct bpf_object *object = bpf_object__open_mem(watch_object, object_bytes(), NULL);
    struct bpf_map *rodata = object != NULL ? bpf_object__find_map_by_name(object, ".rodata") : NULL;

    if (rodata == NULL || !configure(object, programs, program_count, maps, map_count) ||
        bpf_map__set_initial_value(rodata, constants, constant_bytes) != 0 || bpf_object__load(object) != 0)
        return false;
    for (const struct ebpf_part *part = programs; part < programs + program_count; part++) {
        if (part->fd != NULL &&
            !keep_descriptor(part, bpf_program__fd(bpf_object__find_program_by_name(object, part->name))))
            return false;
    }
    for (const struct ebpf_part *part = maps; part < maps + map_count; part++) {
        if (part->fd != NULL && !keep_descriptor(part, bpf_object__find_map_fd_by_name(object, part->name)))
            return false;
    }
    return true;
}

bool ebpf_load(const struct ebpf_part *programs, size_t program_count, const struct ebpf_part *maps,
               size_t map_count, const void *constants, size_t constant_bytes)
{
    const libbpf_print_fn_t printer = libbpf_set_print(NULL);
    const bool ok = load(programs, program_count, maps, map_count, constants, constant_bytes);

    libbpf_set_print(printer);
    return ok;
}

uint32_t ebpf_object_checksum(void)
{
    return crc32c(watch_object, object_bytes());
}

struct text ebpf_describe_failure(void)
{
    return text_printf("eBPF is not available (%s; it needs root, and Linux 5.17 with BTF)", strerror(errno));
}

static int descriptor_from(int result)
{
    return result >= 0 ? result : -1;
}

int ebpf_attach(int program_fd)
{
    return descriptor_from(bpf_raw_tracepoint_open(NULL, program_fd));
}

bool ebpf_add_misses(int program_fd, uint64_t *misses)
{
    struct bpf_prog_info info = {0};
    uint32_t bytes = sizeof info;

    if (bpf_obj_get_info_by_fd(program_fd, &info, &bytes) != 0)
        return false;
    *misses += info.recursion_misses;
    return true;
}

bool ebpf_pin(int fd, const char *path)
{
    return bpf_obj_pin(fd, path) == 0;
}

int ebpf_open_pinned(const char *path)
{
    return descriptor_from(bpf_obj_get(path));
}

bool ebpf_list_next(struct ebpf_listing *listing)
{
    int result = 0;

    /* An empty map, as in a pause, is much quicker to recognise than to list. */
    listing->count = 0;
    if (!listing->has_begun)
        result = bpf_map_get_next_key(listing->fd, NULL, listing->keys);
    listing->has_begun = true;
    if (result != -ENOENT) {
        listing->count = listing->capacity;
        result = bpf_map_lookup_batch(listing->fd, &listing->position, &listing->position, listing->keys,
                                      listing->values, &listing->count, NULL);
    }
    listing->has_ended = result == -ENOENT;
    return result == 0 || listing->has_ended;
}

bool ebpf_take_element(int map_fd, const void *key, void *value)
{
    return bpf_map_lookup_and_delete_elem(map_fd, key, value) == 0;
}

int ebpf_create_cell(size_t bytes)
{
    return descriptor_from(
        bpf_map_create(BPF_MAP_TYPE_ARRAY, "nsclone", sizeof cell_key, (uint32_t)bytes, 1, NULL));
}

bool ebpf_read_cell(int fd, void *value, size_t bytes)
{
    struct bpf_map_info info = {0};
    uint32_t info_bytes = sizeof info;

    if (bpf_obj_get_info_by_fd(fd, &info, &info_bytes) != 0)
        return false;
    errno = EINVAL;
    if (info.type != BPF_MAP_TYPE_ARRAY || info.key_size != sizeof cell_key)
        return false;

    CLEANUP(freep) uint8_t *whole = calloc(1, max_u64(info.value_size, bytes));

    if (whole == NULL || bpf_map_lookup_elem(fd, &cell_key, whole) != 0)
        return false;
    memcpy(value, whole, bytes);
    return true;
}

bool ebpf_write_cell(int fd, const void *value)
{
    return bpf_map_update_elem(fd, &cell_key, value, BPF_ANY) == 0;
}

#else

#pragma GCC diagnostic ignored "-Wunused-parameter"

static bool unsupported(void)
{
    errno = ENOTSUP;
    return false;
}

bool ebpf_load(const struct ebpf_part *programs, size_t program_count, const struct ebpf_part *maps,
               size_t map_count, const void *constants, size_t constant_bytes)
{
    return unsupported();
}

uint32_t ebpf_object_checksum(void)
{
    return 0;
}

struct text ebpf_describe_failure(void)
{
    return (struct text){"this nsclone was built without eBPF"};
}

int ebpf_attach(int program_fd)
{
    unsupported();
    return -1;
}

bool ebpf_add_misses(int program_fd, uint64_t *misses)
{
    return unsupported();
}

bool ebpf_pin(int fd, const char *path)
{
    return unsupported();
}

int ebpf_open_pinned(const char *path)
{
    unsupported();
    return -1;
}

bool ebpf_list_next(struct ebpf_listing *listing)
{
    return unsupported();
}

bool ebpf_take_element(int map_fd, const void *key, void *value)
{
    return unsupported();
}

int ebpf_create_cell(size_t bytes)
{
    unsupported();
    return -1;
}

bool ebpf_read_cell(int fd, void *value, size_t bytes)
{
    return unsupported();
}

bool ebpf_write_cell(int fd, const void *value)
{
    return unsupported();
}

#endif
