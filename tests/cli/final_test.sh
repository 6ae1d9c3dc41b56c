# shellcheck shell=bash disable=SC2016,SC2154
# migrate --final leaves one writable copy.

# A loop device would stay read-only for its next user.
movable_disk() {
    make_ext4 disk
    attach disk
    defer blockdev --setrw "$loop"
    mount_at mounted -o noatime,nosuid "$loop"
}

move() {
    RSYNC_RSH=./rsh PATH=${NSCLONE%/*}:$PATH "$ROOT/examples/move.sh" "$loop" mounted host:target "touch stopped" "touch restarted"
}

test_the_example_moves_a_busy_disk_to_another_host() {
    two_hosts
    busy ext4 11
    defer blockdev --setrw "$loop"
    RSYNC_RSH=$ssh PATH=${NSCLONE%/*}:$PATH exits 0 near "$ROOT/examples/move.sh" "$loop" mounted "192.0.2.2:$PWD/target" \
        "kill $pid; while fuser -sm mounted 2>/dev/null; do sleep 0.05; done" "touch restarted"
    absent restarted
    cmp disk target
    expect_sound ext4 target

    if echo late 2>/dev/null >"$loop"; then die "the source can be written"; fi
    says "until the next boot"
    bash -c "$(sed -n 's/.*to undo that, run: //p' err)"
    equal "$(blockdev --getro "$loop")" 0
}

test_a_mount_in_another_namespace_fails_the_move_and_is_named() {
    movable_disk
    printf '#!/bin/bash\nshift\nexec "$@"\n' >rsh
    chmod +x rsh
    in_background unshare -m --propagation private sleep 100
    await bash -c "[[ \$(</proc/$pid/comm) == sleep ]]"
    exits 0 nsclone migrate --live --final --dry-run "$loop" target --on-pause 'umount mounted'
    says "process $pid (sleep)"

    exits 1 move
    says "unused after --on-pause" "process $pid (sleep)"
    absent target
    [[ -e restarted && $(findmnt -no OPTIONS mounted) == *nosuid*noatime* ]]
    echo still >mounted/file
}

test_final_is_refused_where_it_cannot_succeed() {
    movable_disk
    exits 2 nsclone migrate --final "$loop" target
    exits 3 nsclone migrate -f --live --final "$loop" target
    says "$PWD/mounted" --on-pause
    exits 3 setpriv --bounding-set -sys_admin "$NSCLONE" migrate --live --final "$loop" target --on-pause 'umount mounted'
    says CAP_SYS_ADMIN
    exits 1 nsclone migrate -f --live --final "$loop" target --on-pause 'mount -o remount,ro mounted'
    says "mounted read-only"
    umount mounted

    in_background bash -c 'exec sleep 100 3<>"$0"' "$loop"
    await bash -c "[[ \$(</proc/$pid/comm) == sleep ]]"
    exits 1 nsclone migrate --live --final "$loop" target --on-pause true
    says "process $pid (sleep)"
    equal "$(blockdev --getro "$loop")" 0
}

test_a_writer_of_the_whole_disk_or_of_a_mapping_is_named() {
    partitioned disk
    defer blockdev --setrw "$part"
    in_background bash -c 'exec sleep 100 3<>"$0"' "$loop"
    await bash -c "[[ \$(</proc/$pid/comm) == sleep ]]"
    exits 3 nsclone migrate --live --final "$part" target
    says "process $pid (sleep) has $loop open"

    head -c 1M /dev/urandom >file
    defer chattr -i "$PWD/file"
    in_background env python3 -c 'import mmap, os, time
mapping = mmap.mmap(os.open("file", os.O_RDWR), 0)
os.closerange(3, 100)
open("mapped", "w")
time.sleep(100)'
    await test -e mapped
    exits 3 nsclone migrate --live --final file target
    says "process $pid (python3)"
}

test_what_read_only_does_not_stop_is_said_aloud() {
    mount_at memory -t ramfs ramfs
    echo data >memory/disk
    exits 0 nsclone migrate -q --live --final memory/disk copy
    says "can still be written"

    partitioned disk
    defer blockdev --setrw "$loop"
    pvcreate -q --devices "$part" "$part"
    exits 0 nsclone migrate -q --live --final "$loop" target
    says "LVM can write to the volumes on $part"
}

test_a_loop_device_that_ends_with_its_mount_leaves_its_file_read_only() {
    make_ext4 disk
    defer chattr -i "$PWD/disk"
    mount_at mounted -o loop disk
    loop=$(findmnt -no SOURCE mounted)
    defer blockdev --setrw "$loop"
    nsclone migrate --live --final "$loop" target --on-pause 'umount mounted'
    cmp disk target
    if echo late 2>/dev/null >>disk; then die "the source can be written"; fi
    equal "$(blockdev --getro "$loop")" 0
}

# The receiver stops once it has named the target, until go_on, which leaves time after the last pass.
move_slowly() {
    rm -f target
    replace_shell=1 in_background migrate_via 'strace -fo /dev/null -e trace=renameat2 -e inject=renameat2:signal=STOP "$@" <&0 &
        echo $! >tracer; wait' --live --final "$1" host:target --on-resume 'echo $NSCLONE_RESULT >result' 2>err
    await test -e target
}

go_on() {
    await pgrep -r t,T -P "$(<tracer)" >/dev/null
    pkill -CONT -P "$(<tracer)"
}

test_the_claim_is_held_to_the_end_and_a_late_write_fails_the_move() {
    local source status

    movable_disk
    umount mounted
    cp disk file
    for source in "$loop" file; do
        status=0
        move_slowly "$source"
        if [[ $source == file ]]; then
            if qemu-io -f raw -c quit file; then die "QEMU got the source"; fi
        elif mount "$loop" mounted; then
            die "the source was mounted"
        fi
        echo late | put "$source" 0
        go_on
        wait "$pid" || status=$?
        equal "$status $(<result)" "1 failed"
        says "after the last pass"
        echo still | put "$source" 0
    done
}

test_a_moved_file_is_read_only_even_for_root() {
    make_disk "a disk"
    chmod 640 "a disk"
    defer chattr -i "$PWD/a disk"
    exits 1 nsclone migrate --live --final --json "a disk" target --on-resume false
    json '.source_read_only and (.error | contains("stays read-only"))'
    cmp "a disk" target
    if echo late 2>/dev/null >>"a disk"; then die "the source can be written"; fi
    bash -c "$(jq -r .undo out)"
    equal "$(stat -c %a "a disk")" 640
    echo again >>"a disk"
}
