"""Makes the disks of the benchmark, as sparse files."""
import json
import os
import random
import re
import shlex
import shutil
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

MIB, GIB = 1 << 20, 1 << 30
FILE_SYSTEMS = ("ext4", "xfs", "btrfs", "ntfs", "vfat", "exfat")


def real_files(budget: int) -> list[Path]:
    """A seeded sample of this machine's /usr: binaries, text and packed files as a server holds them."""
    found = sorted(p for top in ("/usr/lib", "/usr/bin", "/usr/share", "/usr/include") for p in Path(top).rglob("*")
                   if not p.is_symlink() and p.is_file() and p.stat().st_size < 64 * MIB)
    folders: dict[Path, list[Path]] = {}
    for p in found:
        folders.setdefault(p.parent, []).append(p)
    order = list(folders.values())
    random.Random(1).shuffle(order)
    picked = []
    for p in (p for folder in order for p in folder):
        budget -= p.stat().st_size
        if budget < 0:
            break
        picked.append(p)
    return picked


@contextmanager
def tree_of_files(path: Path) -> Iterator[Path]:
    """A folder beside the disk, with 1 GiB of real files. Their names suit every file system."""
    tree = path.with_suffix(".tree")
    try:
        for p in real_files(GIB):
            copy = tree / re.sub(r"[^\w/.+-]", "_", str(p.relative_to("/")).lower(), flags=re.ASCII)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(p, copy)
        yield tree
    finally:
        shutil.rmtree(tree)


def ext4(path: Path, *options: str) -> None:
    with tree_of_files(path) as tree:
        subprocess.run(["mkfs.ext4", "-qF", "-d", tree, path, *options], check=True, stdout=subprocess.DEVNULL)


def with_test_helpers(script: str) -> None:
    """Runs a script that uses the tests' functions for file systems. It starts in a temporary folder."""
    tests = Path(__file__).resolve().parent.parent
    helpers = "".join(f"source {shlex.quote(str(tests / name))}\n" for name in ("harness.sh", "cli/lib.sh", "cli/file_systems.sh"))
    subprocess.run(["bash", "-c", f"{helpers}job() {{\n{script}\n}}\nrun_test job"], check=True)


def untrimmed(kind: str, path: Path) -> None:
    """4 GiB whose free space is noise."""
    with open(path, "wb") as f:
        for _ in range(64):
            f.write(os.urandom(64 * MIB))
    if kind == "ext4":
        ext4(path, "-E", "nodiscard,lazy_itable_init=0,lazy_journal_init=0")
        return
    with tree_of_files(path) as tree:
        file, files = shlex.quote(str(path.resolve())), shlex.quote(str(tree.resolve())) + "/usr"
        fill = f"mcopy -si {file} {files} ::" if kind == "vfat" else f"open_fs {kind} {file}; cp -r {files} mounted; close_fs {kind}"
        with_test_helpers(f"format {kind} {file}; {fill}")


def scatter(path: Path, size: int, extents: int, length: int, data: bytes) -> None:
    rng, stride = random.Random(2), size // extents
    with open(path, "wb") as f:
        f.truncate(size)
        for i in range(extents):
            at = i * stride + rng.randrange((stride - length) // 4096) * 4096
            os.pwrite(f.fileno(), memoryview(data)[i * length % len(data):][:length], at)


def real_bytes(count: int) -> bytes:
    return b"".join(p.read_bytes() for p in real_files(count + 64 * MIB))[:count]


def half_compressible(rng: random.Random, count: int) -> bytes:
    return rng.randbytes(count // 2).hex().encode()


def database(path: Path, data_mib: int) -> None:
    """Data that compresses by half, in a disk of four times its size."""
    rng = random.Random(0)
    with open(path, "wb") as f:
        f.writelines(half_compressible(rng, MIB) for _ in range(data_mib))
        f.truncate(4 * data_mib * MIB)


def change(path: Path, seed: int, piece: int = 64 << 10, through: str = "") -> bytes:
    """Overwrites 1% of the data, in aligned pieces, with what other such pieces hold, moved by a byte. Gives the new pieces.
    `through` is a loop device over the file, which then takes the writes."""
    mapped = json.loads(subprocess.run(["qemu-img", "map", "--output=json", "-f", "raw", path], check=True, stdout=subprocess.PIPE).stdout)
    pieces = [at for e in mapped if e["data"] for at in range(-(-e["start"] // piece) * piece, e["start"] + e["length"] - piece, piece)]
    chosen = random.Random(seed).sample(pieces, len(pieces) // 100 * 2)
    with open(through or path, "r+b") as f:
        written = {to: os.pread(f.fileno(), piece, origin + 1) for to, origin in zip(chosen[::2], chosen[1::2])}
        for to, content in written.items():
            os.pwrite(f.fileno(), content, to)
        os.fsync(f.fileno())
    return b"".join(written[to] for to in sorted(written))


MAKERS: dict[str, Callable[[Path], None]] = {
    "system": lambda p: ext4(p, "16G"),
    "half-full": lambda p: ext4(p, "2G"),
    **{f"untrimmed-{kind}": partial(untrimmed, kind) for kind in FILE_SYSTEMS},
    "vast": lambda p: scatter(p, 1024 * GIB, 256, MIB, real_bytes(256 * MIB)),
    "shredded": lambda p: scatter(p, 16 * GIB, 65536, 4096, real_bytes(256 * MIB)),
    "tenth": lambda p: scatter(p, GIB, 200, MIB, real_bytes(200 * MIB)),
    "tenfold": lambda p: scatter(p, 10 * GIB, 2000, MIB, real_bytes(200 * MIB)),
    "database": lambda p: database(p, 128),
    "large-database": lambda p: database(p, 1280),
    "random": lambda p: scatter(p, 4 * GIB, 16, 64 * MIB, os.urandom(GIB)),
}


def disk(folder: Path, name: str) -> Path:
    """Makes the disk unless an earlier run has."""
    path, part = folder / f"{name}.raw", folder / f"{name}.part"
    if not path.exists():
        part.unlink(missing_ok=True)
        MAKERS[name](part)
        part.rename(path)
    return path
