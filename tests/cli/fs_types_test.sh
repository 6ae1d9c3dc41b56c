# shellcheck shell=bash disable=SC2154,SC2317
# --map fs on XFS, btrfs, NTFS, FAT, exFAT and swap, aged, and with noise as their free space.

# aged_disk TYPE MIB [MKFS-OPTION]...   as `disk`, with a tail of 1 MiB
aged_disk() {
    in_memory
    rm -f disk
    noise disk "$2M"
    format "$1" disk "${@:3}"
    age_fs "$1" disk "$(($2 * 60))"
    head -c 1M /dev/urandom >>disk
}

# used_is_mapped TYPE   through a loop device, which hides the holes of the file `disk`
#
# partclone 0.3.23 is no judge of two types. In btrfs, it takes logical addresses for places on the disk, and marks a
# node up to the end of its chunk. In FAT12, it reads the table as if it were FAT16's.
used_is_mapped() {
    local judge=partclone

    [[ $(blkid -po value -s VERSION disk) != FAT12 ]] || return 0
    attach -r disk
    nsclone map -q --json --map fs "$loop" >map.json
    if [[ $1 == btrfs ]]; then
        judge=btrfs
        btrfs inspect-internal dump-tree disk >used
    else
        "partclone.$1" -q -L partclone.log -D -s disk -O used 2>/dev/null
    fi
    python3 "$ROOT/tests/cli/used_is_mapped.py" $judge used map.json
}

# copy_is_sound TYPE   the copy of `disk` skips at least a third, and nothing that counts
copy_is_sound() {
    local before

    before=$(stat -c %z disk)
    round_trip
    json ".partitions[0] | .type == \"$1\" and .skipped_bytes > .length_bytes / 3"
    equal "$(stat -c %z disk)" "$before"
    cmp <(tail -c 1M disk) <(tail -c 1M restored)

    used_is_mapped "$1"

    truncate -s -1M disk restored
    check_fs "$1" restored
    list_files "$1" disk >files
    list_files "$1" restored >copied
    (($(wc -l <files) >= 30))
    cmp files copied
}

test_xfs() {
    local options

    # So many free ranges need trees of two levels.
    also() {
        head -c 3M /dev/urandom >original
        cp --reflink=always original shared
        xfs_io -c "pwrite -q 1m 8k" shared
        head -c 5M /dev/urandom >comb
        seq -f "fpunch %.0f 4096" 0 8192 5000000 | xfs_io comb
        rm original
    }
    for options in "-m rmapbt=1" "-b size=1024 -d agcount=5 -l su=64k" "-s size=4096"; do
        # shellcheck disable=SC2086
        aged_disk xfs 80 $options
        copy_is_sound xfs
    done

    # Kernels no longer mount version 4, nor all of them blocks above their page size.
    printf '%s\n' boot "0 0" "d--755 0 0" "file ---644 0 0 $NSCLONE" '$' >prototype
    for options in "-m crc=0" "-b size=16384 -d agcount=2"; do
        rm disk
        noise disk 96M
        # shellcheck disable=SC2086
        format xfs disk -p prototype $options
        round_trip
        json '.partitions[0].skipped_bytes > 30000000'
        check_fs xfs restored
        used_is_mapped xfs
    done
}

# xfs_with REASON XFS_DB-COMMAND...
xfs_with() {
    cp --sparse=never clean disk
    printf '%s\n' "${@:2}" | xfs_db -x disk >/dev/null 2>&1
    expect_whole_copy "$1"
}

test_xfs_in_doubt_is_copied_whole() {
    noise clean 32M
    format xfs clean
    xfs_with "unknown feature" "sb 0" "write -d features_ro_compat 0x10d"
    xfs_with "unknown feature" "sb 0" "write -d features_incompat 0x100b"
    xfs_with "needs repair" "sb 0" "write -d features_incompat 0x1b"
    xfs_with "contradict its counts" "sb 0" "write -d fdblocks 100"
    xfs_with "contradict each other" "agf 0" "addr bnoroot" "write -d recs[1].blockcount 1"
    xfs_with "group 0 is damaged" "agf 0" "write -c longest 1"
    head -c 30M clean >disk
    expect_whole_copy "larger than its place"

    # A crash, and then a clean unmount, each before and after the log has gone round.
    for rounds in 1 700; do
        open_fs xfs clean
        python3 -c 'import os, sys
for n in range(int(sys.argv[1])):
    os.mkdir(f"mounted/{sys.argv[1]}-{n}")
    os.fsync(os.open("mounted", os.O_RDONLY))' $rounds
        xfs_io -xc "shutdown -f" mounted
        close_fs xfs
        cp --sparse=never clean disk
        expect_whole_copy "log needs replay"
        open_fs xfs disk
        close_fs xfs
        round_trip
        json '.partitions[0].skipped_bytes > 10000000'
    done

    xfs_admin -U generate disk >/dev/null
    round_trip
    json '.partitions[0].skipped_bytes > 10000000'

    truncate -s 16M log
    cp --sparse=never clean disk
    format xfs disk -l logdev=log
    expect_whole_copy "log is on another device"
}

