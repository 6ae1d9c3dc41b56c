#!/bin/bash
# Moves a mounted disk to another host for good. The service stays up during the copy, and is stopped only for the
# last pass. If the move fails after the service was stopped, the service is started again on this host.
#
#   usage: move.sh DEVICE MOUNT-POINT [USER@]HOST:TARGET STOP-COMMAND START-COMMAND
#
#   move.sh /dev/nvme0n1 /srv/db root@new:/dev/nvme1n1 'systemctl stop db' 'systemctl start db' &&
#       ssh root@new 'mount /dev/nvme1n1 /srv/db && systemctl start db'
set -euo pipefail

export MOUNT_POINT=$2 STOP=$4 START=$5

# Remember how the disk is mounted, so that it can be mounted the same way after a failure.
read -r FS_TYPE FS_DEVICE FS_OPTIONS < <(findmnt -nvo FSTYPE,SOURCE,OPTIONS --mountpoint "$MOUNT_POINT" | tail -n 1) ||
    { echo "nothing is mounted on $MOUNT_POINT" >&2 && exit 3; }
export FS_TYPE FS_DEVICE FS_OPTIONS

# --fit lets the target be of another size.
# --final fails if anything still uses the disk after the unmount, and leaves the disk read-only after the move.
# shellcheck disable=SC2016
nsclone migrate --live --final --fit ${RSYNC_RSH:+--rsh "$RSYNC_RSH"} "$1" "$3" \
    --on-pause 'sh -c "$STOP" && umount "$MOUNT_POINT"' \
    --on-resume 'if [ "$NSCLONE_RESULT" != ok ]; then
                     { mountpoint -q "$MOUNT_POINT" || mount -t "$FS_TYPE" -o "$FS_OPTIONS" "$FS_DEVICE" "$MOUNT_POINT"; } &&
                         sh -c "$START"
                 fi'
