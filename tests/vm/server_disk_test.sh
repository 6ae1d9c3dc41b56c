# shellcheck shell=bash disable=SC2154,SC2016
# --map fs on volumes that the kernel has mounted.

# An EFI system partition, and LVM with a root volume in two pieces and with swap. Sets $disk.
server_disk() {
    old_data disk 72M
    printf 'label: gpt\n1MiB,8MiB,uefi\n9MiB,,lvm\n' | sfdisk -q disk
    attach --partscan disk
    disk=$loop
    lvm_activation=1 lvm_on "${disk}p2"
    vgcreate -qq -s 1m server "${disk}p2"
    defer vgchange -qqan server
    lvcreate -qq -L 12m -n root server
    lvcreate -qq -L 8m -n swap server
    lvextend -qq -L +20m server/root
    mkfs.vfat "${disk}p1"
    mkfs.ext4 -q -E nodiscard /dev/server/root
    mkswap -q /dev/server/swap
}

test_a_whole_server_disk_is_copied_while_it_is_in_use() { # any kernel
    local name

    server_disk
    load_module -a vfat nls_cp437 nls_ascii
    mount_at mounted /dev/server/root
    mount_at efi "${disk}p1"
    defer fsfreeze -u "$PWD/mounted"
    cp -r /usr/include/linux/netfilter_arp efi/
    cp -r /usr/include/linux/netfilter_ipv6 mounted/
    in_background churn

    exits 0 nsclone snapshot --json --map fs --live --max-pause 1m "$disk" image \
        --on-pause 'echo late >efi/late; umount efi; fsfreeze -f mounted' --on-resume 'cp disk frozen; fsfreeze -u mounted'
    json '.tracker == "ebpf" and .read_bytes < .size_bytes / 2'
    json '.partitions | map(select(.volume) | .skipped_bytes > .length_bytes / 2) == [true, true]'
    json '.partitions[] | select(.type == "LVM2_member") | .skipped_bytes == 21 * 1048576'
    end_job "$pid" || true
    unmount "$PWD/mounted"
    vgchange -qqan server

    nsclone restore image restored
    sfdisk -qV restored
    for name in frozen restored; do
        attach --partscan $name
        lvm_activation=1 lvm_on "${loop}p2"
        vgchange -qqay server
        fsck.vfat -n "${loop}p1"
        e2fsck -fn /dev/server/root
        equal "$(blkid -po value -s TYPE /dev/server/swap)" swap
        mount -r /dev/server/root mounted
        mount -r "${loop}p1" efi
        find mounted efi -type f -exec cksum {} + | sort >$name.files
        umount mounted efi
        vgchange -qqan server
    done
    grep -q efi/late restored.files
    cmp frozen.files restored.files
}

# The kernel could list the free space of the file system inside.
test_an_open_luks_volume_is_copied_as_it_is() { # any kernel
    export DM_DISABLE_UDEV=1
    load_module -a dm_crypt ecb xts
    old_data disk 12M
    attach disk
    echo -n key | cryptsetup -q luksFormat --type luks1 --pbkdf-force-iterations 1000 "$loop" -
    echo -n key | cryptsetup open --key-file - "$loop" secret
    defer cryptsetup close secret
    mkfs.ext4 -q -E nodiscard /dev/mapper/secret
    mount_at mounted /dev/mapper/secret
    defer fsfreeze -u "$PWD/mounted"

    exits 0 nsclone snapshot --json --map fs --live --max-pause 1m "$loop" image \
        --on-pause 'echo late >mounted/late; fsfreeze -f mounted' --on-resume 'cp disk frozen; fsfreeze -u mounted'
    json '.partitions | map(.skipped_bytes) == [0]'
    says "it is encrypted"
    nsclone restore image restored
    cmp frozen restored
}

# small_btrfs FILE
small_btrfs() {
    load_module btrfs
    old_data "$1" 24M
    format btrfs "$1" --mixed
}

# Its data is on the disk, but in no transaction yet.
write_uncommitted() {
    xfs_io -fc "pwrite -q -S 7 0 2m" -c "sync_range -wa 0 0" mounted/uncommitted
}

test_a_mounted_btrfs_is_asked_while_it_is_busy() {
    small_btrfs disk
    attach disk
    mount_at mounted -o discard "$loop"
    defer fsfreeze -u "$PWD/mounted"
    cp -r /usr/include/linux/netfilter_ipv6 mounted/
    btrfs -q subvolume snapshot mounted mounted/snapshot
    write_uncommitted
    in_background churn
    exits 0 nsclone snapshot --json --map fs --live --max-pause 1m "$loop" image --on-pause 'fsfreeze -f mounted' \
        --on-resume 'cp disk frozen; fsfreeze -u mounted'
    json '.partitions[0] | .skipped_bytes > .length_bytes / 2 and (.reason | test("kernel"))'
    end_job "$pid" || true
    unmount "$PWD/mounted"
    nsclone restore image restored
    check_fs btrfs restored
    equal "$(list_files btrfs restored)" "$(list_files btrfs frozen)"
}

# As after lvrename, where the mount table keeps the old name.
test_a_btrfs_is_not_taken_for_the_one_that_has_its_name() { # any kernel
    local mounted

    small_btrfs other
    attach other
    mounted=$loop
    small_btrfs disk
    attach disk
    mknod /dev/renamed b 7 "${mounted#/dev/loop}"
    defer rm /dev/renamed
    mount_at mounted /dev/renamed
    rm /dev/renamed
    mknod /dev/renamed b 7 "${loop#/dev/loop}"
    exits 0 nsclone probe --json --map fs "$loop"
    json '.partitions[0].reason | test("kernel") | not'
}

# As under a virtual machine, whose writes are replayed here: the btrfs is mounted where nsclone cannot see it. Its data
# is on the disk before the copy begins, and its trees say so only afterwards.
test_a_file_system_that_is_in_use_unseen_loses_nothing() { # any kernel
    small_btrfs later
    mount_at mounted -o loop,commit=300,nodiscard later
    write_uncommitted
    cp later disk
    umount mounted
    attach disk
    cat >replay.py <<'PYTHON'
import os, sys
later, disk = open("later", "rb"), os.open(sys.argv[1], os.O_RDWR)
for offset in range(0, os.path.getsize("later"), 4096):
    if (page := later.read(4096)) != os.pread(disk, 4096, offset):
        os.pwrite(disk, page, offset)
os.fsync(disk)
PYTHON

    exits 0 nsclone snapshot --json --map fs --live --max-pause 1m "$loop" image --on-pause "python3 replay.py $loop"
    says "skipping the free" "changed during the copy"
    json '.partitions[0].skipped_bytes == 0'
    # The whole volume is read between two pauses, and not in one.
    json '.passes >= 4'
    restores_as image later
}

# Linux keeps a note of the damage that it comes across since 6.9, and xfs_spaceman shows it.
test_a_mounted_xfs_with_known_damage_is_copied_whole() {
    local is_healthy=true

    truncate -s 40M disk
    format xfs disk -d agcount=2
    xfs_db -x -c "agi 1" -c "addr root" -c "write -c numrecs 1" disk >/dev/null
    attach disk
    mount_at mounted "$loop"
    xfs_io -c inumbers mounted >/dev/null 2>&1 || true
    [[ $(xfs_spaceman -c "health -a 1" mounted) != *unhealthy* ]] || is_healthy=false
    [[ $is_healthy == false || $(uname -r) == 6.1.* ]]
    exits 0 nsclone probe --json --map fs "$loop"
    json "(.partitions[0].skipped_bytes > 0) == $is_healthy"
}
