"""The I/O paths side by side, on QEMU's NVMe controller in a guest. It takes 16 KiB a command, and the
drive that is read stores nothing, so that the cost of a command is what shows."""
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
    Path("metadata.raw").write_bytes(bytes(64 << 20))
    drives = ["-device", "nvme,serial=null,mdts=2",
              "-blockdev", f"null-co,node-name=plain,size={256 << 20},read-zeroes=on",
              "-device", "nvme-ns,drive=plain,nsid=1",
              "-drive", "file=metadata.raw,if=none,id=metadata,format=raw,cache=unsafe",
              "-device", "nvme-ns,drive=metadata,nsid=2,ms=8"]
    programs = [str(shutil.which("nsclone")), *filter(None, [os.environ.get("BASELINE")])]
    for kernel in ("6.1", "6.12"):
        with tempfile.TemporaryDirectory(dir=".") as work:
            script = Path(work, "script")
            script.write_text(f"cd /run; ROUNDS={ROUNDS} " + shlex.join(["python3", "-B", __file__, *programs]))
            subprocess.run([HERE.parent / "vm/guest", work, script, *drives], check=True,
                           env={**os.environ, "KERNEL": kernel, "GUEST_S": "1800"})


def namespace(nsid: int) -> str:
    return next(f"/dev/{path.name}" for path in Path("/sys/block").glob("nvme*") if int((path / "nsid").read_text()) == nsid)


def in_guest(program: str, baselines: list[str]) -> None:
    def compare_paths(title: str, arguments: str, paths: list[str]) -> None:
        runs = [(io, program, io) for io in paths] + [("the baseline's passthrough", other, "passthrough") for other in baselines]
        race(f"{title}, emulated, Linux {os.uname().release}",
             [Entrant(name, f"{shlex.quote(build)} {arguments} -qf --json --io {io}", cold=False,
                      own_seconds=lambda printed: float(json.loads(printed)["seconds"])) for name, build, io in runs], sizes=False)

    compare_paths("16,384 reads", f"snapshot {namespace(1)} image", ["passthrough", "block", "sync"])
    Path("data").write_bytes(b"x" * (32 << 20))
    subprocess.run([program, "snapshot", "-q", "data", "data.zst"], check=True)
    compare_paths("2,048 writes with separate metadata", f"restore --drop-metadata data.zst {namespace(2)}",
                  ["passthrough"])


if __name__ == "__main__":
    in_guest(sys.argv[1], sys.argv[2:])
