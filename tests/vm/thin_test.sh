# shellcheck shell=bash disable=SC2154
# Thin targets that are not NVMe: device-mapper's pools, and SCSI disks.

# thin_pool MIB CHUNK-KIB [FEATURE]...   makes /dev/mapper/pool, whose free chunks hold old data
thin_pool() {
    local metadata

    load_module dm_thin_pool
    truncate -s 8M metadata
    attach metadata
    metadata=$loop
    old_data data "$1M"
    attach data
    map_device pool "0 $(($1 * 2048)) thin-pool $metadata $loop $(($2 * 2)) 0 $(($# - 2)) ${*:3}"
}

# thin_volume NAME ID MIB [EXTERNAL-ORIGIN]
thin_volume() {
    dmsetup message pool 0 "create_thin $2"
    map_device "$1" "0 $(($3 * 2048)) thin /dev/mapper/pool $2 ${4:-}"
}

# used_chunks [POOL]
used_chunks() {
    local fields

    read -ra fields < <(dmsetup status "${1:-pool}")
    [[ ${fields[7]} == rw ]] || die "the pool is ${fields[7]}"
    echo "${fields[5]%/*}"
}

# Asking commits the pool, and only then can it reuse what was discarded.
has_used_chunks() {
    [[ $(used_chunks) == "$1" ]]
}

# scribble DEVICE MIB [FROM-MIB]
scribble() {
    dd if=/dev/urandom of="$1" bs=1M count="$2" seek="${3:-0}" iflag=fullblock oflag=direct status=none
}

# A disk of 32 MiB, as `disk` and `image`. Its data ends inside chunks of any size, and touches 4 of 1 MiB.
ragged_image() {
    truncate -s 32M disk
    head -c 1200000 /dev/urandom | put disk 12345
    head -c 3M /dev/zero | put disk $((8 << 20))
    echo middle | put disk $(((20 << 20) + 300000))
    echo end | put disk $(((32 << 20) - 5000))
    nsclone snapshot -q disk image
}

# dense_image MIB   a disk of 64 MiB that starts with so much data, as `dense` and `dense.zst`
dense_image() {
    old_data dense "$1M"
    truncate -s 64M dense
    nsclone snapshot -qf dense dense.zst
}

test_an_lvm_thin_volume_stays_thin() {
    export LVM_SYSTEM_DIR=$PWD LVM_SUPPRESS_FD_WARNINGS=1
    cat >lvm.conf <<<'devices { obtain_device_list_from_udev=0 filter=["a|loop|", "r|.*|"] }
        activation { udev_sync=0 udev_rules=0 monitoring=0 }
        backup { backup=0 archive=0 }
        global { thin_check_executable="" locking_dir="/run" }'
    load_module dm_thin_pool
    truncate -s 200M physical
    attach physical
    vgcreate -q group "$loop"
    defer vgchange -qan group
    lvcreate -q -L 160M -V 512M -n volume -T group/pool
    scribble /dev/group/volume 8 300

    truncate -s 512M disk
    mkfs.ext4 -q disk
    nsclone snapshot disk image
    nsclone restore --dry-run image /dev/group/volume
    nsclone restore image /dev/group/volume
    (($(used_chunks group-pool-tpool) < 32))
    cmp disk /dev/group/volume

    # As in a container, where the pool cannot be asked.
    scribble /dev/group/volume 8 300
    setpriv --bounding-set -sys_admin "$NSCLONE" restore -f image /dev/group/volume
    (($(used_chunks group-pool-tpool) < 32))
    cmp -i 296M -n 16M disk /dev/group/volume
}

test_a_pool_that_cannot_hold_the_data_is_refused_before_the_first_write() { # any kernel
    local before

    thin_pool 24 64
    thin_volume target 1 64
    thin_volume neighbour 2 64
    scribble /dev/mapper/target 8 40
    scribble /dev/mapper/neighbour 4
    before=$(cksum </dev/mapper/target)

    dense_image 21
    exits 3 nsclone restore -f --dry-run dense.zst /dev/mapper/target
    says "thin pool" "21.0 MiB"
    exits 3 nsclone restore -f dense.zst /dev/mapper/target
    exits 3 nsclone migrate -f --dry-run dense /dev/mapper/target
    attach dense
    exits 3 nsclone migrate -f "$loop" /dev/mapper/target
    equal "$(cksum </dev/mapper/target)" "$before"

    # This fits only once the volume's own chunks have been released.
    dense_image 17
    nsclone restore -f dense.zst /dev/mapper/target
    cmp dense /dev/mapper/target
    equal "$(used_chunks)" $(((17 + 4) * 16))
    attach dense
    nsclone migrate -f "$loop" /dev/mapper/target
    equal "$(used_chunks)" $(((17 + 4) * 16))
}

