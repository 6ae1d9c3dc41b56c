"""The I/O paths side by side, on QEMU's NVMe controller in a guest. The drives store nothing and take 16 KiB a
command, so that the cost of a command is what shows."""
import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import ROUNDS, Entrant, race

HERE = Path(__file__).resolve().parent


def compare() -> None:
    """BASELINE may name another build of nsclone, whose passthrough then runs too."""
    drive = ["-blockdev", "null-co,node-name=null,size=256M,read-zeroes=on", "-device", "nvme,drive=null,serial=null,mdts=2"]
    programs = [str(shutil.which("nsclone")), *filter(None, [os.environ.get("BASELINE")])]
    for kernel in ("6.1", "6.12"):
        with tempfile.TemporaryDirectory(dir=".") as work:
            script = Path(work, "script")
            script.write_text(f"cd /run; ROUNDS={ROUNDS} " + shlex.join(["python3", "-B", __file__, *programs]))
            subprocess.run([HERE.parent / "vm/guest", work, script, *drive], check=True,
                           env={**os.environ, "KERNEL": kernel, "GUEST_S": "1800"})


def in_guest(program: str, baselines: list[str]) -> None:
    def entrant(name: str, program: str, io: str) -> Entrant:
        return Entrant(name, f"{shlex.quote(program)} snapshot -qf --json --io {io} /dev/nvme0n1 image", cold=False,
                       own_seconds=lambda printed: float(json.loads(printed)["seconds"]))

    race(f"16,384 reads, emulated, Linux {os.uname().release}",
         [entrant(io, program, io) for io in ("passthrough", "block", "sync")]
         + [entrant("the baseline's passthrough", baseline, "passthrough") for baseline in baselines], sizes=False)


if __name__ == "__main__":
    in_guest(sys.argv[1], sys.argv[2:])
