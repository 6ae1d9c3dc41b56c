"""What a change of scattered 4 KiB pages costs, and what finding them costs a full image."""
import json
import os
import subprocess
from pathlib import Path

from disks import change, disk
from measure import Entrant, loop_device, race, same, shell

SOURCE = "source.out"
LOCAL_SHELL = """--rsh 'sh -c "exec \\"\\$@\\""'"""


def cost_of_one_disk(name: str) -> None:
    shell(f"rm -rf ./*.out; cp --sparse=auto {disk(Path(), name)} {SOURCE}")
    shell(f"nsclone backup -q {SOURCE} kept.out 2>/dev/null; nsclone snapshot -q {SOURCE} plain.out; cp --sparse=auto {SOURCE} old.out")
    pages = change(Path(SOURCE), 1, 4096)
    compressed = len(subprocess.run(["zstd", "-1"], input=pages, stdout=subprocess.PIPE, check=True).stdout)

    def restores(image: str) -> None:
        shell(f"rm -f restored; nsclone restore -q {image} restored")
        same(SOURCE, "restored")()

    stale_target = "rm -f restored; cp --sparse=auto old.out restored"
    entrants = [
        Entrant("backup", f"nsclone backup --json {SOURCE} store.out", "store.out", before="cp -a kept.out store.out",
                check=lambda: restores("store.out/*incr*")),
        Entrant("snapshot --parent, on a plain image", f"nsclone snapshot --json --parent plain.out {SOURCE} child.out", "child.out",
                check=lambda: restores("child.out")),
        Entrant("--delta", f"nsclone migrate --json --delta -f {LOCAL_SHELL} {SOURCE} host:restored", before=stale_target,
                check=same(SOURCE, "restored")),
        Entrant("--delta on one host", f"nsclone migrate --json --delta -f {SOURCE} restored", before=stale_target,
                check=same(SOURCE, "restored")),
    ]
    race(f"{name}, after 1% has changed in scattered pages", entrants, sizes=False)
    backup, child, delta = (json.loads(entrant.printed) for entrant in entrants[:3])
    print(f"\nAs a multiple of those pages under zstd -1 ({compressed >> 10} KiB): backup {backup['image_bytes'] / compressed:.2f}, "
          f"snapshot --parent {child['image_bytes'] / compressed:.2f}, --delta {delta['sent_bytes'] / compressed:.2f}, "
          f"and with what the receiver sends back {(delta['sent_bytes'] + delta['received_bytes']) / compressed:.2f}")


def cost() -> None:
    for name in ("database", "large-database", "half-full"):
        cost_of_one_disk(name)


def rollback_of_one_disk(name: str, piece: int) -> None:
    source = disk(Path(), name)
    shell(f"rm -rf ./*.out; cp --sparse=auto {source} changed.out; nsclone snapshot -q {source} image.out")
    change(Path("changed.out"), 1, piece)
    data_bytes = json.loads(shell("nsclone info --json image.out"))["data_bytes"]
    shell("rm -f restored; cp --sparse=auto changed.out restored")

    with loop_device("restored", "--direct-io=on") as device:
        def written_bytes() -> int:
            fields = Path("/sys/block", Path(device).name, "stat").read_text().split()
            return (int(fields[6]) + int(fields[13])) * 512

        stale_target = f"nsclone migrate -qf --delta changed.out {device}"
        race(f"{name}, after 1% has changed in pieces of {piece >> 10} KiB", [
            Entrant("restore --delta", f"nsclone restore -qf --delta image.out {device}", before=stale_target, check=same(source, device)),
            Entrant("restore", f"nsclone restore -qf image.out {device}", before=stale_target, check=same(source, device)),
        ], sizes=False)
        shell(stale_target)
        before = written_bytes()
        shell(f"nsclone restore -qf --delta image.out {device}")
        print(f"\nBy the kernel's count, restore --delta writes, zeroes or discards {100 * (written_bytes() - before) / data_bytes:.2f}% "
              f"of the {data_bytes >> 20} MiB of data")


def rollback() -> None:
    for name in ("large-database", "half-full"):
        for piece in (4096, 65536):
            rollback_of_one_disk(name, piece)


def fingerprints() -> None:
    source = disk(Path(), "system")
    programs = {"": "nsclone"} | ({" (BASELINE)": os.environ["BASELINE"]} if "BASELINE" in os.environ else {})
    race("system: a full image", [
        *(Entrant(f"snapshot{label}", f"{program} snapshot -q {source} plain.out", "plain.out") for label, program in programs.items()),
        *(Entrant(f"backup{label}", f"{program} backup -q {source} store.out 2>/dev/null", "store.out") for label, program in programs.items()),
    ])
