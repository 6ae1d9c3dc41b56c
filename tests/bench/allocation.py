"""What the maps of file systems and of thin volumes save, and what they cost."""
import json
import os
import shlex
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

from disks import FILE_SYSTEMS, disk, with_test_helpers
from measure import MIB, Entrant, loop_device, race, shell

TESTS = Path(__file__).resolve().parent.parent

# Each file system at 16 TiB, with the smallest clusters that allow it. FAT32 needs sectors of 4 KiB for that.
VAST_OPTIONS = {"ext4": "-qF -E lazy_journal_init=1", "xfs": "", "btrfs": "", "ntfs": "-c 4096", "vfat": "-F 32 -S 4096 -s 16",
                "exfat": "-c 32K"}
VAST_BYTES = (16 << 40) - 64 * MIB
HOLE_COUNT = 500_000


def check_image(kind: str, source: Path) -> None:
    shell(f"rm -f restored; nsclone restore -q plain.out restored; nsclone verify -q plain.out --against {source}")
    with_test_helpers(f"check_fs {kind} {shlex.quote(str(Path('restored').resolve()))}")


def free_space() -> None:
    for kind in FILE_SYSTEMS:
        source = disk(Path(), f"untrimmed-{kind}")
        entrants = []
        for level in (1, 3):
            entrants += [
                Entrant(f"nsclone --map fs --level {level}", f"nsclone snapshot -q --map fs --level {level} {source} plain.out",
                        "plain.out", check=partial(check_image, kind, source)),
                Entrant(f"partclone, zstd -{level}",
                        f"partclone.{kind} -q -L log -c -s {source} -o - 2>/dev/null | zstd -qT0 -{level} >partclone.out", "partclone.out"),
            ]
        race(f"untrimmed {kind}: snapshot", entrants)


def make_vast(kind: str, path: Path) -> None:
    """Where the kernel can mount it, every other block of one file is punched out."""
    with open(path, "wb") as f:
        f.truncate(VAST_BYTES)
    script = f"format {kind} {path} {VAST_OPTIONS[kind]}"
    if kind in ("ext4", "xfs", "btrfs"):
        script += f"""
            mount_at mounted -o loop{",noinit_itable" if kind == "ext4" else ""} {path}
            fallocate -l {HOLE_COUNT * 8192} mounted/holes
            seq -f 'fpunch %.0f 4096' 0 8192 {HOLE_COUNT * 8192} | xfs_io mounted/holes >/dev/null"""
    with_test_helpers(script)


def vast_file_systems() -> None:
    print("\n| 16 TiB, with --map fs | seconds | read MiB | peak MiB |\n" + "|---" * 4 + "|")
    for kind in FILE_SYSTEMS:
        with tempfile.TemporaryDirectory(dir="/dev/shm") as memory:
            make_vast(kind, Path(memory, "disk"))
            with loop_device(Path(memory, "disk"), "--read-only") as device:
                run = Entrant(kind, f"nsclone snapshot -q --json --map fs {device} plain.out", "plain.out", cold=False)
                run.run()
        print(f"| {kind} | {run.median:.1f} | {json.loads(run.printed)['read_bytes'] / MIB:.0f} | {run.peak_mib:.0f} |", flush=True)


THIN_JOB = """
job() {
    thin_pool 128 64
    thin_volume volume 1 $((1 << 20))
    for piece in {0..99}; do
        scribble /dev/mapper/volume 1 $((piece * 10000 + 7))
    done
    metadata=$(losetup -nO name -j metadata)
    before=$(counted_kib /dev/mapper/volume 2) metadata_before=$(counted_kib "$metadata" 2)
    nsclone snapshot -q /dev/mapper/volume image
    echo "| $(uname -r) | $(($(counted_kib /dev/mapper/volume 2) - before)) | $(($(counted_kib "$metadata" 2) - metadata_before)) |" >&3
    nsclone restore -q image restored
    for piece in {0..99}; do
        cmp -i $((piece * 10000 + 7))M -n 1M /dev/mapper/volume restored
    done
}
run_test job 3>&1
"""


def thin_volume() -> None:
    """The guest's kernel counts what is read of a volume of 1 TiB that holds 100 pieces of 1 MiB."""
    helpers = ("harness.sh", "cli/lib.sh", "vm/lib.sh", "vm/thin_test.sh", "vm/thin_source_test.sh")
    preamble = f"NSCLONE={shlex.quote(str(shutil.which('nsclone')))}\n" + "".join(f"source {shlex.quote(str(TESTS / name))}\n" for name in helpers)
    print("\n| 102,400 KiB in a thin volume of 1 TiB | KiB read of the volume | of its pool's metadata |\n|---|---|---|", flush=True)
    for kernel in ("6.1", "6.12"):
        with tempfile.TemporaryDirectory(dir=".") as work:
            Path(work, "script").write_text(preamble + THIN_JOB)
            subprocess.run([TESTS / "vm/guest", work, Path(work, "script")], check=True, env={**os.environ, "KERNEL": kernel})
