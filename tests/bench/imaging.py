"""Snapshots and restores, beside the peers and beside the limits."""
import json
import subprocess
import tempfile
import time
from contextlib import chdir, suppress
from pathlib import Path

import backups
import migrations
from disks import disk
from measure import MIB, Entrant, loop_device, race, same, shell


def peers(name: str, place: str = "") -> None:
    source = disk(Path(), name)
    snapshots = [
        Entrant("nsclone", f"nsclone snapshot -q {source} plain.out", "plain.out"),
        Entrant("nsclone --packed", f"nsclone snapshot -q --packed {source} packed.out", "packed.out"),
        Entrant("qemu-img", f"qemu-img convert -W -m 16 -c -f raw -O qcow2 -o compression_type=zstd {source} qcow2.out", "qcow2.out"),
        Entrant("tar, zstd", f"tar -Sc --transform s/.*/restored/ {source} | zstd -qT0 >tar.out", "tar.out"),
        Entrant("bare work", f"bare snapshot {source} bare.out 1", "bare.out"),
    ]
    restores = [
        ("nsclone", "nsclone restore -q plain.out restored"),
        ("nsclone --packed", "nsclone restore -q packed.out restored"),
        ("qemu-img", "qemu-img convert -W -m 16 -f qcow2 -O raw qcow2.out restored"),
        ("tar, zstd", "zstd -dc tar.out | tar -x"),
        ("bare work", "bare restore bare.out restored"),
    ]
    if name == "system":
        snapshots += [
            *(Entrant(f"nsclone --level {level}", f"nsclone snapshot -q --level {level} {source} {level}.out", f"{level}.out")
              for level in ("none", "fast", "3")),
            Entrant("bare work, level 3", f"bare snapshot {source} bare3.out 3", "bare3.out"),
            Entrant("partclone, zstd", f"partclone.ext4 -q -L log -c -s {source} -o - 2>/dev/null | zstd -qT0 >partclone.out", "partclone.out"),
        ]
        restores += [(f"nsclone --level {level}", f"nsclone restore -q {level}.out restored") for level in ("none", "fast")]
        restores.append(("partclone, zstd", "zstd -dc partclone.out | partclone.ext4 -q -L log -r -W -s - -o restored 2>/dev/null"))
    if name in ("system", "random"):  # it reads every hole, which in the other disks takes too long
        snapshots.append(Entrant("zstd", f"zstd -qT0 -c {source} >zstd.out", "zstd.out"))
        restores.append(("zstd", "zstd -qd zstd.out -o restored"))

    race(f"{name}{place}: snapshot", snapshots)
    race(f"{name}{place}: restore", [Entrant(*row, "restored", check=same(source, "restored")) for row in restores], sizes=False)


def in_memory() -> None:
    """Source, image and target all lie in a tmpfs, so that the CPUs are the only limit."""
    sources = " ".join(str(disk(Path(), name).resolve()) for name in ("system", "half-full"))
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder, chdir(folder):
        shell(f"cp --sparse=auto {sources} .")
        peers("system", ", in memory")
        shell("rm ./*.out")
        migrations.local(", in memory")
        backups.incremental(", in memory")


def hashing() -> None:
    print("\n" + shell("hashing"), end="", flush=True)


def full_read() -> None:
    with loop_device(disk(Path(), "vast"), "--read-only --direct-io=on --sizelimit 32G") as device:
        race("32 GiB block device, mostly zeros", [
            Entrant("nsclone", f"nsclone snapshot -q {device} plain.out", "plain.out"),
            Entrant("fio", f"fio --name=read --filename={device} --readonly --direct=1 --ioengine=io_uring --bs=1M --iodepth=32 "
                           "--fixedbufs --output-format=json",
                    own_seconds=lambda printed: float(json.loads(printed)["jobs"][0]["read"]["runtime"]) / 1000),
        ], sizes=False)


def growth() -> None:
    sources = [disk(Path(), name) for name in ("tenth", "tenfold")]
    race("growth: snapshot", [Entrant(s.stem, f"nsclone snapshot -q {s} {s.stem}.out", f"{s.stem}.out") for s in sources])
    race("growth: restore", [Entrant(s.stem, f"nsclone restore -q {s.stem}.out restored", "restored", check=same(s, "restored"))
                             for s in sources], sizes=False)


def neighbour() -> None:
    source = disk(Path(), "system")
    cached = f"fincore -bno RES {source} plain.out"
    limited = Entrant("--rate 200M", f"nsclone snapshot --json --rate 200M {source} plain.out", "plain.out")
    limited.run()
    report = json.loads(limited.printed)
    print(f"\n--rate 200M read {report['read_bytes'] / report['seconds'] / MIB:.1f} MiB/s, and left "
          f"{sum(map(int, shell(cached).split())) / MIB:.1f} MiB in the page cache")


def model() -> None:
    print("\n" + shell("model"), end="", flush=True)


def thread_seconds(command: list[str]) -> dict[str, float]:
    """The CPU time of the two serial threads, and of the workers together."""
    seen: dict[str, tuple[str, float]] = {}
    with subprocess.Popen(command) as process:
        while process.poll() is None:
            with suppress(OSError):
                for task in Path(f"/proc/{process.pid}/task").iterdir():
                    name = "main" if task.name == str(process.pid) else (task / "comm").read_text().strip()
                    seen[task.name] = name, int((task / "schedstat").read_text().split()[0]) / 1e9
            time.sleep(0.01)
    if process.returncode != 0:
        raise subprocess.CalledProcessError(process.returncode, command)
    return {name: sum(s for n, s in seen.values() if n == name) for name, _ in seen.values()}


def serial() -> None:
    source = disk(Path(), "tenfold")
    print("\n| CPU seconds for 2000 MiB | producer | in-order stage | workers | serial share | binds at GiB/s | at cores |\n" + "|---" * 7 + "|")
    for verb, *operands in (("snapshot", str(source), "plain.out"), ("restore", "plain.out", "restored")):
        cpu = thread_seconds(["nsclone", verb, "-q", *operands])
        producer, main, workers = cpu["nsclone-produce"], cpu["main"], cpu["nsclone-work"]
        busiest = max(producer, main)
        print(f"| {verb} | {producer:.3f} | {main:.3f} | {workers:.2f} | {busiest / (producer + main + workers):.1%} "
              f"| {2000 / 1024 / busiest:.0f} | {workers / busiest:.0f} |")
