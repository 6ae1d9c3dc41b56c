# shellcheck shell=bash disable=SC2154
# --fit and the list of disks, with the kernel's drivers.

# A GPT disk of 40 MiB, as `disk` and `image`. Its second partition ends at 30 MiB, in a hole.
gpt_image() {
    truncate -s 40M disk
    sfdisk -q disk <<<$'label: gpt\n1M,9M\n10M,20M'
    head -c 300000 /dev/urandom | put disk $((11 * MIB))
    nsclone snapshot -q disk image
}

test_the_kernel_finds_the_partitions_of_a_fitted_namespace() { # any kernel
    local node

    gpt_image
    start target plain,empty,management,total_capacity=35M,size_granularity=1M
    dmesg -C
    exits 0 migrate_via '"$@"' --create --fit --json disk "host:$(emu_controller target)"
    json ".namespace_size_bytes == 35 * $MIB and .left_out_bytes == 5 * $MIB"
    node=$(jq -r .target out)
    await test -b "${node}p2"
    cmp -i 10M:0 -n 20M disk "${node}p2"
    [[ $(dmesg) != *GPT:* ]] || die "$(dmesg)"

    echo stray | put "${node}p2" "$MIB"
    nsclone restore -qf --delta --partition 2 image "${node}p2"
    nsclone verify image --against "$node"
}

# The backup GPT shares a chunk with the end of the last partition.
test_a_fitted_table_shows_no_old_data_of_a_pool() { # any kernel
    thin_pool 12 2048 skip_block_zeroing no_discard_passdown
    thin_volume target 1 31
    gpt_image
    truncate -s 31M disk.fitted
    sfdisk -q -N 2 disk <<<",$((20 * 2048 + 1000))"
    nsclone migrate -qf --fit disk disk.fitted
    nsclone migrate -q --fit disk /dev/mapper/target
    cmp disk.fitted /dev/mapper/target
    equal "$(used_chunks)" 3
}

# The pool cannot hold the whole disk, so the source is read once beforehand, to see what it needs.
test_bad_blocks_in_what_is_left_out_do_no_harm() { # long
    thin_pool 12 64
    thin_volume target 1 31
    gpt_image
    truncate -s 31M disk.fitted
    nsclone migrate -qf --fit disk disk.fitted
    attach disk
    map_device failing "0 $((35 * 2048)) linear $loop 0
        $((35 * 2048)) 8 error
        $((35 * 2048 + 8)) $((5 * 2048 - 8)) linear $loop $((35 * 2048 + 8))"
    nsclone migrate -q --fit /dev/mapper/failing /dev/mapper/target
    cmp disk.fitted /dev/mapper/target
}

test_probe_lists_namespaces_scsi_disks_and_volumes() {
    local node

    start drive plain,size=8M,multipath,serial=LISTED
    node=$(emu_device drive)
    map_device upper "0 2048 linear $node 0"
    load_module sd_mod
    load_module scsi_debug dev_size_mb=8 delay=0
    defer await rmmod scsi_debug
    await scsi_disk scsi_debug
    mkswap "$REPLY" >/dev/null
    swapon "$REPLY"
    defer swapoff "$REPLY"

    emu drive reset
    exits 0 nsclone probe --json
    json "map(select(.serial == \"LISTED\") | [.device, .size_bytes, .map, .used_by])
        == [[\"$node\", 8 * $MIB, \"lba-status\", \"/dev/mapper/upper\"]]"
    json "any(.device == \"$REPLY\" and .model == \"scsi_debug\" and (.serial | test(\"^[0-9]+$\")) and .used_by == \"swap\")"
    json 'any(.device == "/dev/mapper/upper") and any(.model == "QEMU NVMe Ctrl")'
    counts drive reads=0 errors=0
}
