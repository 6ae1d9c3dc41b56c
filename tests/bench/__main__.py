"""Runs the named parts of the benchmark in the working folder."""
import signal
import sys
from collections.abc import Callable
from functools import partial

import allocation
import backups
import imaging
import migrations
import moving
import pages
import paths
import tracked
import years
from measure import shell

PARTS: dict[str, Callable[[], None]] = {
    **{name: partial(imaging.peers, name) for name in ("system", "vast", "shredded", "random")},
    "memory": imaging.in_memory,
    "hashing": imaging.hashing,
    "full-read": imaging.full_read,
    "growth": imaging.growth,
    "serial": imaging.serial,
    "neighbour": imaging.neighbour,
    "model": imaging.model,
    "paths": paths.compare,
    "free-space": allocation.free_space,
    "vast-fs": allocation.vast_file_systems,
    "thin": allocation.thin_volume,
    "migration": migrations.over_ssh,
    "local": migrations.local,
    "loopback": migrations.levels_on_loopback,
    "slow-links": migrations.levels_on_slow_links,
    "pause": moving.pause,
    "busy": moving.busy,
    "tracker": tracked.cost,
    "dirty-set": moving.dirty_set,
    "incremental": backups.incremental,
    "nightly": tracked.nightly,
    "retention": years.retention,
    "pages": pages.cost,
    "rollback": pages.rollback,
    "fingerprints": pages.fingerprints,
    "encryption": backups.encryption,
    "chain": backups.chain,
}

if not set(sys.argv[1:]) <= set(PARTS):
    sys.exit(f"usage: tests/bench/run [{'|'.join(PARTS)}]...")
# An exception, so that loop devices, mounts and network namespaces are released.
signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
for part in sys.argv[1:] or PARTS:
    try:
        PARTS[part]()
    finally:
        shell("rm -rf ./*.out restored")
