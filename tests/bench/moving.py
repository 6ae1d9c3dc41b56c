"""What a live copy costs the workload."""
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from disks import real_bytes
from links import beside, limited_link
from measure import MIB, ROUNDS, Entrant, loop_device, shell

WRITER = Path(__file__).resolve().parent.parent / "cli" / "writer.py"
LINK_BITS = 10**9
BUSY_FILE_MIB = 1024
LIMIT_MS = 200


@contextmanager
def mounted_ext4(data_mib: int) -> Iterator[str]:
    """A loop device, mounted on mount.out, with that much data and a file to write to."""
    shell(f"rm -f source.out; mkdir -p mount.out; mkfs.ext4 -q -E lazy_itable_init=0 source.out {data_mib * 5 // 4 + 200}M")
    with loop_device("source.out", "--direct-io=on") as device:
        shell(f"mount {device} mount.out")
        try:
            data = real_bytes(200 * MIB)
            with open("mount.out/data", "wb") as f:
                f.writelines([data] * (data_mib // 200))
            yield device
        finally:
            shell("umount mount.out || umount --lazy mount.out")


def pause() -> None:
    print("\n| 1,000 random writes a second | median pause ms | longest | passes | peak MiB |\n" + "|---" * 5 + "|")
    for data_mib in (200, 2000):
        with mounted_ext4(data_mib) as device:
            for name, direct in (("direct", 1), ("buffered", 0)):
                copy = Entrant(name, f"nsclone migrate --live --json {device} restored", "restored",
                               check=lambda: shell("e2fsck -fn restored &>/dev/null"), cold=False)
                reports = []
                with beside(["fio", "--name=load", "--filename=mount.out/data", "--rw=randwrite", "--bs=4k", f"--direct={direct}",
                             "--rate_iops=1000", "--time_based", "--runtime=1h", "--thread"]):
                    for _ in range(ROUNDS):
                        copy.run()
                        reports.append(json.loads(copy.printed))
                pauses = [report["pause_ms"] for report in reports]
                print(f"| {data_mib} MiB, {name} | {statistics.median(pauses):.0f} | {max(pauses):.0f} "
                      f"| {max(report['passes'] for report in reports)} | {copy.peak_mib:.0f} |", flush=True)


def link_bits(ssh: str) -> float:
    """What ssh gets through the link in a second."""
    def seconds_for(count: int) -> float:
        began = time.monotonic()
        shell(f"head -c {count} /dev/zero | {ssh} 192.0.2.2 'cat >/dev/null'")
        return time.monotonic() - began

    # The first login is slower than later ones.
    login = min(seconds_for(0) for _ in range(3))
    return 8 * 500 * MIB / (seconds_for(500 * MIB) - login)


@dataclass
class BusyMigration:
    report: dict[str, Any]
    writer: dict[str, float]
    peak_mib: float
    is_exact: bool = False

    @property
    def fits(self) -> bool:
        return "error" not in self.report and self.report["pause_ms"] <= LIMIT_MS


def beside_writer(options: list[str], work: Callable[[], object]) -> dict[str, float]:
    """Does the work while tests/cli/writer.py writes. Gives what the writer measured."""
    with subprocess.Popen([sys.executable, WRITER, "write", "mount.out/data", *options], stdout=subprocess.PIPE, text=True) as writer:
        try:
            assert writer.stdout is not None
            writer.stdout.readline()
            work()
        finally:
            writer.terminate()
        measures: dict[str, float] = json.loads(writer.stdout.read())
    return measures


def migrate_busy(device: str, ssh: str, target: Path, load: list[str], options: str) -> BusyMigration:
    """Migrates under the writer, and checks that the copy is the disk of one moment."""
    seed = str(time.time_ns())
    copy = Entrant("", f"nsclone migrate -q --live --json {options} --rsh '{ssh}' {device} 192.0.2.2:{target} 2>/dev/null || test $? = 1",
                   before=f"rm -f {target}; sync -f mount.out", cold=False)
    measures = beside_writer(["--seed", seed, *load], copy.run)
    result = BusyMigration(json.loads(copy.printed), measures, copy.peak_mib)
    if "error" in result.report and not {"needed_pause_ms", "throttled_ms"} & result.report.keys():
        raise RuntimeError(result.report["error"])
    if "error" not in result.report:
        shell(f"e2fsck -fn {target} &>/dev/null; mkdir -p copy.out; mount -o loop,ro {target} copy.out")
        try:
            result.is_exact = subprocess.run([sys.executable, WRITER, "check", "copy.out/data", "--seed", seed, *load]).returncode == 0
        finally:
            shell("umount copy.out")
    return result


def busy_row(device: str, ssh: str, target: Path, direct: bool, rate: int) -> list[BusyMigration]:
    """Prints a row, in which a rate of 0 is a throttled writer without a limit."""
    load = ["--rate", str(rate), *(["--direct", "--lanes", "4"] if direct else [])]
    runs: list[BusyMigration] = []
    while len(runs) < ROUNDS and (rate == 0 or all("error" not in run.report for run in runs)):
        runs.append(migrate_busy(device, ssh, target, load, f"--max-pause {LIMIT_MS}" + ("" if rate else " --throttle")))
    achieved = min(run.writer["writes_a_second"] for run in runs)
    done = [run.report for run in runs if "error" not in run.report]
    cells = ["-"] * 4
    if done:
        pauses = [report["pause_ms"] for report in done]
        cells = [f"{statistics.median(pauses):.0f}", f"{max(pauses):.0f}",
                 f"{statistics.median(report['expected_pause_ms'] for report in done):.0f}",
                 str(max(report["passes"] for report in done))]
    name = f"{rate:,} a second" if rate else "unlimited, --throttle"
    print(f"| {'direct' if direct else 'buffered'}, {name} | {achieved:,.0f} | {len(done)} of {len(runs)} "
          f"| {sum(run.is_exact for run in runs)} of {len(done)} | {' | '.join(cells)} "
          f"| {max(run.writer['longest_write_ms'] for run in runs):.0f} | {max(run.peak_mib for run in runs):.0f} |", flush=True)
    return runs


def busy() -> None:
    """Random writes of 4 KiB of noise into one file, at rising rates until a migration fails, and then without a limit.

    RATES lists the rates. TARGET_DIR puts the target on another disk, as on a real host. On the source's disk, the target's
    writes stall the writer, which shows in its longest write."""
    rates = [int(rate) for rate in os.environ.get("RATES", "2500 5000 7500 10000 15000 20000 30000").split()]
    with (limited_link(LINK_BITS) as ssh, mounted_ext4(BUSY_FILE_MIB) as device,
          tempfile.TemporaryDirectory(dir=os.environ.get("TARGET_DIR", ".")) as folder):
        target = Path(folder, "target").resolve()
        bits = link_bits(ssh)
        if bits > 1.02 * LINK_BITS:
            raise RuntimeError(f"the link's limit does not hold: it carries {bits / 1e6:.0f} Mbit/s")
        shell(f"head -c {BUSY_FILE_MIB}M /dev/urandom >mount.out/data; sync -f mount.out")
        alone = beside_writer(["--direct", "--lanes", "4"], lambda: time.sleep(30))
        print(f"\nWithout nsclone, the disk takes {alone['writes_a_second']:,.0f} direct writes a second, "
              f"and the longest takes {alone['longest_write_ms']:.0f} ms.")
        print(f"ssh carries {bits / 1e6:.0f} Mbit/s over the link, which is held to {LINK_BITS / 1e6:.0f}.")
        print("\n| random 4 KiB writes | achieved a second | converged | exact | median pause ms | longest | expected | passes "
              "| longest write ms | peak MiB |\n" + "|---" * 10 + "|")
        highest = {True: 0, False: 0}
        all_runs: list[BusyMigration] = []
        for direct in highest:
            for rate in rates:
                runs = busy_row(device, ssh, target, direct, rate)
                all_runs += runs
                if not all(run.fits and run.writer["writes_a_second"] >= 0.98 * rate for run in runs):
                    break
                highest[direct] = rate
            all_runs += busy_row(device, ssh, target, direct, 0)
    print(f"\nThe highest rate that was achieved with every pause within {LIMIT_MS} ms: {highest[True]:,} direct, {highest[False]:,} buffered.")
    if any("error" not in run.report and not run.is_exact for run in all_runs):
        sys.exit("A migration succeeded, but its copy lacks writes.")


def dirty_set() -> None:
    """What the tracker adds to a pause on a vast disk."""
    with tempfile.NamedTemporaryFile(dir="/dev/shm") as backing:
        backing.truncate(64 << 40)
        with (loop_device(backing.name) as device,
              subprocess.Popen(["track", device], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1) as track):
            assert track.stdin is not None and track.stdout is not None
            if track.stdout.readline() != "tracking\n":
                raise RuntimeError(f"{device} is not tracked")
            print("\n| dirty pages of a 64 TiB disk | counting, ms | taking, ms |\n|---|---|---|")
            for pages in (2000, 500_000):
                runs = []
                for _ in range(ROUNDS):
                    shell(f"fio --name=load --filename={device} --rw=trim:{64 * MIB - 4096} --bs=4k --number_ios={pages}")
                    track.stdin.write("time\n")
                    runs.append([int(microseconds) / 1000 for microseconds in track.stdout.readline().split()])
                counting, taking = (statistics.median(times) for times in zip(*runs))
                print(f"| {pages:,} | {counting:.1f} | {taking:.1f} |")
