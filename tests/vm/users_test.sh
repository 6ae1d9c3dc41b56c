# shellcheck shell=bash disable=SC2016,SC2154
# Live copies of what only a guest can have: members of volumes and arrays, swap and vfat.

# two_loops MIB   sets $first and $second
two_loops() {
    truncate -s "$1M" one two
    attach one
    first=$loop
    attach two
    second=$loop
}

test_one_member_of_a_volume_is_refused_and_the_volume_is_named() { # any kernel
    two_loops 8
    map_device stripes "0 32768 striped 2 128 $first 0 $second 0"
    map_device volume "0 32768 linear /dev/mapper/stripes 0"
    mkfs.ext4 -q /dev/mapper/volume
    mount_at mounted /dev/mapper/volume
    exits 3 nsclone snapshot --live "$first" image
    says "copy /dev/mapper/volume instead" "$second"
    exits 3 nsclone snapshot --live one image
    exits 0 nsclone migrate -f --json --live --max-pause 1m "$first" copy
    json .inconsistent

    # Members that nothing writes to can be copied one after the other.
    umount mounted
    exits 0 nsclone snapshot --json "$first" image
    json '.inconsistent == false'
}

test_a_volume_with_its_write_cache_elsewhere_is_refused() { # any kernel
    load_module dm_writecache
    two_loops 8
    map_device cached "0 16384 writecache s $first $second 4096 0"
    exits 3 nsclone snapshot --live "$first" image
    says "copy /dev/mapper/cached instead"
}

# raid_health NAME LETTERS
raid_health() {
    [[ $(dmsetup status "$1") == *" $2 "* ]]
}

test_only_a_leg_that_is_in_sync_counts_as_a_mirror() { # any kernel
    load_module dm_raid
    load_module raid1
    load_module dm_mirror
    two_loops 8
    map_device good "0 8192 linear $first 8192"
    map_device bad "0 8192 linear $second 8192"
    map_device good-head "0 8192 linear $first 0"
    map_device bad-head "0 8192 linear $second 0"
    map_device array "0 8192 raid raid1 3 0 region_size 1024 2 $(echo /dev/mapper/{good,bad}{-head,})"
    await raid_health array AA
    nsclone snapshot --live --dry-run "$second" image
    dmsetup reload bad --table "0 8192 error"
    dmsetup resume bad
    dd if=/dev/zero of=/dev/mapper/array bs=4K count=1 oflag=direct status=none
    dmsetup reload bad --table "0 8192 linear $second 8192"
    dmsetup resume bad
    await raid_health array AD
    nsclone snapshot --live --dry-run "$first" image
    exits 3 nsclone snapshot --live --dry-run "$second" image
    says "copy /dev/mapper/array instead"
    dmsetup remove --retry array {good,bad}{-head,}

    map_device mirror "0 16384 mirror core 2 4096 nosync 2 $first 0 $second 0"
    nsclone snapshot --live --dry-run "$second" image
    dmsetup remove --retry mirror

    # This one never syncs, since its first leg cannot be read.
    map_device unreadable "0 16384 error"
    map_device unsynced "0 16384 mirror core 2 4096 sync 2 /dev/mapper/unreadable 0 $second 0 1 handle_errors"
    exits 3 nsclone snapshot --live --dry-run "$second" image
    says "copy /dev/mapper/unsynced instead"
}

append_lines() {
    while :; do
        echo line >>mounted/log
        sync mounted/log
        sleep 0.3
    done
}

test_a_member_of_a_mirror_is_copied_although_md_writes_to_it() {
    load_module raid1
    two_loops 24
    mdadm -q --create /dev/md8 --run --level=1 --raid-devices=2 --metadata=1.0 --bitmap=internal --assume-clean "$first" "$second"
    defer mdadm -q --stop /dev/md8
    mkfs.ext4 -q /dev/md8
    mount_at mounted /dev/md8

    # So that md marks the array clean during a pass, however short that is.
    echo 0.01 >/sys/block/md8/md/safe_mode_delay
    in_background append_lines
    exits 0 nsclone migrate --json --live --max-pause 1m "$first" copy
    json '.tracker == "ebpf" and .inconsistent == false'
    e2fsck -fn copy

    # A second loop device on its file makes it untracked. With more data, md's mark falls within a pass.
    attach one
    dd if=/dev/urandom of=mounted/data bs=1M count=12 conv=fsync status=none
    echo 0.05 >/sys/block/md8/md/safe_mode_delay
    exits 0 nsclone migrate -f --json --live "$first" copy
    json '.tracker == "compare"'
    e2fsck -fn copy

    mdadm -q /dev/md8 --fail "$first"
    exits 3 nsclone snapshot --live "$first" image
    says "copy /dev/md8 instead"
}

test_swap_and_vfat_are_named_before_the_first_pass() { # any kernel
    load_module vfat
    load_module nls_cp437
    load_module nls_ascii
    two_loops 8
    mkswap -q "$first"
    swapon "$first"
    defer swapoff "$first"
    exits 0 nsclone snapshot --live --dry-run "$first" image
    says "$first is swap space" swapoff

    map_device fat "0 16384 linear $second 0"
    mkfs.vfat /dev/mapper/fat >/dev/null
    mount_at mounted /dev/mapper/fat
    exits 3 nsclone snapshot --live --dry-run two image
    says "cannot freeze $PWD/mounted (vfat)" --on-pause
    exits 0 nsclone snapshot --json --live --max-pause 1m "$second" image
    json '.warnings | length == 1 and (.[0] | contains("power cut"))'

    truncate -s 16M third
    mkfs.ext4 -q third
    attach third
    mount_at root "$loop"
    head -c 2M /dev/zero >"root/swap file"
    chmod 600 "root/swap file"
    mkswap -q "root/swap file"
    swapon "root/swap file"
    defer swapoff "$PWD/root/swap file"
    exits 0 nsclone snapshot -f --live --dry-run "$loop" image
    says "root/swap file is swap space"
}

test_a_final_move_makes_a_namespace_and_its_partitions_read_only() {
    local source

    start source plain,size=8M
    source=$(emu_device source)
    sfdisk -q "$source" <<<,
    map_device upper "0 8192 linear ${source}p1 0"
    exits 3 nsclone migrate --live --final "$source" target
    says /dev/mapper/upper
    nsclone migrate --live --final --max-pause 1m "$(emu_generic source)" target --on-pause 'dmsetup remove upper'
    equal "$(blockdev --getro "$source" "${source}p1" | xargs)" "1 1"
    cmp "$source" target
}

test_a_copy_of_zeros_onto_a_namespace_writes_nothing() { # any kernel
    head -c 32M /dev/zero >disk
    exits 0 nsclone migrate -f --json disk "$(qemu_namespace 2)"
    json '.written_bytes == 0'
}

test_an_old_label_is_erased_from_a_namespace_with_metadata() { # any kernel
    local target

    target=$(qemu_namespace 8)
    head -c 1M /dev/urandom >disk
    truncate -s 2064384 used
    python3 "$ROOT/tests/cli/old_labels.py" used linux_raid_member
    nsclone migrate -f used "$target"
    exits 0 nsclone migrate -f --verify disk "$target"
    says linux_raid_member
    exits 0 nsclone probe --json "$target"
    json 'has("holds") | not'
}
