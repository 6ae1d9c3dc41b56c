# shellcheck shell=bash
# Disks for the command-line tests.

# The system's own, since a version manager's shim takes five times as long to start.
python3() {
    command -p python3 "$@"
}

# put FILE OFFSET   writes standard input there
put() {
    dd of="$1" bs=64K seek="$2" oflag=seek_bytes conv=notrunc status=none
}

# A sparse disk of 64 MiB with noise, text and written zeros, on and off page boundaries.
make_disk() {
    truncate -s 64M "$1"
    head -c 300000 /dev/urandom | put "$1" 12345
    seq 900000 | put "$1" $((9 << 20))
    head -c 2M /dev/zero | put "$1" $((30 << 20))
    echo "the end" | put "$1" $(((64 << 20) - 8))
}

make_image() {
    make_disk disk
    nsclone snapshot -q "$@" disk image
}

# old_data FILE SIZE   holds no zero byte and no signature
old_data() {
    head -c "$2" /dev/zero | tr '\0' o >"$1"
}

# scattered FILE COUNT SPACING   so many pages of data with holes between them
scattered() {
    python3 -c 'import sys
with open(sys.argv[1], "wb") as disk:
    for page in range(int(sys.argv[2])):
        disk.seek(page * int(sys.argv[3]))
        disk.write(b"x" * 4096)' "$@"
}

make_ext4() {
    truncate -s 64M "$1"
    mkfs.ext4 -q -d /usr/include/linux "$1"
}

need_root() {
    ((EUID == 0)) || skip "needs root"
}

# attach FILE [LOSETUP OPTION...]   sets $loop
attach() {
    need_root
    loop=$(losetup --find --show "$@") || skip "no loop device"
    defer losetup -d "$loop"
}

# partitioned FILE   attaches it with one partition, from 1 MiB on, whose node it leaves in $part
partitioned() {
    local number

    truncate -s 70M "$1"
    sfdisk -q "$1" <<<'2048,'
    attach "$1" --partscan
    partx -u "$loop"
    part=${loop}p1
    if [[ ! -b $part ]]; then
        number=$(<"/sys/class/block/${part#/dev/}/dev")
        mknod "$part" b "${number%:*}" "${number#*:}"
        defer rm -f "$part"
    fi
}

# mount_at DIRECTORY MOUNT-ARGUMENT...
mount_at() {
    local directory=$PWD/$1
    shift

    need_root
    mkdir -p "$directory"
    mount "$@" "$directory" || skip "cannot mount"
    defer unmount "$directory"
}

# The children of a job that was ended may still be finishing a write.
unmount() {
    (await is_unmounted_now "$1")
}

is_unmounted_now() {
    umount -q "$1" || [[ $(</proc/self/mounts) != *" $1 "* ]]
}

# Neither the file nor a temporary one for it.
absent() {
    local left

    left=$(find "$(dirname "$1")" -maxdepth 1 -name "*${1##*/}*")
    [[ -z $left ]] || die "left behind: $left"
}

allocated_kib() {
    du -k "$1" | cut -f 1
}

# on_terminal INPUT ARGUMENT...   runs nsclone on a pseudo-terminal
on_terminal() {
    local input=$1
    shift

    script -qec "$(printf '%q ' "$NSCLONE" "$@")" /dev/null <<<"$input"
}

# Waits until a command succeeds.
await() {
    local tries

    for ((tries = 0; tries < 1200; tries++)); do
        "$@" && return
        nap 0.05
    done
    die "never happened: $*"
}

# flip FILE POSITION   one bit
flip() {
    local byte

    byte=$(od -An -tu1 -j "$2" -N1 "$1")
    printf '%b' "\\x$(printf %02x $((byte ^ 1)))" | put "$1" "$2"
}

# forge IMAGE TAG OFFSET BYTES VALUE   in the content of the first frame with that tag, with a fitting checksum
forge() {
    python3 - "$@" <<'PYTHON'
import hashlib, sys
path, tag, offset, size, value = sys.argv[1:]
image = bytearray(open(path, "rb").read())
at = image.index(tag.encode()) - 8
end = at + 8 + int.from_bytes(image[at + 4:at + 8], "little")
image[at + 40 + int(offset):at + 40 + int(offset) + int(size)] = int(value, 0).to_bytes(int(size), "little")
image[end - 32:end] = hashlib.sha256(image[at:end - 32]).digest()
open("forged", "wb").write(image)
PYTHON
}

# restores_as IMAGE DISK [OPTION...]
restores_as() {
    rm -f restored
    nsclone restore -q "${@:3}" "$1" restored
    cmp "$2" restored
}

change() {
    head -c 5000 /dev/urandom | put disk $((RANDOM * 2000))
}

