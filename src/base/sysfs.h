/* The kernel's one-line attribute files. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

/* Trimmed. False, and an empty string, if it cannot be read. */
bool sysfs_text(const char *directory, const char *name, char *text, size_t capacity);
/* A binary attribute. Returns how many bytes it gave; 0 if it cannot be read. */
size_t sysfs_bytes(const char *directory, const char *name, void *bytes, size_t capacity);
/* 0 if it is absent or no plain number. */
uint64_t sysfs_number(const char *directory, const char *name);
/* A "MAJOR:MINOR" attribute; 0 if it is absent. */
dev_t sysfs_device(const char *directory, const char *name);
/* The directory of a block or character device, into PATH_MAX bytes. */
bool sysfs_directory(const char *type, dev_t device, char *directory);

/* Whether a glob pattern names anything in the directory. */
bool sysfs_has(const char *directory, const char *pattern);

/* How many of the attributes that a glob pattern names start with `prefix`. */
size_t sysfs_count(const char *directory, const char *pattern, const char *prefix);
