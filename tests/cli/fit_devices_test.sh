# shellcheck shell=bash disable=SC2154
# The same as fit_test.sh, where a test needs loop devices or a mount.

# fits_each_size TABLE SECTOR-SIZE   on loop devices
fits_each_size() {
    local size original

    make_partitioned disk "$1" "$2"
    original=$node
    nsclone snapshot -q "$original" image

    old_data target $((least - $2))
    attach target --sector-size "$2"
    refuses "$loop" restore -f --fit --json image
    json ".least_size_bytes == $least"
    says "at least $least bytes" "by $2 bytes"
    refuses "$loop" restore -f image
    says "too small" "does not fit with --fit either" "at least $least bytes" "shrink partition"

    for size in "$least" $((40 * MIB - $2)) $((40 * MIB + $2)) $((50 * MIB)); do
        old_data "target$size" "$size"
        attach "target$size" --sector-size "$2"
        if ((size < 40 * MIB)); then
            refuses "$loop" restore -f image
            says "too small" "--fit would leave out the rest"
        fi
        exits 0 nsclone restore -f --fit --verify --json image "$loop"
        json ".verified and .left_out_bytes == ([0, 40 * $MIB - $size] | max) and .gpt_moved == (\"$1\" == \"gpt\")"
        ((size > 40 * MIB)) || says "the last $((40 * MIB - size)) bytes"
        expect_fitted "$original" "$loop"
        nsclone verify image --against "$loop"
    done
}

test_a_gpt_fits_each_size() {
    fits_each_size gpt 512
}

test_a_gpt_with_large_sectors_fits_each_size() {
    fits_each_size gpt 4096
}

test_an_mbr_with_logical_partitions_fits_each_size() {
    fits_each_size dos 512
    old_data short $((least - 512))
    refuses short restore -f --fit image
    says "shrink the extended partition 4 by 512 bytes" "shrink partition 6 by 512 bytes"
}

test_an_mbr_with_large_sectors_fits_each_size() {
    fits_each_size dos 4096
}

test_the_sector_size_of_an_mbr_in_a_file_is_told_by_any_partition() {
    truncate -s 64M disk
    attach disk --sector-size 4096
    sfdisk -q --no-reread --no-tell-kernel "$loop" <<<$'1M,4M\n8M,'
    sync "$loop"
    mkfs.ext4 -qF -E offset=$((8 * MIB)) disk 56M
    cp disk file
    old_data target 16M
    refuses target migrate -f --fit file
    says "at least $((64 * MIB)) bytes"
}

# Some USB enclosures show a drive with larger sectors than it has when it is attached directly.
test_an_mbr_that_was_made_for_larger_sectors_is_not_cut() {
    local layout

    old_data target 16M
    for layout in $'1M,4M\n8M,' $'7M,,5\n8M,'; do
        rm -f disk
        truncate -s 64M disk
        attach disk --sector-size 4096
        sfdisk -q --no-reread --no-tell-kernel "$loop" <<<"$layout"
        sync "$loop"
        mkfs.ext4 -qF -E offset=$((8 * MIB)) disk 56M
        attach disk
        refuses target migrate -f --fit "$loop"
        says "4096-byte sectors"
        nsclone snapshot -qf "$loop" image
        refuses target restore -f --partition 1 image
        says "4096-byte sectors"
    done
}

test_a_file_system_without_a_table_must_end_inside_the_target() {
    local type size

    in_memory
    for type in ext4 xfs btrfs ntfs exfat vfat f2fs swap iso9660; do
        size=$((24 * MIB))
        [[ ! $type =~ btrfs|xfs|f2fs ]] || size=$((120 * MIB))
        rm -f fs target
        truncate -s "$size" fs
        case $type in
        swap) mkswap fs &>/dev/null ;;
        iso9660) genisoimage -quiet -o fs /usr/include/linux/netfilter && size=$(stat -c %s fs) ;;
        *) format "$type" fs ;;
        esac
        cp fs disk
        truncate -s +8M disk
        echo stale | put disk $((size + MIB))
        nsclone snapshot -qf disk image

        truncate -s $((size - 512)) target
        refuses target restore -f --fit image
        says "at least $size bytes" "shrink its $type"
        truncate -s "$size" target
        nsclone restore -qf --fit --verify image target
        cmp fs target
        case $type in
        swap | iso9660) ;;
        f2fs) fsck.f2fs -f --dry-run target >/dev/null ;;
        *) check_fs "$type" target ;;
        esac
        nsclone verify -q image --against target
    done
}

