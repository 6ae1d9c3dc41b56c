# shellcheck shell=bash disable=SC2016,SC2154
# backup --track on loop devices. tests/vm/tracked_test.sh has volumes, arrays, SCSI and NVMe.

# Each test pins its trackers in a bpffs of its own, which ends with its mount namespace.
if ((EUID == 0)) && [[ -z ${HAS_OWN_MOUNTS:-} ]]; then
    HAS_OWN_MOUNTS=1 exec unshare -m "$0" "$@"
fi

# shellcheck source=tests/vm/track.sh
source "$ROOT/tests/vm/track.sh"
# shellcheck source=tests/vm/tracked.sh
source "$ROOT/tests/vm/tracked.sh"

own_bpffs() {
    need_root
    mount -t bpf bpf /sys/fs/bpf || skip "no bpffs"
}

# Sets $loop to a disk of 16 MiB, which has had its first tracked backup.
tracked_disk() {
    own_bpffs
    head -c 16M /dev/urandom >disk
    attach disk
    tracked_backup "$loop"
    json '.kind == "full" and .tracker_attached and (has("untracked_reason") | not)'
}

# The kernel's own count, in KiB.
kib_read_from() {
    awk '{ printf "%.0f\n", $3 / 2 }' "/sys/block/${1##*/}/stat"
}

test_a_tracked_backup_reads_only_what_was_written() {
    local before

    tracked_disk
    reads_only 0 "$loop"
    write_noise "$loop" 60 8
    blkdiscard -fz -o 8M -l 128K "$loop"
    echo buffered | put "$loop" $((5 << 20))
    sync "$loop"
    exits 0 nsclone track --json "$loop"
    json "length == 1 and .[0].state == \"tracking\" and .[0].changed_bytes == 140 * 1024 and .[0].folder == \"$PWD/folder\""

    before=$(kib_read_from "$loop")
    exits 0 nsclone backup --json --track --metrics metrics "$loop" folder
    (($(kib_read_from "$loop") - before < 3000))
    json '.tracked and .data_bytes == 3 * 4096'
    equal "$(metric tracked) $(metric missed_writes)" "1 0"
    restores_as folder disk
    equal "$(jq -r .digest out)" "$(nsclone snapshot --json "$loop" whole | jq -r .digest)"

    # A merge changes the parent's file, but not the point that the tracker goes on from.
    nsclone prune --merge --force --keep-last 1 folder
    write_noise "$loop" 0 4
    reads_only 64 "$loop"
}

# Otherwise every run with --merge would go through a chain's tables to see whether a new full image is worth it.
test_a_tracked_backup_notes_how_much_data_its_disk_has() {
    tracked_disk
    blkdiscard -fz -o 8M -l 1028K "$loop"
    tracked_backup "$loop"
    equal "$(awk '/^point .*incr/ { print $8 }' folder/.health)" $(((15 << 20) - 4096))
}

test_trackers_are_listed_and_stopped() {
    tracked_disk
    into=second tracked_backup "$loop"
    exits 0 nsclone track
    equal "$(grep -c "^tracking .* $loop -> $PWD/" out)" 2
    exits 2 nsclone track --stop
    nsclone track --stop second/
    exits 0 nsclone track --json
    json 'length == 1'
    nsclone track --stop "$loop"
    empty "$(ls /sys/fs/bpf/nsclone)"
    exits 3 nsclone track --stop "$loop"
    reads_all "no tracker has been attached" "$loop"
    reads_only 0 "$loop"

    nsclone track --stop "$loop"
    exits 0 nsclone backup --track --dry-run "$loop" folder
    exits 0 nsclone backup --track disk files
    says "cannot be tracked (it is a file)"
    empty "$(ls /sys/fs/bpf/nsclone)"
}

test_two_folders_and_a_live_copy_do_not_disturb_each_other() {
    tracked_disk
    write_noise "$loop" 0 4
    into=second tracked_backup "$loop"
    write_noise "$loop" 1024 4
    nsclone snapshot --live --on-pause "dd if=/dev/urandom of=$loop bs=4K count=1 seek=512 oflag=direct" "$loop" image
    reads_only 192 "$loop"
    write_noise "$loop" 4096 4
    into=second reads_only 192 "$loop"
    reads_only 64 "$loop"
}

