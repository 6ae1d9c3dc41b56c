# shellcheck shell=bash disable=SC2154,SC2016
# --map fs: partitions, mounts, and ext2 to ext4, on disks whose free space is noise.

tree=/usr/include/linux

# aged FILE OFFSET SIZE MKFS-OPTION...   with holes where files were
aged() {
    local file=$1 offset=$2 size=$3
    shift 3

    mke2fs -qF -d $tree -E "nodiscard,offset=$offset" "$@" "$file" "$size" 2>/dev/null
    (cd $tree && printf 'rm %s\n' [aeimsv]*.h) | debugfs -wf - "$file?offset=$offset" >/dev/null 2>&1
}

expect_same_files() {
    local name

    e2fsck -fn "restored?offset=$1" >/dev/null 2>&1
    for name in disk restored; do
        rm -rf "$name.files"
        mkdir "$name.files"
        debugfs -R "rdump / $name.files" "$name?offset=$1" 2>/dev/null
    done
    [[ -s disk.files/fs.h ]]
    diff -r disk.files restored.files
}

test_only_free_space_is_skipped_in_every_layout() {
    local options

    for options in "-t ext4 -b 4096" "-t ext4 -b 1024" "-t ext2 -b 1024" "-t ext3 -b 4096" "-t ext4 -b 4096 -O bigalloc -C 16384" \
        "-t ext4 -b 1024 -O bigalloc -C 4096" "-t ext4 -b 1024 -O meta_bg,^resize_inode -g 1024" \
        "-t ext4 -b 1024 -O ^flex_bg,^metadata_csum,uninit_bg -g 2048"; do
        noise disk 64M
        # shellcheck disable=SC2086
        aged disk 0 60M $options
        round_trip
        json '.map == "fs" and .read_bytes < 32000000 and .partitions[0].skipped_bytes > 32000000'
        expect_same_files 0
        cmp -i 60M disk restored
        cmp -n 1024 disk restored
    done

    nsclone verify image --against disk
    nsclone verify - --against disk < <(cat image)
    exits 4 nsclone verify image --against disk --map full
    flip disk $((62 << 20))
    exits 4 nsclone verify image --against disk
}

test_partitions_are_judged_one_by_one() {
    local table sector

    for table in dos:512 gpt:512 gpt:4096 dos:4096; do
        sector=${table#*:}
        noise disk 96M
        attach --sector-size "$sector" disk
        if [[ $table == dos* ]]; then
            printf 'label: dos\n2MiB,24MiB\n30MiB,60MiB,E\n32MiB,24MiB\n60MiB,8MiB\n'
        else
            printf 'label: gpt\n2MiB,24MiB\n32MiB,24MiB\n60MiB,8MiB\n'
        fi | sfdisk -q --no-tell-kernel "$loop" 2>/dev/null
        aged disk $((2 << 20)) 24M -t ext4 -b 4096
        aged disk $((32 << 20)) 20M -t ext2 -b 4096

        for source in disk "$loop"; do
            round_trip "$source"
            json '.partitions | map(.skipped_bytes > 0) == [true, true, false]'
            says "partition 1 (ext4): skipping" "no known file system"
            cmp -n 2M disk restored
            cmp -i 26M -n 6M disk restored
            cmp -i 52M disk restored
        done
        expect_same_files $((2 << 20))
        expect_same_files $((32 << 20))
    done
}

# copied_whole REASON DEBUGFS-REQUEST
copied_whole() {
    cp clean disk
    [[ -z $2 ]] || printf '%b\n' "$2" | debugfs -wf - disk >/dev/null 2>&1
    round_trip
    says "$1"
    cmp disk restored
}

test_whatever_is_in_doubt_is_copied_whole() {
    noise clean 32M
    aged clean 0 32M -t ext4 -b 4096

    copied_whole "needs replay" "feature needs_recovery"
    copied_whole "needs replay" "jo\njw -b 5000 /dev/zero\njc\nfeature -needs_recovery"
    copied_whole "errors" "ssv state 3"
    copied_whole "not cleanly" "ssv state 0"
    copied_whole "unknown feature" "feature FEATURE_C29"
    copied_whole "unknown feature" "feature FEATURE_R29"
    copied_whole "unknown feature" "feature FEATURE_I29"
    copied_whole "contradict" "freeb 3000 50\nsetb 8000 3"
    copied_whole "contradict" "ssv free_blocks_count 100"
    copied_whole "e2fsck" "set_bg 0 block_bitmap_csum 1\nset_bg 0 checksum calc"

    printf '\001CD001\001' | put clean 32768
    copied_whole "more than one signature" ""
    noise clean 32M
    mkfs.minix clean >/dev/null
    copied_whole "free space of minix" ""
}

test_mounted_file_systems_are_asked_while_they_are_busy() {
    local type

    for type in ext4 xfs; do
        busy $type 12
        exits 0 nsclone snapshot -f --json --map fs --live --max-pause 2s "$loop" image --on-pause 'fsfreeze -f mounted' \
            --on-resume 'cp disk frozen; fsfreeze -u mounted'
        json '.map == "fs" and .partitions[0].skipped_bytes > .size_bytes / 2'
        stop_being_busy
        nsclone restore -f image restored
        mount_at frozen.files -o "loop$([[ $type == ext4 ]] || echo ,nouuid)" frozen
        mount_at restored.files -o "loop$([[ $type == ext4 ]] || echo ,nouuid)" restored
        diff -r frozen.files restored.files
        umount frozen.files restored.files
        expect_sound $type restored
        rm frozen
    done
}

test_a_mounted_file_system_with_errors_is_copied_whole() {
    make_ext4 disk
    debugfs -wR "ssv state 3" disk 2>/dev/null
    attach disk
    mount_at mounted "$loop"
    exits 0 nsclone snapshot --map fs --live "$loop" image
    says "it has errors"
}

test_it_is_mentioned_where_it_would_help() {
    noise disk 64M
    attach disk
    exits 0 nsclone snapshot "$loop" image
    [[ $(<err) != *"--map fs"* ]]
    aged disk 0 64M -t ext4
    exits 0 nsclone snapshot -f "$loop" image
    says "--map fs"
    nsclone probe disk | grep -q -- "--map fs"
}

# One bit for each of its blocks would take 256 MiB.
test_a_vast_ext4_is_mapped_in_little_memory() {
    truncate -s 8T disk
    mkfs.ext4 -q -N 1024 -O ^has_journal,^resize_inode,sparse_super2 disk
    exits 0 prlimit --data=$((128 << 20)) "$NSCLONE" map --map fs disk
    says "skipping the free 8.0 TiB"
}
