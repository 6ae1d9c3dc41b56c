/* The calls of libbpf. In a build without eBPF, each of them fails. A function that fails sets errno, and one
 * that gives a descriptor then gives -1. */
#pragma once

#include "base/text.h"

#include <stdbool.h>

/* A program or a map in the object that watch.bpf.c compiles to. */
struct ebpf_part {
    const char *name;
    size_t entries; /* of a map; 0 leaves them as they are */
    int *fd;        /* gets a descriptor. With NULL, a program is not loaded */
};

/* `constants` are the contents of the object's .rodata. */
bool ebpf_load(const struct ebpf_part *programs, size_t program_count, const struct ebpf_part *maps,
               size_t map_count, const void *constants, size_t constant_bytes);

/* A checksum of the object. */
uint32_t ebpf_object_checksum(void);

/* Why the last call failed, for the user. */
struct text ebpf_describe_failure(void);

/* The program runs until the descriptor is closed, and any pin of it removed. */
int ebpf_attach(int program_fd);

bool ebpf_add_misses(int program_fd, uint64_t *misses);

bool ebpf_pin(int fd, const char *path);
int ebpf_open_pinned(const char *path);

/* Lists a map whose keys have at most 8 bytes, batch by batch. Starts zeroed, but for the first four. */
struct ebpf_listing {
    int fd;
    void *keys;
    void *values;
    uint32_t capacity;
    uint32_t count;
    uint32_t position;
    bool has_begun;
    bool has_ended;
};

bool ebpf_list_next(struct ebpf_listing *listing);

/* Looks an element up, and removes it. */
bool ebpf_take_element(int map_fd, const void *key, void *value);

/* A *cell* is a map with one value, which no program uses. Reading gives as much of the value as fits, and
 * zeros for the rest. */
int ebpf_create_cell(size_t bytes);
bool ebpf_read_cell(int fd, void *value, size_t bytes);
bool ebpf_write_cell(int fd, const void *value);