test_what_happens_to_a_backup_or_its_folder_means_a_full_read() {
    tracked_disk
    write_noise "$loop" 0 4096
    in_background "$NSCLONE" backup --track --rate 2M "$loop" folder
    await sh -c "'$NSCLONE' track | grep -q ^unsettled"
    kill -9 "$pid"
    wait "$pid" || true
    reads_all "failed or was killed" "$loop"

    write_noise "$loop" 0 4096
    exits 1 prlimit --fsize=1000000 "$NSCLONE" backup --track "$loop" folder
    reads_all "failed or was killed" "$loop"

    # A refusal takes nothing from the tracker.
    write_noise "$loop" 0 4
    exits 2 nsclone backup --track --identity /dev/null "$loop" folder
    reads_only 64 "$loop"

    rm "$(newest folder)"
    reads_all "not the one that the tracker goes on from" "$loop"
    write_noise "$loop" 0 4
    nsclone backup "$loop" folder
    reads_all "not the one that the tracker goes on from" "$loop"
    reads_only 0 "$loop"
}

test_what_happens_to_the_device_or_the_tracker_means_a_full_read() {
    local version

    tracked_disk
    truncate -s 17M disk
    losetup -c "$loop"
    reads_all resized "$loop"

    losetup -d "$loop"
    await sh -c "'$NSCLONE' track | grep -q ^orphaned"
    await losetup "$loop" disk
    reads_all "attached anew" "$loop"

    echo behind | put disk $((9 << 20))
    reads_all "the file under it" "$loop"

    rm /sys/fs/bpf/nsclone/*/on_request_issued_link
    exits 0 nsclone track
    grep -q ^doubtful out
    reads_all "has been removed" "$loop"

    # A reboot leaves an empty bpffs.
    umount /sys/fs/bpf
    own_bpffs
    reads_all reboot "$loop"

    # This is what a suspend does to the clocks.
    NSCLONE=$PWD/woken
    printf '#!/bin/sh\nexec unshare --time --fork --boottime 100 %s "$@"\n' "${track_program%/tests/*}/nsclone" >woken
    chmod +x woken
    reads_all suspended "$loop"
    NSCLONE=${track_program%/tests/*}/nsclone
    reads_only 0 "$loop"

    version=$(nsclone --version | sed -n '1s/.* //p')
    perl -pe "s/\\Q$version\\E %08x/${version//[0-9]/9} %08x/" "$NSCLONE" >other
    chmod +x other
    NSCLONE=$PWD/other reads_all "another version" "$loop"
    nsclone track | grep -q ^outdated
}

# tracked_on DAY OPTION...   a quiet backup of $loop, which is written just before, on that day of a lap of the rereading
tracked_on() {
    write_noise "$loop" 0 4
    exits 0 env DONT_FAKE_MONOTONIC=1 faketime "@$(((24000 + $1) * 86400))" \
        "$NSCLONE" backup -q --json --track --metrics metrics "${@:2}" "$loop" folder
}

# The file under a loop device is a way past the tracker, as long as the device itself is written too.
test_a_write_that_the_tracker_missed_is_found_by_the_rereading() {
    local day total=0

    own_bpffs
    head -c 16M /dev/urandom >disk
    attach disk
    tracked_on 0 --reread-every 4d
    echo unseen | put disk $((13 << 20))
    for day in 1 2 3 4; do
        tracked_on $day --reread-every 4d
        json '.reread_bytes >= 4 * 1048576 and .reread_bytes < 4.1 * 1048576'
        total=$((total + $(metric missed_writes)))
        ((day == 4)) || json .tracked
    done
    says "offset $((13 << 20))" "Earlier tracked backups may lack"
    json '.missed_writes and (.tracked | not)'
    equal $total 1
    restores_as folder disk
    reads_only 0 "$loop"
}

# Both attach a new tracker, and may come more often than the rereading gets to the end of the disk.
test_full_backups_and_reboots_do_not_send_the_rereading_back_to_the_start() {
    own_bpffs
    head -c 30M /dev/urandom >disk
    attach disk
    tracked_on 0
    tracked_on 14 --full-every 1
    echo unseen | put disk $((14500 << 10))
    tracked_on 15
    json .missed_writes

    nsclone track --stop "$loop"
    tracked_on 28
    echo unseen | put disk $((29000 << 10))
    tracked_on 29
    json .missed_writes
}

# The backup is held while it attaches its tracker.
test_a_tracker_that_a_backup_is_using_is_left_alone() {
    own_bpffs
    head -c 1M /dev/urandom >disk
    attach disk
    in_background strace -o trace -e trace=bpf -e inject=bpf:delay_enter=1s:when=3 "$NSCLONE" backup --track "$loop" folder
    await compgen -G "/sys/fs/bpf/nsclone/*"
    nsclone track
    wait "$pid"
    reads_only 0 "$loop"

    nsclone backup --track --live --on-pause "! '$NSCLONE' track --stop $loop 2>refusal" "$loop" folder
    grep -q "a backup is using" refusal
    reads_only 0 "$loop"
}

test_space_that_is_freed_beside_free_space_is_no_missed_write() {
    own_bpffs
    truncate -s 1M disk
    head -c 128K /dev/urandom | put disk $((256 << 10))
    attach disk
    nsclone backup --track "$loop" folder
    blkdiscard -fz -o 256K -l 64K "$loop"
    reads_only 64 "$loop"

    # But such a change that the tracker has not seen is one.
    write_noise "$loop" 0 4
    fallocate -p -o 320K -l 64K disk
    reads_all "offset $((320 << 10))" "$loop"
}

# The smallest share covers all of this disk.
test_a_sector_that_goes_bad_is_no_missed_write() {
    own_bpffs
    head -c 1M /dev/urandom >disk
    attach disk
    tracked_backup "$loop"
    exits 0 env "LD_PRELOAD=${NSCLONE%/*}/tests/cli/bad_sector.so" "BAD_FILE=$loop" BAD_BYTE=70000 \
        "$NSCLONE" backup -q --json --track --rescue --io sync "$loop" folder
    says "unreadable blocks from offset 65536"
    json .tracked
    restores_as folder disk
}

test_the_file_under_a_loop_device_is_watched_whatever_part_of_it_is_used() {
    own_bpffs
    head -c 9M /dev/urandom >disk
    attach disk --offset 1M
    tracked_backup "$loop"
    echo behind | put disk $((6 << 20))
    reads_all "the file under it" "$loop"
    reads_only 0 "$loop"
    rm disk
    reads_all "cannot be seen" "$loop" --adopt
}

test_a_day_rereads_a_thirtieth() {
    own_bpffs
    truncate -s 300M disk
    attach disk
    nsclone backup --track "$loop" folder
    exits 0 env DONT_FAKE_MONOTONIC=1 faketime tomorrow "$NSCLONE" backup --json --track "$loop" folder
    json '.tracked and .read_bytes >= 10 * 1048576 and .read_bytes < 10.1 * 1048576'
}

# Neither freeing a block nor another --map writes to it.
test_a_tracked_backup_follows_the_map_as_an_untracked_one_does() {
    local map

    own_bpffs
    head -c 32M /dev/urandom >disk
    mkfs.ext4 -q -E nodiscard -d /usr/include/linux disk
    attach disk
    nsclone backup --track --map fs "$loop" folder
    debugfs -w -R "rm nl80211.h" "$loop"
    for map in fs full fs; do
        exits 0 nsclone backup --json --track --reread-every 1s --map $map "$loop" folder
        json .tracked
        equal "$(jq -r .digest out)" "$(nsclone snapshot --json -f --map $map "$loop" whole | jq -r .digest)"
        equal "$(nsclone info --extents "$(newest folder)" | grep hole || echo none)" "$(nsclone info --extents whole | grep hole || echo none)"
    done
}

test_tracked_live_backups_of_a_busy_file_system_are_exact() {
    local round

    need fio
    own_bpffs
    busy ext4 1
    for round in 1 2 3; do
        exits 0 nsclone backup --json --track --live --reread-every 2s "$loop" folder
        json '.missed_writes == false and .tracker == "ebpf"'
        ((round == 1)) || json '.tracked or (.untracked_reason | test("skipped"))'
    done
    restores_as folder restored
    expect_sound ext4 restored
    stop_being_busy
    tracked_backup "$loop"
}

test_tracking_goes_with_a_remote_folder_and_no_key() {
    need rclone
    own_bpffs
    make_key key
    head -c 16M /dev/urandom >disk
    attach disk
    set -- backup --json --track --recipient "$recipient" "$loop" "rclone::local:$PWD/store"
    export RCLONE_CONFIG=/dev/null
    nsclone "$@"
    for _ in 1 2; do
        write_noise "$loop" $((RANDOM % 4000 * 4)) 4
        exits 0 nsclone "$@"
        json '.tracked and .data_bytes == 4096'
    done
    restores_as store disk --identity key
}
