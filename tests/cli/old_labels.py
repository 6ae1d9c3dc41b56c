"""Writes the label that a former RAID member has at its end.

usage: old_labels.py FILE linux_raid_member|isw_raid_member|ddf_raid_member|zfs_member
"""
import os
import struct
import sys


def linux_raid_member(size):
    """The superblock of an md mirror, in version 1.0."""
    sector = (size // 512 - 16) & ~7
    block = bytearray(4096)
    struct.pack_into("<IIII16s5s", block, 0, 0xA92B4EFC, 1, 0, 0, bytes(range(1, 17)), b"old:0")
    struct.pack_into("<QiIQII", block, 64, 1700000000, 1, 0, sector - 8, 0, 2)
    struct.pack_into("<QQQ", block, 128, 0, sector - 8, sector)
    struct.pack_into("<I", block, 220, 2)
    struct.pack_into("<HH", block, 256, 0, 1)
    total = sum(struct.unpack_from("<65I", block))
    struct.pack_into("<I", block, 216, ((total & 0xFFFFFFFF) + (total >> 32)) & 0xFFFFFFFF)
    yield sector * 512, block


def isw_raid_member(size):
    yield size - 1024, b"Intel Raid ISM Cfg Sig. 1.1.00".ljust(512, b"\0")


def ddf_raid_member(size):
    """The anchor in the last sector, and the primary header that it points to."""
    primary = size - (16 << 20)
    header = bytearray(512)
    struct.pack_into(">I4x24s8s", header, 0, 0xDE11DE11, b"old", b"01.02.00")
    struct.pack_into(">Q", header, 96, primary // 512)
    yield primary, header
    yield size - 512, header


def zfs_member(size):
    """The last two labels, each with a list of properties in XDR and a ring of uberblocks."""
    properties = struct.pack(">4BII", 1, 1, 0, 0, 0, 1)
    for name, value in ((b"version", 5000), (b"state", 0), (b"txg", 128), (b"guid", 1)):
        pair = struct.pack(f">I{(len(name) + 3) & ~3}sIIQ", len(name), name, 8, 1, value)
        properties += struct.pack(">II", 8 + len(pair), 32) + pair
    for label in (size - 512 * 1024, size - 256 * 1024):
        yield label, (bytes(16 * 1024) + properties).ljust(128 * 1024, b"\0")
        for slot in range(128):
            yield label + (128 + slot) * 1024, struct.pack("<QQQ", 0x00BAB10C, 5000, slot + 1)


with open(sys.argv[1], "r+b") as disk:
    for offset, data in globals()[sys.argv[2]](disk.seek(0, os.SEEK_END)):
        disk.seek(offset)
        disk.write(data)