test_a_physical_volume_fits_once_it_is_shrunk() {
    truncate -s 64M disk
    attach disk
    lvm_on "$loop"
    pvcreate -qq "$loop"
    old_data target 48M
    refuses target migrate -f --fit "$loop"
    says "at least $((64 * MIB)) bytes" "LVM2_member"
    pvresize -qqy --setphysicalvolumesize 40M "$loop"
    nsclone migrate -qf --fit "$loop" target
    cmp -n 48M disk target
}

test_what_is_left_out_is_not_read() {
    make_partitioned disk dos
    noise stale 8M
    put disk $((32 * MIB)) <stale
    truncate -s 100M disk
    attach disk
    old_data target "$least"
    exits 0 nsclone migrate -f --fit --json "$loop" target
    json ".read_bytes <= $least"
    cmp -n "$least" disk target

    nsclone snapshot -q disk image
    flip image $(($(stat -c %s image) - 100000))
    exits 4 nsclone verify image
    old_data target "$least"
    nsclone restore -qf --fit image target
    cmp -n "$least" disk target
    exits 4 nsclone verify image --against target
}

test_a_migration_to_another_host_is_fitted() {
    local size

    make_partitioned disk gpt
    old_data target $((least - 512))
    attach target
    exits 3 migrate_via '"$@"' -f disk "host:$loop"
    says "too small" "at least $least bytes" "shrink partition 3 by 512 bytes"
    exits 3 migrate_via '"$@"' -f --fit disk "host:$loop"
    says "at least $least bytes"
    cmp target <(head -c $((least - 512)) /dev/zero | tr '\0' o)

    for size in "$least" $((45 * MIB)); do
        old_data "target$size" "$size"
        attach "target$size"
        ((size != least)) || { exits 3 migrate_via '"$@"' -f disk "host:$loop" && says "--fit would"; }
        exits 0 migrate_via '"$@"' --fit --dry-run --json disk "host:$loop"
        json ".gpt_moved and .target_size_bytes == $size"
        cmp "$loop" <(head -c "$size" /dev/zero | tr '\0' o)
        migrate_via '"$@"' -q --fit --verify disk "host:$loop"
        expect_fitted disk "$loop"
    done
}

test_a_live_migration_is_fitted() {
    local target source size=$((33 * MIB + 1536))

    make_partitioned disk gpt
    attach disk
    source=$loop
    cat >workload <<EOF
for offset in $((18 * MIB)) $((33 * MIB - 20000)) $((33 * MIB + 1000)) $((38 * MIB)); do
    head -c 1000 /dev/urandom | dd of=$source seek=\$offset oflag=seek_bytes conv=notrunc,fsync status=none
done
EOF
    for target in target host:target; do
        old_data target "$size"
        migrate_via '"$@"' -qf --fit --verify --live --on-pause 'sh workload' "$source" "$target"
        expect_fitted "$source" target
        cmp -i 1024 -n $((size - 1024 - 33 * 512)) "$source" target
    done
}

test_verify_takes_a_larger_disk_with_old_data_unless_that_may_be_the_source() {
    local disk table

    make_partitioned gpt gpt
    make_ext4 ext4
    make_disk raw
    old_data target 70M
    attach target
    for disk in gpt ext4 raw; do
        nsclone snapshot -qf --map fs "$disk" image
        nsclone restore -qf image "$loop"
        exits 0 nsclone verify image --against "$loop"
        says "not compared"
        piped image nsclone verify - --against "$loop"
    done
    exits 0 nsclone verify -q image --against "$loop"
    says "the image does not hold them"

    # A source that has grown since, and an image of only the start of a disk.
    attach raw
    nsclone snapshot -qf "$loop" image
    head -c 1M /dev/urandom >>raw
    losetup -c "$loop"
    exits 4 nsclone verify image --against "$loop"
    for table in dos gpt; do
        make_partitioned "$table.raw" "$table"
        head -c 1M "$table.raw" >start
        nsclone snapshot -qf start image
        attach "$table.raw"
        exits 4 nsclone verify image --against "$loop"
        # Under this limit, the image's table cannot be read.
        (ulimit -f 512 && exits 4 nsclone verify image --against "$loop")
    done
}
