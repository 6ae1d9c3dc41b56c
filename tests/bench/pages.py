"""What a change of scattered 4 KiB pages costs, and what finding them costs a full image."""
import json
import os
import subprocess
from pathlib import Path

from disks import change, disk
from measure import Entrant, race, same, shell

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


def fingerprints() -> None:
    source = disk(Path(), "system")
    programs = {"": "nsclone"} | ({" (BASELINE)": os.environ["BASELINE"]} if "BASELINE" in os.environ else {})
    race("system: a full image", [
        *(Entrant(f"snapshot{label}", f"{program} snapshot -q {source} plain.out", "plain.out") for label, program in programs.items()),
        *(Entrant(f"backup{label}", f"{program} backup -q {source} store.out 2>/dev/null", "store.out") for label, program in programs.items()),
    ])
