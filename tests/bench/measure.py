"""Runs commands side by side, with a cold cache and their output synced."""
import os
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

MIB = 1 << 20
ROUNDS = int(os.environ.get("ROUNDS", "5"))


def shell(command: str) -> str:
    return subprocess.run(["bash", "-o", "pipefail", "-ec", command], check=True, stdout=subprocess.PIPE, text=True).stdout


def evict() -> None:
    """Drops the files of the working folder from the page cache, and nothing else."""
    for path in Path().rglob("*"):
        if path.is_file():
            fd = os.open(path, os.O_RDONLY)
            os.fsync(fd)
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
            os.close(fd)


@dataclass
class Entrant:
    name: str
    command: str
    output: str = ""  # removed before the clock starts, and synced before it stops
    before: str = ""
    cold: bool = True
    check: Callable[[], object] | None = None
    own_seconds: Callable[[str], float] | None = None  # for a peer whose start-up should not count
    seconds: list[float] = field(default_factory=list)
    peak_mib: float = 0
    output_mib: float = 0
    printed: str = ""

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    def output_bytes(self) -> int:
        return int(shell(f"du -sb {self.output} | cut -f 1")) if os.path.exists(self.output) else 0

    def run(self) -> None:
        shell(f"rm -rf {self.output}; {self.before or ':'}; sync -f .")
        if self.cold:
            evict()
        size_before = self.output_bytes()
        sync = f"; sync {self.output} ." if self.output else ""
        began = time.monotonic()
        self.printed = subprocess.run(["time", "-f", "%M", "-o", "peak", "bash", "-o", "pipefail", "-ec", self.command + sync],
                                      check=True, stdout=subprocess.PIPE, text=True).stdout
        self.seconds.append(self.own_seconds(self.printed) if self.own_seconds else time.monotonic() - began)
        self.peak_mib = max(self.peak_mib, int(Path("peak").read_text()) / 1024)
        self.output_mib = (self.output_bytes() - size_before) / MIB
        if self.check:
            self.check()


def race(title: str, entrants: list[Entrant], rounds: int = ROUNDS, sizes: bool = True,
         before_round: Callable[[], object] = lambda: None) -> None:
    """Prints a table whose ratios are to the first entrant."""
    for _ in range(rounds):
        before_round()
        for entrant in entrants:
            entrant.run()
    print(f"\n| {title} | median s | range | ratio | peak MiB |" + (" output MiB |" if sizes else ""))
    print("|---" * (5 + sizes) + "|")
    for e in entrants:
        print(f"| {e.name} | {e.median:.2f} | {min(e.seconds):.2f} to {max(e.seconds):.2f} | {e.median / entrants[0].median:.2f} "
              f"| {e.peak_mib:.0f} |" + (f" {e.output_mib:.1f} |" if sizes else ""), flush=True)


def same(first: Path | str, second: Path | str) -> Callable[[], None]:
    def check() -> None:
        shell(f"qemu-img compare -q -U -f raw -F raw {first} {second}")
    return check


@contextmanager
def loop_device(path: Path | str, options: str = "") -> Iterator[str]:
    device = shell(f"losetup --find --show {options} {path}").strip()
    try:
        yield device
    finally:
        shell(f"losetup -d {device}")
