# shellcheck shell=bash
# One namespace has several nodes, whose names need not match and which appear one by one.

has_spare_namespace() {
    local node

    node=$(qemu_namespace 1 spare)
    [[ -b $node ]] && generic_node "$node" >/dev/null && : <"$node"
}

# The open node keeps the old controller's number in use, so the controller comes back under another.
test_a_mounted_namespace_is_safe_under_a_generic_node_of_another_number() {
    local node generic pci

    node=$(qemu_namespace 1 spare)
    pci=$(realpath "/sys/block/${node#/dev/}/device/device")
    exec 7<"$node"
    echo 1 >"$pci/remove"
    echo 1 >/sys/bus/pci/rescan
    await has_spare_namespace
    node=$(qemu_namespace 1 spare)
    generic=$(generic_node "$node")
    [[ ${node#/dev/nvme} != "${generic#/dev/ng}" ]] || die "$node and $generic have the same numbers"

    head -c 1M /dev/urandom >noise
    nsclone snapshot noise image
    mkfs.ext4 -q "$node"
    mount_at mounted "$node"
    exits 3 nsclone restore -f image "$generic"
    says "is mounted"
    umount mounted
    e2fsck -fn "$node"

    exits 0 nsclone restore -f --json --io passthrough image "$node"
    cmp -n 1M noise "$node"
    exits 0 nsclone probe --json --io passthrough "$node"
    json ".io_reason | contains(\"$generic\")"

    mv "$node" "$node.away"
    defer mv "$node.away" "$node"
    exits 3 nsclone restore -f image "$generic"
    says "no block node"
}

# Linux makes a node in /dev before it can be opened. strace lengthens that moment.
test_create_waits_until_the_new_node_opens() {
    local node

    start target plain,size=4M,management
    node=$(emu_device target)
    node=${node%1}2
    head -c 1M /dev/urandom >noise
    nsclone snapshot noise image
    exits 0 strace -f -o trace -P "$node" -e trace=openat -e inject=openat:error=ENXIO:when=1..5 \
        "$NSCLONE" restore --create image "$(emu_controller target)"
    grep -q INJECTED trace
    cmp noise "$node"
}