test_btrfs() {
    local options

    also() {
        btrfs -q subvolume snapshot . snapshot
        rm -r folder2
        cp --reflink=always -r folder4 shared
        fallocate -l 1M reserved
    }
    for options in "230 -m dup -d dup" "80 -m single -n 4096 --csum xxhash -R ^free-space-tree" "80 --mixed --csum sha256"; do
        # shellcheck disable=SC2086
        mount_options=compress=zstd,nodiscard aged_disk btrfs $options
        copy_is_sound btrfs
        cmp -i 64M -n 4096 disk restored
    done
}

# Debian's btrfs-progs hides this feature, so the empty file system was made with a later version.
test_btrfs_with_a_block_group_tree() {
    noise disk 128M
    nsclone restore -qf --holes keep "$ROOT/tests/fuzz/disks/btrfs-block-group-tree.nsc" disk
    btrfs inspect-internal dump-super disk | grep -q BLOCK_GROUP_TREE
    mount_options=compress=lzo,nodiscard age_fs btrfs disk 8000
    head -c 1M /dev/urandom >>disk
    copy_is_sound btrfs
}

# The second copy of the metadata must be whole too, so the first is destroyed.
test_both_places_of_a_btrfs_chunk_are_copied() {
    local offset length

    aged_disk btrfs 128 -m dup
    round_trip
    list_files btrfs disk >files
    btrfs inspect-internal dump-tree -t chunk restored |
        awk '/length/ { length_ = $2; type = $8 } /stripe 0 devid/ && type == "METADATA|DUP" { print $6, length_ }' >first
    [[ -s first ]]
    while read -r offset length; do
        fallocate -p -o "$offset" -l "$length" restored
    done <first
    equal "$(list_files btrfs restored)" "$(<files)"
}

test_btrfs_in_doubt_is_copied_whole() {
    old_data disk 128M
    format btrfs disk --csum blake2
    expect_whole_copy "type of checksum"

    old_data other 128M
    format btrfs disk other
    expect_whole_copy "several devices"

    format btrfs disk
    cp --sparse=never disk clean
    flip disk $((65536 + 3000))
    expect_whole_copy "superblock is damaged"

    open_fs btrfs clean nodiscard,commit=300
    sync mounted
    xfs_io -fc "pwrite -q 0 1m" -c fsync mounted/file
    cp --sparse=never clean disk
    expect_whole_copy "log needs replay"
}

test_ntfs() {
    local options

    # This file has more fragments than one record can list. The small files then have the table grow in between.
    also() {
        python3 -c 'with open("comb", "wb", 0) as comb, open("gaps", "wb", 0) as gaps:
    for n in range(600):
        comb.seek(n * 8192)
        comb.write(b"c" * 4096)
        gaps.write(b"g" * 4096)
        open(f"small{n}", "w").write("s" * n * 2)'
        rm gaps
    }
    for options in "-c 4096" "-c 512" "-c 65536 -s 4096"; do
        # shellcheck disable=SC2086
        aged_disk ntfs 100 $options
        [[ $options != "-c 4096" ]] || ntfsinfo -F comb disk | grep -q ATTRIBUTE_LIST
        copy_is_sound ntfs
        cmp <(tail -c 4096 disk) <(tail -c 4096 restored)
    done
}

# ntfs_place INODE   the offset of its data in the file `disk`, whose clusters have 4 KiB
ntfs_place() {
    echo $(($(ntfsinfo -vi "$1" disk | awk '/Runlist/ { getline; print $2; exit }') * 4096))
}

# restart_pages VERSION FLAGS   of a log that has one client, as ntfs-3g and the kernel describe it
restart_pages() {
    local at

    for at in "$(ntfs_place 2)" $(($(ntfs_place 2) + 4096)); do
        head -c 4096 /dev/zero | put disk "$at"
        poke disk "$at" RSTR
        poke disk $((at + 24)) "\x30\0\0\0\x0$1"
        poke disk $((at + 0x30 + 8)) "\1\0\xff\xff\0\0\x0$2"
    done
}

