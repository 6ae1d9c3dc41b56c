# shellcheck shell=bash
# Tracked backups, on the host or in the guest. They go into `folder`, unless $into names another.

# tracked_backup DEVICE [OPTION...]   and compares the backup with the device
tracked_backup() {
    exits 0 nsclone backup --json --track "${@:2}" "$1" "${into:-folder}"
    nsclone verify -q "$(jq -r .image out)" --against "$1"
}

# reads_only KIB DEVICE [OPTION...]   besides its share of what seems unchanged
reads_only() {
    tracked_backup "${@:2}"
    json ".tracked and .read_bytes - .reread_bytes == $1 * 1024 and .warnings == []"
}

# reads_all REASON DEVICE [OPTION...]
reads_all() {
    tracked_backup "${@:2}"
    json ".tracked == false and .read_bytes >= .size_bytes and (.untracked_reason | contains(\"$1\"))"
    says "$1"
}