test_a_pool_that_is_short_of_metadata_is_refused() { # any kernel
    local metadata

    load_module dm_thin_pool
    truncate -s 128K metadata
    attach metadata
    metadata=$loop
    truncate -s 1G data
    attach data
    map_device pool "0 2097152 thin-pool $metadata $loop 128 0"
    thin_volume target 1 512
    scattered disk 4000 65536
    exits 3 nsclone migrate --dry-run disk /dev/mapper/target
    says "cannot hold the data"
}

# What the volume gives back has to refill the pool's reserve first.
test_a_pool_that_is_already_inside_its_reserve_is_refused() { # any kernel
    thin_pool 8 64
    thin_volume target 1 8
    scribble /dev/mapper/target 8
    old_data dense $((8192 - 1152))K
    exits 3 nsclone migrate -f dense /dev/mapper/target
    says "cannot hold the data"
}

test_writing_stops_before_a_pool_is_full_where_that_cannot_be_foreseen() { # any kernel
    thin_pool 24 64
    thin_volume target 1 64
    thin_volume neighbour 2 64

    dense_image 30
    exits 1 nsclone restore -f - /dev/mapper/target < <(cat dense.zst)
    says "thin pool" "nearly full"
    scribble /dev/mapper/neighbour 1
    used_chunks

    # Discarding frees nothing of what a snapshot shares.
    blkdiscard -f /dev/mapper/target
    await has_used_chunks 16
    scribble /dev/mapper/target 12
    cp /dev/mapper/target before
    dmsetup suspend target
    dmsetup message pool 0 "create_snap 3 1"
    dmsetup resume target
    dense_image 16
    exits 0 nsclone restore -f --dry-run dense.zst /dev/mapper/target
    says snapshot
    exits 1 nsclone restore -f dense.zst /dev/mapper/target
    says "nearly full"
    used_chunks
    map_device snapshot "0 131072 thin /dev/mapper/pool 3"
    cmp before /dev/mapper/snapshot
}

test_a_pool_that_does_not_zero_new_chunks_shows_no_old_data() { # any kernel
    thin_pool 24 1024 skip_block_zeroing no_discard_passdown
    thin_volume target 1 32
    ragged_image
    exits 0 nsclone restore --json image /dev/mapper/target
    json '.written_bytes < 8 * 1048576'
    cmp disk /dev/mapper/target
    equal "$(used_chunks)" 4

    echo changed | put disk $(((14 << 20) + 200000))
    nsclone migrate -f --delta disk /dev/mapper/target
    cmp disk /dev/mapper/target
    equal "$(used_chunks)" 5

    thin_volume kept 2 32
    nsclone migrate --holes keep disk /dev/mapper/kept
    cmp disk /dev/mapper/kept

    # Such as a partition, which does not start on a chunk.
    thin_volume lower 3 40
    map_device upper "0 65536 linear /dev/mapper/lower 600"
    nsclone migrate disk /dev/mapper/upper
    cmp disk /dev/mapper/upper
    (($(used_chunks) <= 16))
}

test_zeros_are_written_only_over_what_a_discard_leaves() { # any kernel
    thin_pool 24 192 ignore_discard
    thin_volume target 1 33
    scribble /dev/mapper/target 3 12
    ragged_image
    nsclone restore image /dev/mapper/target
    cmp -n 32M disk /dev/mapper/target
    equal "$(used_chunks)" $((16 + 9))

    # What is not mapped reads as the external origin.
    truncate -s 32M origin
    old_data piece 300000
    put origin $((15 << 20)) <piece
    attach origin
    thin_volume clone 2 32 "$loop"
    nsclone restore image /dev/mapper/clone
    cmp disk /dev/mapper/clone
    equal "$(used_chunks)" $((16 + 9 + 9 + 2))
}

# More holes than are read back in one go, or listed in memory.
test_every_one_of_thousands_of_holes_is_read_back() { # any kernel
    thin_pool 40 64 ignore_discard
    thin_volume target 1 34
    scribble /dev/mapper/target 34
    scattered disk 4300 8192
    nsclone migrate -f disk /dev/mapper/target
    cmp -n "$(stat -c %s disk)" disk /dev/mapper/target
}

