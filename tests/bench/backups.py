"""Incrementals, encryption and chains."""
import os
from pathlib import Path

from disks import change, disk
from measure import Entrant, race, same, shell

SOURCE = "source.out"


def copy_source() -> None:
    shell(f"cp --sparse=auto {disk(Path(), 'half-full')} {SOURCE}")


def incremental(place: str = "") -> None:
    """Each tool works in a folder that is put back before every run."""
    os.environ.update(RESTIC_PASSWORD="bench", BORG_BASE_DIR=str(Path("store.out/home").resolve()))
    restic = "restic -q -r store.out/restic --cache-dir store.out/cache"
    borg = "borg create --sparse --files-cache=disabled -C zstd,1 --chunker-params"
    tools = [
        ("nsclone", ":", f"nsclone backup -q {SOURCE} store.out"),
        ("restic", f"{restic} init", f"{restic} backup --force {SOURCE}"),
        *((f"borg, chunks of {kib} KiB", "borg init -e none store.out/borg", f"{borg} fixed,{kib << 10} store.out/borg::$RANDOM$$ {SOURCE}")
          for kib in (64, 1024)),
    ]
    copy_source()
    for number, (_, prepare, command) in enumerate(tools):
        shell(f"mkdir store.out; {prepare}; {command}; mv store.out kept{number}.out")

    def check() -> None:
        shell("rm -f restored; nsclone restore -q $(ls store.out/* | tail -n 1) restored")
        same(SOURCE, "restored")()

    for seed, title in enumerate(("first incremental", "second incremental")):
        change(Path(SOURCE), seed)
        entrants = [Entrant(name, f"{command}; sync -f .", "store.out", before=f"cp -a kept{number}.out store.out",
                            check=None if number else check) for number, (name, _, command) in enumerate(tools)]
        race(f"{title}{place}, after 1% has changed", [*entrants, Entrant("bare work", f"bare hash {SOURCE}; sync -f .")])
        for number, entrant in enumerate(entrants):
            entrant.run()
            shell(f"rm -r kept{number}.out; mv store.out kept{number}.out")
    print(f"\nThe full image has {int(shell('du -b kept0.out/*full* | cut -f 1')) / (1 << 20):.1f} MiB")


def encryption() -> None:
    source = disk(Path(), "system")
    key = shell("age-keygen -o key.out 2>/dev/null; age-keygen -y key.out").strip()
    race("encryption: snapshot", [
        Entrant("in the clear", f"nsclone snapshot -q {source} plain.out", "plain.out"),
        Entrant("encrypted", f"nsclone snapshot -q --recipient {key} {source} age.out", "age.out"),
    ])
    race("encryption: restore", [
        Entrant("in the clear", "nsclone restore -q plain.out restored", "restored", check=same(source, "restored")),
        Entrant("encrypted", "nsclone restore -q --identity key.out age.out restored", "restored", check=same(source, "restored")),
    ], sizes=False)


def chain() -> None:
    for piece_kib in (64, 4):
        shell("rm -rf store.out plain.out")
        copy_source()
        for seed in range(31):
            change(Path(SOURCE), seed, piece_kib << 10)
            shell(f"nsclone backup -q --full-every 31 {SOURCE} store.out 2>/dev/null")
        shell(f"nsclone snapshot -q {SOURCE} plain.out")
        race(f"restore, with 1% changed in each incremental, in pieces of {piece_kib} KiB", [
            Entrant(name, f"nsclone restore -q {image} restored", "restored", check=same(SOURCE, "restored"))
            for name, image in (("a full image", "plain.out"), ("a chain with 30 incrementals", max(Path("store.out").glob("*.nsc"))))
        ], sizes=False)
