"""Migrations of a disk that is not in use."""
import json
from pathlib import Path

from disks import change, disk
from links import limited_link, ssh_server
from measure import MIB, Entrant, race, same, shell


def over_ssh() -> None:
    source, target = disk(Path(), "half-full"), Path("restored").resolve()
    with ssh_server() as ssh:
        migrate = f"nsclone migrate --json --rsh '{ssh}'"
        entrants = [Entrant(name, command, "restored", check=same(source, target)) for name, command in (
            ("nsclone", f"{migrate} {source} 127.0.0.1:{target}"),
            ("dd, zstd, ssh", f"dd if={source} bs=4M iflag=direct status=none | zstd -qT0 -1 | {ssh} 127.0.0.1 zstd -qd --sparse -o {target}"),
            ("rsync --sparse", f"rsync -W --sparse -e '{ssh}' {source} 127.0.0.1:{target}"),
            ("rsync --sparse, zstd", f"rsync -W --sparse --zc=zstd --zl=1 -z -e '{ssh}' {source} 127.0.0.1:{target}"),
        )]
        race("half-full: migration over ssh", entrants, sizes=False)

        shell(f"cp --sparse=auto {source} source.out")
        change(Path("source.out"), 1)
        delta = Entrant("--delta", f"{migrate} --delta -f source.out 127.0.0.1:{target}", check=same("source.out", target))
        delta.run()
    whole, part = (json.loads(e.printed)["sent_bytes"] / MIB for e in (entrants[0], delta))
    print(f"\n--delta after 1% has changed sent {part:.1f} of {whole:.1f} MiB, or {part / whole:.1%}, in {delta.peak_mib:.0f} MiB of memory")


def local(place: str = "") -> None:
    source = disk(Path(), "system")
    convert = "qemu-img convert -W -m 16 -f raw -O raw"
    race(f"system{place}: local migration", [Entrant(name, f"{command} {source} restored", "restored", check=same(source, "restored"))
                                             for name, command in (("nsclone", "nsclone migrate -q"), ("nbdcopy", "nbdcopy"), ("qemu-img", convert),
                                                                   ("qemu-img, direct I/O", f"{convert} -T none -t none"))], sizes=False)


def race_levels(title: str, ssh: str, host: str, fixed_levels: list[str]) -> None:
    source, target = disk(Path(), "half-full"), Path("restored").resolve()
    choices = [("adapting", ""), *((f"--level {level}",) * 2 for level in fixed_levels)]
    entrants = [Entrant(name, f"nsclone migrate --json {option} --rsh '{ssh}' {source} {host}:{target}", "restored", check=same(source, target))
                for name, option in choices]
    race(f"half-full: migration {title}", entrants, sizes=False)
    print("\nMiB sent: " + ", ".join(f"{e.name} {json.loads(e.printed)['sent_bytes'] / MIB:.0f}" for e in entrants))


def levels_on_loopback() -> None:
    with ssh_server() as ssh:
        race_levels("on loopback", ssh, "127.0.0.1", ["none", "fast", "1", "3"])


def levels_on_slow_links() -> None:
    for mbits, fixed_levels in ((1000, ["fast", "1", "2", "3"]), (100, ["1", "6", "9", "12"])):
        with limited_link(mbits * 10**6) as ssh:
            race_levels(f"over {mbits} Mbit/s", ssh, "192.0.2.2", fixed_levels)