# change_pages FILE COUNT   so many different pages get noise
change_pages() {
    python3 -c 'import os, random, sys
with open(sys.argv[1], "r+b") as disk:
    for page in random.sample(range(os.path.getsize(sys.argv[1]) // 4096), int(sys.argv[2])):
        disk.seek(page * 4096)
        disk.write(os.urandom(4096))' "$@"
}

listed() {
    nsclone list --json "$@" | jq -r '.[].path'
}

kinds() {
    nsclone list --json "$1" | jq -r 'map(.kind[:1]) | add'
}

metric() {
    sed -n "s/^nsclone_backup_$1{.*} //p" metrics
}

# backup_on TIME OPTION...   of the file `disk` into `folder`, in UTC
backup_on() {
    TZ=UTC faketime "$1" "$NSCLONE" backup -q "${@:2}" disk folder
}

# forked_copy COPY   of a folder that had three backups, was rolled back to the first, and then got another second one
forked_copy() {
    local hour

    for hour in 1 2 3 4; do
        echo "$hour" >disk
        backup_on "2026-03-02 0$hour:00"
        mkdir -p "$1"
        cp -a folder/0* "$1"
        ((hour != 3)) || rm folder/0000000[23]*
    done
}

# The serial numbers of the backups in a folder.
serials() {
    listed "$@" | sed 's|.*/0*\([0-9]*\)-[^/]*$|\1|' | xargs
}

# all_restore FOLDER [OPTION...]   each backup, as the file point1, point2 and so on of its serial number
all_restore() {
    local image name

    for image in $(listed "$@"); do
        name=${image##*/}
        restores_as "$image" "point$((10#${name%%-*}))" "${@:2}"
    done
}

# make_key NAME   sets $recipient
make_key() {
    need age-keygen
    age-keygen -o "$1" 2>/dev/null
    # shellcheck disable=SC2034
    recipient=$(age-keygen -y "$1")
}

states() {
    nsclone list --json "$@" | jq -r 'map(.state) | join(" ")'
}

newest() {
    listed "$@" | tail -n 1
}

end_job() {
    if [[ $(jobs -rp) == *"$1"* ]]; then kill "$1" && wait "$1"; fi
}

# The test's own process, which is ended with it.
in_background() {
    is_background=1 "$@" &
    pid=$!
    defer end_job "$pid"
}

# migrate_via SCRIPT ARGUMENT...   through a remote shell on this host, in which "$@" is the receiver
migrate_via() {
    printf '#!/bin/bash\nshift\n%s\n' "$1" >rsh
    chmod +x rsh
    shift
    exec_or_run "$NSCLONE" migrate --rsh ./rsh --remote-nsclone "$NSCLONE" "$@"
}

# In the background, so that a signal reaches the program and not a shell around it.
exec_or_run() {
    if [[ -n ${replace_shell:-} ]]; then exec "$@"; else "$@"; fi
}

# Two network namespaces with an sshd in the second, for `near COMMAND...`. Sets $ssh, and $far to the second's name.
two_hosts() {
    local side

    need_root
    near=nsclone-$BASHPID-a far=nsclone-$BASHPID-b
    for side in "$near" "$far"; do
        ip netns add "$side" || skip "no network namespaces"
        defer ip netns delete "$side"
    done
    ip link add wire netns "$near" type veth peer name wire netns "$far"
    ip -n "$near" address add 192.0.2.1/24 dev wire
    ip -n "$far" address add 192.0.2.2/24 dev wire
    ip -n "$near" link set wire up
    ip -n "$far" link set wire up

    ssh-keygen -qt ed25519 -N "" -f host-key
    ssh-keygen -qt ed25519 -N "" -f user-key
    cp user-key.pub authorized
    mkdir -p /run/sshd
    ip netns exec "$far" /usr/sbin/sshd -f /dev/null -h "$PWD/host-key" -o "PidFile=$PWD/sshd.pid" -o StrictModes=no \
        -o "AuthorizedKeysFile=$PWD/authorized" -o "SetEnv=PATH=${NSCLONE%/*}:/usr/bin:/bin"
    defer end_processes_of "$far"
    # shellcheck disable=SC2034
    ssh="ssh -F /dev/null -i $PWD/user-key -o BatchMode=yes -o StrictHostKeyChecking=no -o UserKnownHostsFile=$PWD/known"
    await test -s sshd.pid
}

end_processes_of() {
    ip netns pids "$1" | xargs -r kill -9
}

# Not `ip netns exec`, whose own mount namespace would hide an unmount.
near() {
    nsenter "--net=/run/netns/$near" "$@"
}

# busy FILE-SYSTEM SEED [FIO OPTION...]   sets $loop, mounted on `mounted` with discards, under random writes
busy() {
    rm -f disk
    truncate -s 320M disk
    "mkfs.$1" -q disk
    attach disk
    mount_at mounted -o discard "$loop"
    cp -r /usr/include/linux mounted/
    in_background fio --name=load --directory=mounted --size=16M --nrfiles=4 --rw=randwrite --bsrange=4k-64k --direct=$(($2 % 2)) \
        --rate_iops=600 --randseed="$2" --unlink_each_loop=1 --loops=100000 --fsync=50 --thread --output=/dev/null "${@:3}"
    await test -s mounted/load.0.3
}

stop_being_busy() {
    end_job "$pid" || true
    umount mounted
}

# A frozen XFS still has a log to replay.
expect_sound() {
    local options=loop

    if [[ $1 == ext4 ]]; then e2fsck -fn "$2" >/dev/null; else options=loop,nouuid; fi
    mount_at copy -o $options "$2"
    diff -r /usr/include/linux copy/linux
    umount copy
    if [[ $1 == xfs ]]; then xfs_repair -n "$2" >/dev/null 2>&1; fi
}
