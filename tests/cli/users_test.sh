# shellcheck shell=bash disable=SC2016,SC2154
# What sits on a source: found and frozen, refused, or said aloud.

# two_member_btrfs PROFILE   mounted on `mounted`; the mount table names $named, and not $unnamed
two_member_btrfs() {
    local first

    truncate -s 200M one two
    attach one
    first=$loop
    attach two
    mkfs.btrfs -q -d "$1" -m raid1 "$first" "$loop" >/dev/null
    defer btrfs device scan --forget "$first" "$loop"
    mount_at mounted -o "device=$first" "$loop"
    named=$(findmnt -no SOURCE mounted)
    if [[ $named == "$loop" ]]; then unnamed=$first; else unnamed=$loop; fi
}

# extract COPY   the files of one member of a btrfs, into `extracted`
extract() {
    rm -rf extracted
    mkdir extracted
    unshare -m sh -c 'mount -t tmpfs tmpfs /dev && btrfs restore "$0" extracted' "$1" >/dev/null 2>&1 || true
}

test_every_member_of_a_btrfs_is_frozen() {
    two_member_btrfs raid1
    exits 0 nsclone migrate --live --json "$unnamed" copy --on-pause 'echo last >mounted/marker'
    json '.inconsistent == false and .warnings == []'
    extract copy
    equal "$(<extracted/marker)" last

    exits 3 nsclone snapshot --live "$unnamed" mounted/image
    exits 3 nsclone snapshot "$unnamed" image
    says "$PWD/mounted"

    # As in a container, where the member that the table names has no node.
    unshare -m sh -c 'mount --bind /dev/null "$0" && exec "$@"' "$named" \
        "$NSCLONE" migrate -f --live "$unnamed" copy --on-pause 'echo later >mounted/marker'
    extract copy
    equal "$(<extracted/marker)" later
}

test_a_loop_file_on_btrfs_is_frozen() {
    local way

    two_member_btrfs raid1
    btrfs -q subvolume create mounted/volume
    truncate -s 8M mounted/volume/inner
    mkfs.ext4 -q mounted/volume/inner
    mount_at inner -o loop mounted/volume/inner
    ln mounted/volume/inner mounted/volume/link
    for way in named deleted; do
        nsclone migrate -f --live "$named" copy --on-pause "echo $way >inner/marker"
        extract copy
        equal "$(debugfs -R "cat marker" extracted/volume/link 2>/dev/null)" $way
        exits 3 nsclone snapshot --live "$named" inner/image
        rm -f mounted/volume/inner
    done
}

test_a_loop_file_of_a_container_is_frozen_or_said_aloud() {
    two_member_btrfs raid1
    btrfs -q subvolume create mounted/volume
    truncate -s 8M mounted/volume/inner
    mkfs.ext4 -q mounted/volume/inner
    mkdir bound
    in_background unshare -m sh -c 'mount --bind mounted/volume bound && losetup -f --show bound/inner >attached && exec sleep 100'
    await test -s attached
    defer losetup -d "$(<attached)"
    mount_at inner "$(<attached)"
    nsclone migrate --live "$named" copy --on-pause "echo last >inner/marker"
    extract copy
    equal "$(debugfs -R "cat marker" extracted/volume/inner 2>/dev/null)" last

    # Without that namespace, nothing leads to the file.
    end_job "$pid" || true
    exits 0 nsclone snapshot -q --live --dry-run "$named" image
    says "$(<attached) may lie in its btrfs"
}

test_a_file_system_without_a_freeze_is_synced_before_the_one_below_is_frozen() {
    make_ext4 disk
    attach disk
    local source=$loop

    mount_at mounted "$source"
    truncate -s 8M mounted/inner
    mkfs.exfat mounted/inner >/dev/null
    attach mounted/inner
    mount_at inner -t exfat-fuse "$loop"
    nsclone migrate --live --freeze-limit 20s "$source" copy --on-pause 'echo last words >inner/marker'
    grep -q "last words" copy
}

