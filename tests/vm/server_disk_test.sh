# shellcheck shell=bash disable=SC2154,SC2016
# --map fs on volumes that the kernel has mounted.

# An EFI system partition, and LVM with a root volume in two pieces and with swap. Sets $disk.
server_disk() {
    local lvm_activation=1

    old_data disk 72M
    printf 'label: gpt\n1MiB,8MiB,uefi\n9MiB,,lvm\n' | sfdisk -q disk
    attach --partscan disk
    disk=$loop
    lvm_on "${disk}p2"
    vgcreate -qq -s 1m server "${disk}p2"
    defer vgchange -qqan server
    lvcreate -qq -L 12m -n root server
    lvcreate -qq -L 8m -n swap server
    lvextend -qq -L +20m server/root
    mkfs.vfat "${disk}p1"
    mkfs.ext4 -q -E nodiscard /dev/server/root
    mkswap -q /dev/server/swap
}

test_a_whole_server_disk_is_copied_while_it_is_in_use() {
    local name

    server_disk
    load_module -a vfat nls_cp437 nls_ascii
    mount_at mounted /dev/server/root
    mount_at efi "${disk}p1"
    defer fsfreeze -u "$PWD/mounted"
    cp -r /usr/include/linux/netfilter_ipv4 efi/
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

test_a_mounted_btrfs_is_mapped_by_the_kernel() {
    load_module btrfs
    truncate -s 32M disk
    format btrfs disk --mixed
    attach disk
    mount_at mounted "$loop"
    cp -r /usr/include/linux/netfilter_ipv6 mounted/
    head -c 1M /dev/urandom >mounted/noise
    exits 0 nsclone snapshot --json --map fs --freeze "$loop" image
    json '.partitions[0] | .skipped_bytes > .length_bytes / 2 and (.reason | test("kernel"))'
    nsclone restore image restored
    check_fs btrfs restored
}
