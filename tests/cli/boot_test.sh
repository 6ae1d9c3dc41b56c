# shellcheck shell=bash disable=SC2154
# A disk that is replaced as docs/replacing.md describes, and then booted by UEFI firmware.

# make_initrd KERNEL-CACHE   which mounts the partition that the command line names, and runs its init
make_initrd() {
    mkdir -p initrd/{bin,dev,proc,sys,root}
    (cd initrd && cpio -id --quiet 'modules*' <"$1/initrd")
    cp "$(command -v busybox)" initrd/bin/
    cat >initrd/init <<'INIT'
#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t devtmpfs dev /dev
mount -t sysfs sys /sys
for module in $(cat /modules/order); do insmod "/modules/$module" 2>/dev/null; done
sleep 2
event=$(grep -l PARTNAME=system /sys/class/block/*/uevent)
mount -t ext4 -o ro "/dev/$(basename "${event%/*}")" /root && [ -d /sys/firmware/efi ] && cat /root/greeting
dmesg | grep GPT:
poweroff -f
INIT
    chmod +x initrd/init
    (cd initrd && find . | cpio -o -H newc --quiet) >initrd.img
}

# A disk of 200 MiB whose root file system fills the last partition, as an installer leaves it.
make_system_disk() {
    local cache

    mkdir guest files
    # shellcheck disable=SC2016
    echo 'echo "$GUEST_MODULES"' >script
    cache=$("$ROOT/tests/vm/guest" guest script)
    make_initrd "$cache"
    printf 'title system\nlinux /vmlinuz\ninitrd /initrd.img\noptions console=ttyS0 quiet panic=-1\n' >system.conf
    truncate -s 64M esp
    format vfat esp
    mmd -i esp ::EFI ::EFI/BOOT ::loader ::loader/entries
    mcopy -i esp /usr/lib/systemd/boot/efi/systemd-bootx64.efi ::EFI/BOOT/BOOTX64.EFI
    mcopy -i esp "$cache/vmlinuz" initrd.img ::
    mcopy -i esp system.conf ::loader/entries

    truncate -s 200M disk
    sfdisk -q disk <<<$'label: gpt\n1M,64M,U\nstart=65M,name=system'
    put disk "$MIB" <esp
    echo "the root file system is mounted" >files/greeting
    mkfs.ext4 -q -d files -E offset=$((65 * MIB)) disk 134M
}

# The firmware would repair a GPT that it finds fault with, so the disk must also stay the same.
expect_boot() {
    local before

    before=$(head -c 1M "$1" | cksum; tail -c 1M "$1" | cksum)
    timeout 300 qemu-system-x86_64 -accel tcg -cpu Westmere -m 512M -nic none -display none -no-reboot -serial file:console \
        -bios /usr/share/ovmf/OVMF.fd -drive "file=$1,if=none,id=disk,format=raw" -device nvme,drive=disk,serial=new
    grep -aq "the root file system is mounted" console || die "$(tail console)"
    ! grep -a GPT: console || die "the kernel finds fault with the GPT"
    equal "$(head -c 1M "$1" | cksum; tail -c 1M "$1" | cksum)" "$before"
}

test_a_replaced_disk_boots_with_uefi() { # long
    [[ -f /usr/share/ovmf/OVMF.fd && -f /usr/lib/systemd/boot/efi/systemd-bootx64.efi ]] || skip "needs ovmf and systemd-boot-efi"
    make_system_disk
    old_data larger 300M
    nsclone migrate -qf --fit --verify disk larger
    expect_boot larger

    old_data smaller 180M
    refuses smaller migrate -f --fit --dry-run disk
    says "shrink partition 2"
    attach disk --offset $((65 * MIB))
    e2fsck -fp "$loop"
    resize2fs "$loop" 100M
    sync "$loop"
    cp --sparse=always disk shrunk
    echo ,110M | sfdisk -q -N 2 shrunk
    nsclone snapshot -q --map fs shrunk image
    nsclone restore -qf --fit --verify image smaller
    nsclone verify image --against smaller
    expect_boot smaller
}
