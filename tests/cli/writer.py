"""Overwrites random pages of a file with noise, in an order that a seed fixes, so that a copy of the file can be checked.

    writer.py write FILE [OPTION...]   prints "ready", writes until SIGTERM, and then prints what it measured as JSON
    writer.py check FILE [OPTION...]   with the same options: fails unless the file is as it was at one moment of that

Each lane is a process with pages of its own, and one write in flight.
"""
import argparse
import json
import mmap
import os
import random
import signal
import struct
import sys
import time
from collections.abc import Iterator

PAGE = 4096
STAMP = struct.Struct("<QQ")  # begins each page: the seed, and the number of the write in its lane, from 1
NOISE_BYTES_MAX = 256 << 20  # so much that a compressor finds next to no repeats
MEASURES = struct.Struct("<dd")  # of a lane: writes a second, and the longest write in seconds

parser = argparse.ArgumentParser()
parser.add_argument("verb", choices=("write", "check"))
parser.add_argument("file")
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--rate", type=int, default=0, help="writes a second, made up for after a stop; 0 for no limit")
parser.add_argument("--think", type=float, default=0, help="seconds to wait after each write")
parser.add_argument("--lanes", type=int, default=1)
parser.add_argument("--direct", action="store_true")
options = parser.parse_args()

page_count = os.path.getsize(options.file) // PAGE
noise_source = random.Random(options.seed)
noise = memoryview(b"".join(noise_source.randbytes(PAGE) for _ in range(min(page_count, NOISE_BYTES_MAX // PAGE))))


def writes_of(lane: int) -> Iterator[tuple[int, int]]:
    """The page of each write, and where its noise starts."""
    bits = random.Random(options.seed + lane + 1).getrandbits
    pages, starts = page_count // options.lanes, len(noise) - PAGE
    while True:
        yield bits(40) % pages * options.lanes + lane, bits(40) % starts


def write_lane(lane: int, stop: mmap.mmap, parent: int) -> tuple[float, float]:
    fd = os.open(options.file, os.O_WRONLY | (os.O_DIRECT if options.direct else 0))
    page = mmap.mmap(-1, PAGE)
    interval = options.lanes / options.rate if options.rate else 0
    began, longest = time.monotonic(), 0.0
    for number, (index, start) in enumerate(writes_of(lane), 1):
        page[:] = noise[start:start + PAGE]
        STAMP.pack_into(page, 0, options.seed, number)
        before = time.monotonic()
        os.pwrite(fd, page, index * PAGE)
        after = time.monotonic()
        longest = max(longest, after - before)
        if stop[0] or (number % 1024 == 0 and os.getppid() != parent):
            break
        if options.think:
            time.sleep(options.think)
        elif began + number * interval > after + 0.002:
            time.sleep(began + number * interval - after)
    return number / (after - began), longest


def write() -> None:
    stop, measures, parent = mmap.mmap(-1, 1), mmap.mmap(-1, MEASURES.size * options.lanes), os.getpid()
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    for lane in range(options.lanes):
        if os.fork() == 0:
            MEASURES.pack_into(measures, lane * MEASURES.size, *write_lane(lane, stop, parent))
            os._exit(0)
    print("ready", flush=True)
    signal.sigwait({signal.SIGTERM})
    stop[0] = 1
    if any([os.wait()[1] for _ in range(options.lanes)]):
        sys.exit("a lane has failed")
    rates, longest = zip(*MEASURES.iter_unpack(measures))
    print(json.dumps({"writes_a_second": sum(rates), "longest_write_ms": 1000 * max(longest)}))


def check_lane(lane: int) -> str:
    """The newest write that the file has tells the moment, and every earlier write must be there too. Gives what is wrong."""
    with open(options.file, "rb") as file:
        disk = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
    stamps = (STAMP.unpack_from(disk, index * PAGE) for index in range(lane, page_count, options.lanes))
    newest = max((number for seed, number in stamps if seed == options.seed), default=0)
    if newest == 0:
        return f"lane {lane} has no write in the file"
    latest = {index: (number, start) for number, (index, start) in zip(range(1, newest + 1), writes_of(lane))}
    for index, (number, start) in latest.items():
        if disk[index * PAGE:(index + 1) * PAGE] != STAMP.pack(options.seed, number) + noise[start + STAMP.size:start + PAGE]:
            return f"page {index} lacks write {number} of lane {lane}, though the file has write {newest}"
    return ""


if options.verb == "write":
    write()
else:
    sys.exit("\n".join(filter(None, map(check_lane, range(options.lanes)))) or None)