test_ntfs_in_doubt_is_copied_whole() {
    noise clean 16M
    format ntfs clean -c 4096

    cp --sparse=never clean disk
    poke disk "$(ntfs_place 6)" '\xe7'
    expect_whole_copy "contradict its bitmap"

    cp --sparse=never clean disk
    ntfsfix disk >/dev/null
    expect_whole_copy "marked for a check"

    cp --sparse=never clean disk
    printf 'HIBR%08000d' 0 >hiberfil
    ntfscp -q disk hiberfil HiberFil.sys
    expect_whole_copy hibernated
    poke hiberfil 0 WAKE
    ntfscp -q disk hiberfil HiberFil.sys
    round_trip
    says "skipping the free"

    cp --sparse=never clean disk
    restart_pages 1 2
    round_trip
    says "skipping the free"
    cp --sparse=never clean disk
    restart_pages 1 0
    expect_whole_copy "log needs replay"
    cp --sparse=never clean disk
    restart_pages 2 2
    expect_whole_copy "fast start"

    cp --sparse=never clean disk
    poke disk $((0x1e00)) '\x6b\x87\x08\x38\x76\xc1\x48\x4e'
    poke disk $((0x1e00 + 48)) '\0\x40'
    expect_whole_copy "shadow copies"
}

test_fat() {
    local options

    for options in "12 -F 12 -s 8" "40 -F 16 -s 4" "40 -F 32 -s 1" "72 -F 16 -s 32 -f 1" "40 -F 16 -S 4096 -s 1"; do
        # shellcheck disable=SC2086
        aged_disk vfat $options
        copy_is_sound vfat
        cmp -n 16K disk restored
    done
}

test_fat_in_doubt_is_copied_whole() {
    local table=$((32 * 512)) second

    aged_disk vfat 36 -F 32 -s 1
    mv disk clean
    second=$((table + 512 * $(peek clean 36 4)))

    fat_with() {
        cp --sparse=never clean disk
        poke disk "$2" "$3"
        [[ -z ${4:-} ]] || poke disk "$4" "$3"
        expect_whole_copy "$1"
    }
    fat_with "not cleanly unmounted" 65 '\1'
    fat_with "not cleanly unmounted" $((table + 7)) '\7' $((second + 7))
    fat_with "not where its boot sector says" 14 '\x70'
    fat_with "copies of its table differ" $((table + 40)) '\0\0\0\0'
    fat_with "count of free clusters" $((512 + 488)) '\1\1\0\0'
    poke clean $((512 + 488)) '\xff\xff\xff\xff'
    fat_with "fsck.fat" $((table + 40)) '\0\0\0\0' $((second + 40))
}

test_exfat() {
    local options

    for options in "-c 4K" "-c 512" "-c 128K"; do
        # shellcheck disable=SC2086
        aged_disk exfat 64 $options
        copy_is_sound exfat
        cmp -n 12K disk restored
    done

    cp --sparse=never disk clean
    poke disk 106 '\2'
    expect_whole_copy "not cleanly unmounted"
    cp --sparse=never clean disk
    flip disk 92
    expect_whole_copy "boot sector is damaged"
    cp --sparse=never clean disk
    flip disk $((512 * $(peek disk 88 4) + 1))
    expect_whole_copy "contradict its list"
}

test_swap() { # quick
    local page

    for page in 4096 65536; do
        noise disk 9M
        mkswap -q -p $page -L kept disk 8192 2>/dev/null
        round_trip
        json ".read_bytes == 1048576 + $page"
        cmp -n $page disk restored
        cmp -i 8M disk restored
    done
    poke disk $((65536 - 10)) 'S1SUSPEND\0'
    expect_whole_copy hibernated
}

# btrfs and swap bear no mark while they are in use, and a hibernated system goes on with what it had in memory.
test_a_hibernated_system_keeps_all_of_its_btrfs_and_swap() {
    in_memory
    old_data disk 50M
    printf '1MiB,8MiB\n9MiB,32MiB\n41MiB,8MiB\n' | sfdisk -q disk
    old_data part 8M
    mkswap -q part 2>/dev/null
    put disk 1M <part
    old_data part 32M
    format btrfs part --mixed
    put disk 9M <part
    old_data part 8M
    mke2fs -qFt ext4 -E nodiscard part
    put disk 41M <part
    exits 0 nsclone probe --json --map fs disk
    json '.partitions | map(.skipped_bytes > 0) == [true, true, true]'

    # The system lies in a swap file, or on another disk.
    debugfs -wR "feature needs_recovery" part >/dev/null 2>&1
    put disk 41M <part
    expect_whole_copy "a suspended system"

    poke disk $(((1 << 20) + 4096 - 10)) 'S1SUSPEND\0'
    expect_whole_copy "hibernated on this disk"
}

test_every_type_is_mentioned_where_it_would_help() {
    local type

    for type in xfs btrfs ntfs vfat exfat; do
        old_data disk 128M
        format $type disk
        nsclone probe disk | grep -q -- "--map fs" || die "no advice for $type"
    done
}
