"""Nightly backups of a block device with --track, and what its tracker costs the workload."""
import json
import os
import random
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from disks import change, disk
from measure import MIB, ROUNDS, Entrant, loop_device, race, same, shell


@contextmanager
def tracked_device(path: str, *folders: str) -> Iterator[str]:
    """A loop device that has had its first tracked backup into each folder."""
    with loop_device(path, "--direct-io=on") as device:
        try:
            for folder in folders:
                shell(f"mkdir {folder}; nsclone backup --json --track {device} {folder} | jq -e .tracker_attached")
            yield device
        finally:
            shell(f"nsclone track -q --stop {device}")


def nightly_entrant(name: str, device: str, folder: str, has_share: bool = True, options: str = "") -> Entrant:
    """Each run is a day later by its time namespace, so a thirtieth of the disk is reread. libfaketime would slow the run down."""
    clock = Path(f"seconds-{folder}")
    next_day = f"unshare --time --fork --boottime $(<{clock}) --monotonic $(<{clock}) " if has_share else ""
    clock.touch()

    def check() -> None:
        result = json.loads(entrant.printed)
        if not result["tracked"] or (has_share and result["reread_bytes"] < result["size_bytes"] // 30):
            raise RuntimeError(f"{name} has not read what a night's run would: {entrant.printed}")

    entrant = Entrant(name, f"{next_day}nsclone backup --json --track --merge --keep-last 7 {options} {device} {folder}",
                      before=f"echo $(($(<{clock}) + 86400)) >{clock}", check=check)
    return entrant


def month(entrant: Entrant, change_disk: Callable[[], None], peer_seconds: float) -> None:
    """A night's time depends on how much data its share holds, and on whether it merges. So this times a whole lap."""
    for _ in range(30):
        change_disk()
        entrant.run()
    print(f"\n| {entrant.name}, 30 nights in a row | s | the better peer's ratio |\n|---|---|---|")
    for name, pick in ("median", statistics.median), ("mean", statistics.mean), ("slowest", max):
        print(f"| {name} | {pick(entrant.seconds):.2f} | {peer_seconds / pick(entrant.seconds):.1f} |", flush=True)


def nightly() -> None:
    """Before each round, 1% of the data is changed through the devices. The larger one has the same data at its start.
    borg is fastest with chunks of 4 MiB."""
    os.environ.update(RESTIC_PASSWORD="bench", BORG_BASE_DIR=str(Path("home.out").resolve()))
    restic = "restic -q -r restic.out --cache-dir home.out"
    seeds = count()

    shell(f"for name in source larger; do cp {disk(Path(), 'system')} $name.out; done; truncate -s 160G larger.out")
    with (tracked_device("source.out", "nightly.out", "unchecked.out", "bare.out") as device,
          tracked_device("larger.out", "larger-bare.out") as larger):
        peers = [
            Entrant("borg", f"borg create --read-special --files-cache=disabled -C zstd,1 --chunker-params fixed,4194304 "
                    f"borg.out::$RANDOM$$ {device}; sync -f .", before=f"blockdev --flushbufs {device}"),
            Entrant("restic", f"{restic} backup --stdin <{device}; sync -f .", before=f"blockdev --flushbufs {device}"),
        ]
        shell(f"borg init -e none borg.out; {restic} init")
        for peer in peers:
            shell(peer.command)

        def change_both() -> None:
            seed = next(seeds)
            change(Path("source.out"), seed, through=device)
            change(Path("larger.out"), seed, through=larger)

        race("a nightly backup of 16 GiB, after 1% of its data has changed", [
            nightly_entrant("nsclone --track", device, "nightly.out"),
            *peers,
            nightly_entrant("nsclone --track --check-every 0", device, "unchecked.out", options="--check-every 0"),
            nightly_entrant("nsclone --track, without its share", device, "bare.out", has_share=False),
            nightly_entrant("the same on 160 GiB", larger, "larger-bare.out", has_share=False),
        ], sizes=False, before_round=change_both)
        month(nightly_entrant("nsclone --track", device, "nightly.out"),
              lambda: change(Path("source.out"), next(seeds), through=device), min(peer.median for peer in peers))
        shell("rm -f restored; nsclone restore -q nightly.out restored")
        same("source.out", "restored")()


def writes_a_second(device: str, seconds: float) -> float:
    """By the kernel's count."""
    def sample() -> tuple[int, float]:
        return int(Path(f"/sys/block/{Path(device).name}/stat").read_text().split()[4]), time.monotonic()

    writes_before, began = sample()
    time.sleep(seconds)
    writes_after, ended = sample()
    return (writes_after - writes_before) / (ended - began)


def compare_rates(title: str, device: str) -> None:
    """One load goes on while the tracker's programs are detached and attached again, since whole runs differ too much."""
    load = ["fio", "--name=load", f"--filename={device}", "--rw=randwrite", "--bs=4k", "--direct=1", "--ioengine=io_uring",
            "--iodepth=16", "--time_based", "--runtime=1h", "--thread", "--output=/dev/null"]
    rates: dict[str, list[float]] = {"skip all": [], "skip none": []}
    with (subprocess.Popen(["track", device, "--lasting"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as tracker,
          subprocess.Popen(load, stdout=subprocess.DEVNULL) as writer):
        assert tracker.stdin and tracker.stdout
        try:
            if tracker.stdout.readline() != "tracking\n":
                raise RuntimeError(f"{device} cannot be tracked")
            time.sleep(2)
            for _ in range(100 * ROUNDS):
                for request in random.sample(list(rates), 2):
                    print(request, file=tracker.stdin, flush=True)
                    tracker.stdout.readline()
                    time.sleep(0.02)
                    rates[request].append(writes_a_second(device, 0.1))
        finally:
            writer.terminate()

    untracked, tracked = (statistics.mean(samples) for samples in rates.values())
    losses = [before - after for before, after in zip(*rates.values())]
    margin = 2 * statistics.stdev(losses) / len(losses) ** 0.5
    print(f"| {title} | {untracked:.0f} | {tracked:.0f} | {100 * (1 - tracked / untracked):.1f} ± {100 * margin / untracked:.1f} "
          f"| {1e6 / tracked - 1e6 / untracked:.2f} |", flush=True)


def cost() -> None:
    """On a device in memory, the tracker's share is as large as it can be. The margin is two standard errors."""
    print("\n| random writes a second, flat out | untracked | tracked | loss, % | µs a write |")
    print("|---" * 5 + "|")
    for title, folder, options in (("on disk", ".", "--direct-io=on"), ("in memory", "/dev/shm", "")):
        with tempfile.NamedTemporaryFile(dir=folder) as backing:
            backing.write(os.urandom(32 * MIB))
            backing.flush()
            with loop_device(backing.name, options) as device:
                compare_rates(title, device)