# Each leg may answer a read, so zeros from one of them prove nothing.
test_a_mirror_of_thin_volumes_is_zeroed_on_both_legs() { # any kernel
    thin_pool 80 1024 skip_block_zeroing
    thin_volume left 1 32
    thin_volume right 2 32
    load_module raid1
    mdadm -q --build /dev/md9 --level=1 --raid-devices=2 --assume-clean /dev/mapper/left /dev/mapper/right
    defer mdadm -q --stop /dev/md9
    ragged_image
    exits 0 nsclone restore image /dev/md9
    says "thin pool whose free space cannot be watched"
    cmp disk /dev/mapper/left
    cmp disk /dev/mapper/right
}

test_a_thin_volume_and_a_file_stay_thin_behind_nvmet() {
    thin_pool 24 1024 skip_block_zeroing no_discard_passdown
    thin_volume target 1 32
    scribble /dev/mapper/target 3 12
    truncate -s 32M file
    old_data piece 3M
    put file $((12 << 20)) <piece
    nvmet_start 2 /dev/mapper/target "$PWD/file"
    ragged_image

    nsclone restore image "$(nvmet_nodes 1)"
    cmp disk /dev/mapper/target
    equal "$(used_chunks)" 4
    nsclone restore image "$(nvmet_nodes 2)"
    cmp disk file
    (($(allocated_kib file) < 2048))
}

# scsi_disk MODEL   leaves its node in REPLY
scsi_disk() {
    local path model

    for path in /sys/block/sd*; do
        read -r model 2>/dev/null <"$path/device/model" || continue
        REPLY=/dev/${path##*/}
        [[ $model != "$1" ]] || { : <"$REPLY" && return; }
    done
    return 1
}

# In blocks of 512 bytes.
scsi_debug_mapped() {
    local range ranges total=0

    IFS=, read -ra ranges </sys/bus/pseudo/drivers/scsi_debug/map
    for range in "${ranges[@]}"; do
        total=$((total + ${range#*-} - ${range%-*} + 1))
    done
    echo $total
}

test_thin_scsi_disks_stay_thin() {
    local features

    ragged_image
    load_module sd_mod
    for features in lbpu=1 lbpws=1; do
        load_module scsi_debug dev_size_mb=32 lbprz=1 $features delay=0
        await scsi_disk scsi_debug
        scribble "$REPLY" 6 10
        nsclone restore image "$REPLY"
        cmp disk "$REPLY"
        (($(scsi_debug_mapped) < 3000))
        await rmmod scsi_debug
    done

    # QEMU's disk does not promise that unmapped blocks read as zeros.
    load_module virtio_scsi
    await scsi_disk "QEMU HARDDISK"
    scribble "$REPLY" 6 10
    map_device path "0 65536 linear $REPLY 0"
    nsclone restore image /dev/mapper/path
    cmp -n 32M disk "$WORK/scsi"
    (($(allocated_kib "$WORK/scsi") < 2048))
}

test_a_scsi_disk_that_refuses_unmap_is_zeroed_another_way() { # any kernel
    ragged_image
    load_module sd_mod
    load_module scsi_debug dev_size_mb=32 lbprz=1 lbpu=1 unmap_max_desc=0 delay=0
    defer await rmmod scsi_debug
    await scsi_disk scsi_debug
    scribble "$REPLY" 6 10
    echo unmap | tee /sys/block/"${REPLY#/dev/}"/device/scsi_disk/*/provisioning_mode
    exits 1 blkdiscard -f -l 1M "$REPLY"
    echo unmap | tee /sys/block/"${REPLY#/dev/}"/device/scsi_disk/*/provisioning_mode
    nsclone restore image "$REPLY"
    cmp disk "$REPLY"
}

# A disk that is neither thin nor promises zeros may read back zeros now, and the old data later.
test_zeros_are_written_where_a_discard_cannot_be_trusted() { # any kernel
    ragged_image
    load_module sd_mod
    load_module scsi_debug dev_size_mb=32 lbprz=0 lbpu=1 delay=0
    defer await rmmod scsi_debug
    await scsi_disk scsi_debug
    nsclone restore image "$REPLY"
    equal "$(scsi_debug_mapped)" 65536
    cmp disk "$REPLY"
}
