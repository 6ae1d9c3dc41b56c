"""ssh servers on loopback, and behind a link of limited speed."""
import os
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from measure import shell


@contextmanager
def beside(command: list[str]) -> Iterator[None]:
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            time.sleep(1)
            yield
            if process.poll() is not None:
                raise RuntimeError(f"{command[0]} ended early")
        finally:
            process.terminate()


@contextmanager
def sshd(address: str, port: int, wrapper: list[str]) -> Iterator[str]:
    """Gives the command that reaches it."""
    keys = Path("keys.out").resolve()
    shell(f"rm -rf {keys}; mkdir -p {keys} /run/sshd; for key in host user; do ssh-keygen -qt ed25519 -N '' -f {keys}/$key; done")
    with beside([*wrapper, "/usr/sbin/sshd", "-Df", "/dev/null", "-h", f"{keys}/host", "-o", f"ListenAddress={address}:{port}",
                 "-o", "PidFile=none", "-o", "StrictModes=no", "-o", f"AuthorizedKeysFile={keys}/user.pub",
                 "-o", f"SetEnv=PATH={os.environ['PATH']}"]):
        yield (f"ssh -qF /dev/null -p {port} -i {keys}/user -c aes128-gcm@openssh.com -o BatchMode=yes -o StrictHostKeyChecking=no "
               f"-o UserKnownHostsFile={keys}/known")


@contextmanager
def ssh_server() -> Iterator[str]:
    """An sshd on loopback. Gives the command that reaches it."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with sshd("127.0.0.1", port, []) as ssh:
        yield ssh


@contextmanager
def network_namespace(side: str) -> Iterator[str]:
    name = f"nsclone-bench-{os.getpid()}-{side}"
    shell(f"ip netns add {name}")
    try:
        yield name
    finally:
        shell(f"ip netns pids {name} | xargs -r kill -9; ip netns delete {name}")


@contextmanager
def limited_link(bits: int) -> Iterator[str]:
    """Two network namespaces with a limited link between them. Gives the command that reaches an sshd at 192.0.2.2."""
    with network_namespace("near") as near, network_namespace("far") as far:
        shell(f"ip link add wire netns {near} type veth peer name wire netns {far}")
        for number, side in enumerate((near, far), 1):
            shell(f"ip -n {side} address add 192.0.2.{number}/24 dev wire; ip -n {side} link set wire up; "
                  f"tc -n {side} qdisc add dev wire root tbf rate {bits}bit burst 256kb latency 20ms")
        with sshd("192.0.2.2", 22, ["nsenter", f"--net=/run/netns/{far}"]) as ssh:
            yield f"nsenter --net=/run/netns/{near} {ssh}"
