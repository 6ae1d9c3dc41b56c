#!/usr/bin/env python3
"""A second reader of images, written from docs/format.md alone, to show that the document is enough.

It reads versions 1 and 2, and needs only Python and zstd. --fingerprints also needs the command of OpenSSL 3.
"""

import argparse
import io
import os
import re

import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256
from itertools import accumulate
from pathlib import Path

Range = tuple[int, int]  # start and end
Extent = tuple[int, int, int]  # kind, start and end

PAGE, LEAF, GIB = 1 << 12, 1 << 16, 1 << 30
MARK = b"\x28\xb5\x2f\xfd\x08nsclone pk\n"
PACKED, METADATA, ZONES, PASSES, PARENT, FINGERPRINTS = 1, 2, 4, 8, 16, 32
DATA, UNCHANGED = 0, 4
CRC = list(range(256))
for _ in range(8):
    CRC = [c >> 1 ^ (0x82F63B78 if c & 1 else 0) for c in CRC]


def need(ok: object, what: str) -> None:
    if not ok:
        sys.exit(f"reader.py: bad {what}")


def crc32c(data: bytes) -> int:
    crc = 0xFFFFFFFF
    for byte in data:
        crc = CRC[crc & 255 ^ byte] ^ crc >> 8
    return crc ^ 0xFFFFFFFF


def blank(data: bytes | bytearray) -> bool:
    return data == bytes(len(data))


def unzstd(frames: list[bytes]) -> list[bytes]:
    # A raw frame of random bytes after each one shows where its content ends, with one run of zstd.
    cut = os.urandom(16)
    fence = b"\x28\xb5\x2f\xfd\x20\x10\x81\0\0" + cut
    done = subprocess.run(["zstd", "-dcq"], input=fence.join(frames) + fence, stdout=subprocess.PIPE)
    need(done.returncode == 0 and done.stdout.count(cut) == len(frames), "zstd frame")
    return done.stdout.split(cut)[:-1]


def gmac(key: bytes, message: bytes) -> bytes:
    # openssl takes a key only as an argument, where other users can see it: use this on images made for tests.
    options = ["-cipher", "AES-128-GCM", "-macopt", f"hexkey:{key.hex()}", "-macopt", f"hexiv:{bytes(12).hex()}"]
    done = subprocess.run(["openssl", "mac", "-binary", *options, "GMAC"], input=message, stdout=subprocess.PIPE)
    need(done.returncode == 0 and len(done.stdout) == 16, "answer from openssl")
    return done.stdout


