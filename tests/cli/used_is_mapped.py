"""Fails if a map leaves out anything that another program calls used.

usage: used_is_mapped.py partclone DOMAIN-FILE MAP-JSON
       used_is_mapped.py btrfs DUMP-TREE-OUTPUT MAP-JSON
"""
import json
import re
import sys


def by_partclone(text):
    rows = [line.split() for line in text.splitlines() if line.startswith("0x")]
    return [(int(row[0], 16), int(row[1], 16)) for row in rows if row[2:] == ["+"]]


def by_btrfs(text):
    """Every place of every node and of every file's extents. It takes nothing from the extent tree."""
    nodes = sorted({int(n) for n in re.findall(r"^(?:leaf|node) (\d+)", text, re.M)})
    node_bytes = min(b - a for a, b in zip(nodes, nodes[1:]))
    extents = [(int(a), int(n)) for a, n in re.findall(r"data disk byte ([1-9]\d*) nr (\d+)", text)]
    for start, rest in re.findall(r"CHUNK_ITEM (\d+)\) itemoff.*\n((?:\t\t.*\n)+)", text):
        length = int(re.search(r"length (\d+)", rest)[1])
        for place in re.findall(r"devid 1 offset (\d+)", rest):
            yield from ((int(place) + at - int(start), count) for at, count in extents + [(n, node_bytes) for n in nodes]
                        if 0 <= at - int(start) < length)


used = list({"partclone": by_partclone, "btrfs": by_btrfs}[sys.argv[1]](open(sys.argv[2]).read()))
holes = [(e["start"], e["length"]) for e in json.load(open(sys.argv[3])) if e["kind"] == "hole"]
assert used and holes
for start, length in used:
    for hole, hole_length in holes:
        if max(start, hole) < min(start + length, hole + hole_length):
            sys.exit(f"{sys.argv[1]} has {length} bytes at {start} in use, but {hole_length} at {hole} are skipped")
