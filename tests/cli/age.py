"""Ages the file system at a folder: fills it with files that grow in turns, and deletes half of them.

usage: age.py FOLDER KIB [zeros]

With `zeros`, the files hold nothing else, so that the disk compresses well.
"""
import os
import random
import sys
from pathlib import Path

root, budget = Path(sys.argv[1]), int(sys.argv[2]) << 10
rng = random.Random(1)
paths = [root / f"folder{n % 5}" / f"below{n % 2}" / f"a file with a long name {n}" for n in range(120)]
for path in paths:
    path.parent.mkdir(parents=True, exist_ok=True)
files = [open(path, "wb", buffering=0) for path in paths]
while budget > 0:
    count = rng.choice([100, 4096, 5000, 20000, 70000])
    data = bytes(count) if sys.argv[3:] else rng.choice([rng.randbytes(count), rng.randbytes(count // 2).hex().encode()])
    file = rng.choice(files)
    budget -= file.write(data)
    if rng.random() < 0.05:
        os.fdatasync(file.fileno())
for file in files:
    file.close()
for path in paths[::2]:
    path.unlink()