class Image:
    def __init__(self, path: Path, fingerprints: bool, room: int = 255) -> None:
        """Reads the image and its ancestors, of which it may have so many."""
        self.raw, self.check_fingerprints = path.read_bytes(), fingerprints
        self.at = len(MARK) if self.raw.startswith(MARK) else 0
        self.packed, self.id = self.at > 0, self.raw[self.at + 16 : self.at + 32]
        header = self.frame(b"NSCH")
        self.version, features = struct.unpack_from("<I4xQ", header)
        need(self.version in (1, 2) and features < (64 if self.version == 2 else 32), "version or feature")
        self.created, self.size, self.zone = struct.unpack_from("<QQ16xQ", header, 24)
        self.block, self.ms, self.dps, self.elbaf = struct.unpack_from("<4I", header, 80)
        parent_id, parent_digest, depth, name = struct.unpack_from("<16s32sI256s", header, 848)
        parent_created, key = struct.unpack_from("<Q16s", header, 1164) if self.version == 2 else (0, b"")
        self.key: bytes = key if features & FINGERPRINTS else b""
        self.depth = depth
        need(self.block in [512 << i for i in range(8)] and self.ms <= self.block, "block format")
        self.unit = self.block if self.ms or self.zone else 512
        need(self.size <= 2**60 - LEAF and self.size % (self.zone or 1) == 0, "size")
        need(not (self.ms or self.zone) or self.size % self.block == 0, "size")
        uses = {PACKED: self.packed, METADATA: self.ms, ZONES: self.zone, PARENT: depth}
        need(all(bool(features & bit) == bool(use) for bit, use in uses.items()), "features")
        need(self.packed or not features & (PASSES | PARENT), "features of a plain image")
        need(depth < 256, "depth")
        need(all(0 in text for text in struct.unpack_from("<208x64s64s256s256s52x256s", header)), "text")
        self.format = (self.zone, self.ms, (self.zone or self.ms) and (self.block, self.dps, self.elbaf))
        self.disk, self.meta, self.layers = bytearray(), bytearray(), 0
        if depth:
            name = os.fsdecode(name.split(b"\0")[0])
            need(name and "/" not in name, "parent's name")
            need(room > 0, "chain: it has more than 256 images")
            names = [re.sub(r"-incr\.nsc$", ending, name) for ending in ("-full.zst", "-full.nsc")]
            name = next((other for other in names if (path.parent / other).exists()), name)
            parent = Image(path.parent / name, fingerprints, room - 1)
            need(parent.digest == parent_digest, "parent's digest")
            if self.version == 1:
                need((parent.id, parent.depth) == (parent_id, depth - 1), "parent's id or depth")
            else:
                need(parent.created == parent_created, "parent's creation time")
            need(parent.format == self.format, "parent's metadata format or zone size")
            self.disk, self.meta, self.layers = parent.disk, parent.meta, parent.layers
        self.totals, self.data_extents = [0] * 5, 0
        self.index: list[list[tuple[int, int, int]]] = [[]]
        records = passes = 0
        while not passes or self.raw[self.at + 8 : self.at + 12] == b"NSCR":
            need(passes < (64 if features & PASSES else 1) and self.layers < 1024, "number of layers")
            self.below = self.disk, self.meta
            self.disk, self.meta = bytearray(self.size), bytearray(self.meta_at(self.size))
            offset = 0
            while offset < self.size:
                entry = (passes, offset, self.at)
                offset = self.record(passes, offset)
                self.enter(0, entry)
                records += 1
            passes, self.layers = passes + 1, self.layers + 1
        level = 0
        while level < len(self.index) - 1:
            if self.index[level]:
                self.enter(level + 1, self.node(level))
            level += 1
        root = self.node(level)[2]
        need(self.frame(b"NSCS") == header, "spare header")
        *counts, self.digest = struct.unpack("<QQI12x6Q32s", self.frame(b"NSCT"))
        need(counts == [root, records, passes, *self.totals, self.data_extents], "totals in the trailer")
        need(self.at == len(self.raw), "end: bytes follow the trailer")
        leaves = [(at, self.leaf(at)) for at in range(0, self.size, LEAF)]
        listed = b"".join(struct.pack("<Q", at) + digest for at, digest in leaves if any(digest))
        need(sha256(struct.pack("<Q", self.size) + listed).digest() == self.digest, "image digest")

    def meta_at(self, offset: int) -> int:
        return int(offset // self.block * self.ms)

    def take(self, length: int) -> bytes:
        self.at += length
        need(self.at <= len(self.raw), "end: the image is cut short")
        return self.raw[self.at - length : self.at]

    def frame(self, tag: bytes) -> bytes:
        at, what = self.at, f"{tag.decode()} frame at {self.at}"
        magic, length, *rest = struct.unpack("<II4sI16sQ", self.take(40))
        need([magic, *rest] == [0x184D2A5B, tag, 0, self.id, at] and 72 <= length + 8 <= 1 << 18, what)
        content = self.take(length - 64)
        need(sha256(self.raw[at : self.at]).digest() == self.take(32), f"hash of the {what}")
        return content

    def node(self, level: int) -> tuple[int, int, int]:
        entries, at, self.index[level] = self.index[level], self.at, []
        built = struct.pack("<II", level, len(entries)) + b"".join(struct.pack("<3Q", *e) for e in entries)
        need(self.frame(b"NSCI") == built, f"index node at {at}")
        return (entries[0][0], entries[0][1], at) if entries else (0, 0, at)

    def enter(self, level: int, entry: tuple[int, int, int]) -> None:
        if level == len(self.index):
            self.index.append([])
        self.index[level].append(entry)
        if len(self.index[level]) == 256:
            self.enter(level + 1, self.node(level))

    def gap(self, length: int) -> None:
        for done in range(0, 0 if self.packed else length, GIB):
            size = min(GIB, length - done)
            whole, rest = divmod(size - 1, 131072)
            frame = b"\x28\xb5\x2f\xfd\x80\x38" + struct.pack("<I", size) + b"\x02\0\x10\0" * whole
            frame += struct.pack("<I", (rest + 1) * 8 + 3)
            need(self.take(len(frame)) == frame, f"frame of zeros before {self.at}")

    def leaf(self, at: int) -> bytes:
        pages = [self.disk[p : p + PAGE].ljust(PAGE, b"\0") for p in range(at, at + LEAF, PAGE)]
        used = [i for i in range(16) if not blank(pages[i])]
        meta = self.meta[self.meta_at(at) : self.meta_at(at + LEAF)].ljust(self.meta_at(LEAF), b"\0")
        parts = [pages[i] for i in used] + ([] if blank(meta) else [meta])
        mask = struct.pack("<H", sum(1 << i for i in used))
        return sha256(mask + b"".join(parts)).digest() if parts else bytes(32)

    def fingerprint(self, at: int) -> bytes:
        # A block may be larger than a page, and then all of its pages share its metadata.
        meta = self.meta[self.meta_at(at) : self.meta_at(at + PAGE - 1) + self.ms]
        return gmac(self.key, bytes(self.disk[at : at + PAGE] + (b"" if blank(meta) else meta)))[:8]

    def extents(self, start: int, words: bytes, where: str) -> list[Extent]:
        extents: list[Extent] = []
        end, grain = start, PAGE if self.version == 2 else LEAF
        for (word,) in struct.iter_unpack("<Q", words):
            kind, a, end = word >> 60, end, end + word % 2**60
            need(kind <= 4 and a < end and (end == self.size or end % self.unit == 0), f"extent {where}")
            need(end <= self.size, f"extent past the disk {where}")
            need(not extents or extents[-1][0] != kind, f"neighbours of one kind {where}")
            if kind == UNCHANGED:
                aligned = a % grain == 0 and (end % grain == 0 or end == self.size)
                need(aligned and end <= len(self.below[0]), f"unchanged extent {where}")
            self.totals[kind] += end - a
            self.data_extents += kind == DATA
            extents.append((kind, a, end))
        need(end % LEAF == 0 or end == self.size, f"end {where}")
        return extents

    def body(self, start: int, end: int, spans: list[list[Range]], lengths: list[int], crc: int, where: str) -> None:
        """Puts the runs on the disk. A span is the runs of one data frame; the last length is the metadata's."""
        frames, done = [], start
        for span, length in zip(spans, lengths):
            self.gap(span[0][0] - done)
            frames.append(self.take(length))
            done = span[-1][1]
        self.gap(end - done)
        wrapped = self.take(lengths[-1])
        need(crc32c(b"".join(frames) + wrapped) == crc, f"CRC-32C {where}")
        targets = [(self.disk, span) for span in spans]
        if wrapped:
            need(struct.unpack_from("<II", wrapped) == (0x184D2A5C, len(wrapped) - 8), f"metadata {where}")
            frames.append(wrapped[8:])
            targets.append((self.meta, [(self.meta_at(a), self.meta_at(b)) for span in spans for a, b in span]))
        for (target, span), content in zip(targets, unzstd(frames) if frames else []):
            need(len(content) == sum(b - a for a, b in span), f"length of a frame's content {where}")
            done = 0
            for a, b in span:
                target[a:b] = content[done : done + b - a]
                done += b - a

    def record(self, number: int, start: int) -> int:
        where, table = f"in the record at {self.at}", io.BytesIO(self.frame(b"NSCR"))

        def field(length: int) -> bytes:
            content = table.read(length)
            need(len(content) == length, f"length of the table {where}")
            return content

        offset, its_pass, n_extents, n_leaves, n_frames, meta_length, crc = struct.unpack("<Q6I", field(32))
        need((offset, its_pass) == (start, number), f"offset or pass {where}")
        need(1 <= n_extents <= 16384 and n_leaves <= 1024, f"counts {where}")
        extents = self.extents(start, field(n_extents * 8), where)
        end = extents[-1][2]
        data = [(a, b) for kind, a, b in extents if kind == DATA]
        kept = [(a, b) for kind, a, b in extents if kind == UNCHANGED]
        patched = sorted({at - at % LEAF for edges in kept for at in edges if at % LEAF and at < self.size})
        runs: list[Range] = []
        for a, b in data:
            first = runs.pop()[0] if runs and runs[-1][1] >= a - a % PAGE else a - a % PAGE
            runs.append((first, min(b + -b % PAGE, self.size)))
        need(sum(b - a for a, b in runs) <= 4 << 20, f"length of the runs {where}")
        pages = [at for a, b in runs for at in range(a, b, PAGE)]

        digests = field(n_leaves * 32)
        lengths = [*struct.unpack(f"<{n_frames}I", field(n_frames * 4)), meta_length]
        if self.version == 2:
            counts = list(struct.unpack(f"<{n_frames}H", field(n_frames * 2)))
        else:
            counts = [len(runs)] if n_frames == 1 else [1] * n_frames
        patch_digest = field(32 if patched else 0)
        fingerprints = field(8 * len(pages) if self.key else 0)
        need(not table.read(), f"length of the table {where}")
        need(sum(lengths) <= 17 << 19, f"length of the frames {where}")
        need(all(counts) and sum(counts) == len(runs), f"number of runs in the frames {where}")
        need(self.packed or n_frames == len(runs), f"number of frames {where}")
        need(bool(meta_length) == bool(self.ms and runs), f"length of the metadata {where}")
        spans = [runs[last - count : last] for count, last in zip(counts, accumulate(counts))]
        self.body(start, end, spans, lengths, crc, where)

        # The record alone: its unchanged extents are still zeros.
        for kind, a, b in extents:
            if kind != DATA:
                need(blank(self.disk[a:b] + self.meta[self.meta_at(a) : self.meta_at(b)]), f"padding {where}")
        if patched:
            need(sha256(b"".join(map(self.leaf, patched))).digest() == patch_digest, f"patch digest {where}")
        if self.key and self.check_fingerprints:
            whole = [at for a, b in data for at in range(a + -a % PAGE, b - PAGE + 1, PAGE)]
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                computed = dict(zip(whole, pool.map(self.fingerprint, whole)))
            need(b"".join(computed.get(at, bytes(8)) for at in pages) == fingerprints, f"fingerprint {where}")

        # The record merged with the layers below.
        for a, b in kept:
            part = slice(self.meta_at(a), self.meta_at(b))
            self.disk[a:b], self.meta[part] = self.below[0][a:b], self.below[1][part]
        listed = sorted({at - at % LEAF for at in pages}.union(patched))
        need(b"".join(map(self.leaf, listed)) == digests, f"leaf digest {where}")
        return end

    def drive_metadata(self) -> bytearray:
        meta = self.meta.copy()
        if self.ms and self.dps & 7:
            # NVMe: the guard's format is in bits 8:7, where 3 defers to bits 12:9, and 0 is 16 bits.
            guard = self.elbaf >> 9 & 15 if self.elbaf >> 7 & 3 == 3 else self.elbaf >> 7 & 3
            length = 16 if guard else 8
            need(length <= self.ms, "protection format")
            first = 0 if self.dps & 8 else self.ms - length
            for i in range(first, first + length):
                meta[i :: self.ms] = meta[i :: self.ms].translate(bytes(range(255, -1, -1)))
        return meta


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Checks an image, writes out its disk, and prints its digest.")
    parser.add_argument("--fingerprints", action="store_true", help="check every fingerprint in the chain too")
    parser.add_argument("image", type=Path)
    parser.add_argument("disk", type=Path)
    parser.add_argument("metadata", type=Path, nargs="?")
    arguments = parser.parse_args()
    try:
        image = Image(arguments.image, arguments.fingerprints)
        arguments.disk.write_bytes(image.disk)
        if arguments.metadata:
            arguments.metadata.write_bytes(image.drive_metadata())
    except (OSError, struct.error) as error:
        sys.exit(f"reader.py: {error}")
    print(image.digest.hex())
