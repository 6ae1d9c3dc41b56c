"""Writes a seeded disk to standard output: noise, then a long run of zeros, then both in ragged pieces."""

import random
import sys

MIB = 1 << 20
rng = random.Random(sys.argv[1])
disk = bytearray(rng.randbytes(16 * MIB) + bytes(24 * MIB))
while len(disk) < 48 * MIB:
    disk += rng.randbytes(rng.randrange(1, 300000)) + bytes(rng.randrange(1, 300000))
sys.stdout.buffer.write(disk[: 48 * MIB])
