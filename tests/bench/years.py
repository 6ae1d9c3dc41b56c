"""What a folder of daily backups comes to after 120 days."""
import os
import random
import tempfile
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

from disks import disk, half_compressible
from measure import MIB, same, shell

DAYS = 120
FIRST_DAY = date(2026, 1, 1)
DATA_BYTES = 128 * MIB
RULES = "--keep-daily 7 --keep-weekly 4 --keep-monthly 3"
SOURCE = "source.out"


@dataclass
class Keeper:
    name: str
    folder: str
    command: str
    written_bytes: int = 0
    peak_mib: float = 0

    def back_up(self, day: date) -> None:
        """The kernel counts what is written, except to tmpfs."""
        Path("day.out").write_text(self.command.replace("DAY", day.isoformat()))
        shell(f"TZ=UTC DONT_FAKE_MONOTONIC=1 command time -f '%M %O' -o peak faketime '{day} 02:00' bash -e day.out")
        peak_kib, sectors = map(int, Path("peak").read_text().split())
        self.peak_mib = max(self.peak_mib, peak_kib / 1024)
        self.written_bytes += sectors * 512

    def size_mib(self) -> float:
        return int(shell(f"du -sb {self.folder} | cut -f 1")) / MIB


def live_one_day(day: int, piece: int) -> None:
    """Rewrites 1% of the data. Pages land anywhere, and four fifths of larger pieces in the first fifth of the data."""
    rng = random.Random(day)
    with open(SOURCE, "r+b") as source:
        for _ in range(DATA_BYTES // 100 // piece):
            is_hot = piece > 4096 and rng.random() < 0.8
            source.seek(rng.randrange((DATA_BYTES // 5 if is_hot else DATA_BYTES) // piece) * piece)
            source.write(half_compressible(rng, piece))


def race_for_days(piece: int) -> None:
    keepers = [
        Keeper("nsclone --merge", "merged.out", f"nsclone backup -q --existing --merge {RULES} {SOURCE} merged.out"),
        Keeper("nsclone", "chains.out", f"nsclone backup -q --existing {RULES} {SOURCE} chains.out"),
        Keeper(f"borg, chunks of {piece >> 10} KiB", "borg.out",
               f"borg create --sparse --files-cache=disabled -C zstd,1 --chunker-params fixed,{piece} borg.out::DAY {SOURCE}\n"
               f"borg prune {RULES} borg.out\nborg compact borg.out"),
    ]
    shell(f"rm -rf ./*.out; mkdir merged.out chains.out; borg init -e none borg.out; cp {disk(Path(), 'database')} {SOURCE}")
    largest = [0.0] * len(keepers)
    for day in range(DAYS):
        if day > 0:
            live_one_day(day, piece)
        for number, keeper in enumerate(keepers):
            keeper.back_up(FIRST_DAY + timedelta(day))
            largest[number] = max(largest[number], keeper.size_mib())
    shell("nsclone verify -q merged.out; rm -f restored; nsclone restore -q merged.out restored")
    same(SOURCE, "restored")()

    print(f"\n| {DAYS} days, in pieces of {piece >> 10} KiB | folder at the end, MiB | at its largest, MiB | written, MiB | peak MiB |")
    print("|---" * 5 + "|")
    for keeper, most in zip(keepers, largest):
        print(f"| {keeper.name} | {keeper.size_mib():.1f} | {most:.1f} | {keeper.written_bytes / MIB:.0f} | {keeper.peak_mib:.0f} |", flush=True)


def retention() -> None:
    """borg's cache is in memory, so that only its repository counts."""
    for piece in (65536, 4096):
        with tempfile.TemporaryDirectory(dir="/dev/shm") as home:
            os.environ["BORG_BASE_DIR"] = home
            race_for_days(piece)