test_a_degraded_btrfs_has_fewer_copies_than_its_profile_says() {
    local name loops=()

    for name in one two three; do
        truncate -s 200M $name
        attach $name
        loops+=("$loop")
    done
    mkfs.btrfs -q -d raid1 -m raid1 "${loops[@]}" >/dev/null
    defer btrfs device scan --forget "${loops[0]}" "${loops[1]}"
    btrfs device scan --forget "${loops[2]}" || true
    wipefs -qa "${loops[2]}"
    mount_at mounted -o "degraded,device=${loops[1]}" "${loops[0]}"
    exits 3 nsclone snapshot --live --dry-run "${loops[0]}" image
    says "also lies on ${loops[1]}"
}

test_one_member_of_a_striped_file_system_is_refused() {
    two_member_btrfs raid0
    exits 3 nsclone snapshot --live --dry-run "$named" image
    exits 3 nsclone snapshot --live "$unnamed" image
    says "btrfs on $PWD/mounted" "$named" --force
    exits 0 nsclone snapshot -qf --live "$unnamed" image
    says inconsistent
    exits 0 nsclone info --json image
    json .inconsistent
}

test_an_xfs_with_its_log_elsewhere_is_refused() {
    local log

    truncate -s 320M data
    truncate -s 64M log
    attach log
    log=$loop
    attach data
    mkfs.xfs -q -l "logdev=$log" "$loop"
    mount_at mounted -o "logdev=$log" "$loop"
    exits 3 nsclone snapshot --live "$loop" image
    says "also lies on $log"
    exits 3 nsclone snapshot --live "$log" image
    says "also lies on $loop"

    defer blockdev --setrw "$log"
    exits 0 nsclone migrate -q --json --live --final "$log" copy --on-pause 'umount mounted'
    says "must stay unused"
    json '.inconsistent == false'
}

# hold DEVICE   claims it from a process of its own
hold() {
    in_background env python3 -c 'import os, sys, time
os.open(sys.argv[1], os.O_RDONLY | os.O_EXCL)
open("held", "w")
time.sleep(100)' "$1"
    await test -e held
}

test_a_holder_that_is_not_understood_is_said_aloud() {
    partitioned disk
    hold "$part"
    exits 0 nsclone snapshot -q --live "$loop" image
    says "$part is held by process $pid (python3)" "cannot freeze"
    exits 0 nsclone snapshot -qf --live "$loop" image --on-pause true
    says "is held by"
    exits 0 unshare --pid --fork --mount-proc "$NSCLONE" snapshot -qf --live "$part" image
    says "cannot be seen from here"
    exits 0 nsclone snapshot -qf --live "$loop" image --on-pause "kill $pid; while fuser -s $part 2>/dev/null; do sleep 0.05; done"
    empty "$(<err)"
}

test_a_mount_outside_our_container_is_refused_before_the_first_pass() {
    two_member_btrfs raid1
    exits 3 unshare --pid --fork --mount-proc sh -c 'umount mounted && exec "$@"' sh "$NSCLONE" snapshot --live "$unnamed" image
    says container --force
}

test_a_file_system_without_a_freeze_is_named_before_the_first_pass() {
    truncate -s 32M disk
    mkfs.exfat disk >/dev/null
    attach disk
    mount_at mounted -t exfat-fuse "$loop"
    exits 0 nsclone snapshot --live --dry-run "$loop" image
    says "cannot freeze $PWD/mounted"
    exits 3 nsclone snapshot --live --dry-run disk image
    says "cannot freeze $PWD/mounted" --on-pause
}

test_a_user_who_may_not_freeze_is_told_before_the_first_pass() {
    make_ext4 disk
    attach disk
    mount_at mounted "$loop"
    exits 3 setpriv --bounding-set -sys_admin "$NSCLONE" snapshot --live --dry-run disk image
    says "cannot freeze" "not permitted"
}

test_an_earlier_receiver_is_named() {
    local target

    head -c 8M /dev/urandom >disk
    truncate -s 8M file backing
    attach backing
    for target in file "$loop"; do
        replace_shell=1 in_background migrate_via 'echo $$ >receiver; exec "$@"' -f --rate 100K disk "host:$target"
        await grep -q ":$(stat -c %i "$target") 0 EOF" /proc/locks
        exits 3 migrate_via '"$@"' -f --delta disk "host:$target"
        says "process $(<receiver) (an earlier nsclone receiver"
        end_job "$pid" || true
    done
}
