/* The checksum with which each superblock and tree node of btrfs begins. */
#pragma once

#include "base/error.h"

/* A type that this build cannot compute is a doubt. */
bool btrfs_checksum_check_type(uint16_t type, struct error *error) MUST_CHECK;

bool btrfs_checksum_matches(uint16_t type, const uint8_t *block, size_t bytes);
