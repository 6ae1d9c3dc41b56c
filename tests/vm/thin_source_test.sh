# shellcheck shell=bash disable=SC2154,SC2016
# The maps of thin volumes and thin SCSI disks. thin_test.sh has the helpers that make such devices.

# counted_kib DEVICE FIELD   the kernel's count: 2 for reads, 6 for writes and 13 for discards
counted_kib() {
    local fields

    read -ra fields <"/sys/dev/block/$(stat -Lc %Hr:%Lr "$1")/stat"
    echo $((fields[$2] / 2))
}

# mapped_ranges DEVICE [OPTION...]   as scsi_debug prints them, in sectors
mapped_ranges() {
    nsclone map --json "$@" | jq -r 'map(select(.kind == "data") | "\(.start / 512)-\((.start + .length) / 512 - 1)") | join(",")'
}

held_snapshot() {
    local fields

    read -ra fields < <(dmsetup status --noflush pool)
    echo "${fields[6]}"
}

has_held_snapshot() {
    [[ $(held_snapshot) != - ]]
}

has_no_held_snapshot() {
    [[ $(held_snapshot) == - ]]
}

# dumped_ranges ID CHUNK-KIB   what thin_dump finds in the pool, like mapped_ranges
dumped_ranges() {
    dmsetup message pool 0 reserve_metadata_snap
    thin_dump -m --dev-id "$1" "$(losetup -nO name -j metadata)" >dump
    dmsetup message pool 0 release_metadata_snap
    awk -F '"' -v sectors=$(($2 * 2)) '/_mapping / {
            if ($2 != end || !begun) printf "%s%.0f-", (begun ? sprintf("%.0f,", end * sectors - 1) : ""), $2 * sectors
            begun = 1
            end = $2 + (/range_mapping/ ? $6 : 1)
        }
        END { printf "%.0f\n", end * sectors - 1 }' dump
}

test_only_the_mapped_chunks_of_a_thin_volume_are_read() { # any kernel
    local volume=/dev/mapper/volume before

    thin_pool 48 64 skip_block_zeroing
    thin_volume volume 7 $((1 << 20))
    thin_volume neighbour 8 64
    scribble /dev/mapper/neighbour 1 5
    scribble $volume 2 $(((1 << 20) - 2))
    # So many chunks that the tree has more than one level.
    fio --name=scatter --filename=$volume --rw=write:192k --bs=4k --size=80M --io_size=1600K --direct=1 --output=/dev/null
    # This is only in the page cache, as long as the device stays open.
    exec {writer}<>$volume
    echo unwritten | put $volume $((300 << 30))

    before=$(counted_kib $volume 2)
    exits 0 nsclone snapshot --json $volume image
    exec {writer}>&-
    json '.map == "holes" and .read_bytes == (400 + 32 + 1) * 65536'
    (($(counted_kib $volume 2) - before < 433 * 64 + 4096))
    equal "$(held_snapshot)" -
    equal "$(mapped_ranges $volume)" "$(dumped_ranges 7 64)"
    nsclone restore image restored
    cmp -n 2M $volume restored
    cmp -i 1048573M $volume restored
    cmp -i 300G -n 1M $volume restored
}

test_thin_snapshots_and_pieces_of_thin_volumes_are_mapped() { # any kernel
    thin_pool 24 192
    thin_volume origin 1 33
    scribble /dev/mapper/origin 2 4
    dmsetup suspend origin
    dmsetup message pool 0 "create_snap 2 1"
    dmsetup resume origin
    map_device snapshot "0 $((33 * 2048)) thin /dev/mapper/pool 2"
    scribble /dev/mapper/snapshot 1 20
    blkdiscard -f /dev/mapper/origin
    scribble /dev/mapper/origin 1 10

    equal "$(mapped_ranges /dev/mapper/snapshot)" "$(dumped_ranges 2 192)"
    exits 0 nsclone snapshot --json /dev/mapper/snapshot image
    json '.read_bytes < 4 * 1048576'
    restores_as image /dev/mapper/snapshot

    # Such as a partition. It starts inside a mapped chunk.
    map_device piece "0 40000 linear /dev/mapper/snapshot 9001"
    exits 0 nsclone snapshot --json -f /dev/mapper/piece image
    json '.map == "holes" and .read_bytes < 4 * 1048576'
    restores_as image /dev/mapper/piece

    map_device pieces $'0 4096 linear /dev/mapper/snapshot 0\n4096 4096 linear /dev/mapper/snapshot 8192'
    exits 0 nsclone snapshot --json -f /dev/mapper/pieces image
    json '.map == "full"'
    restores_as image /dev/mapper/pieces
}

test_an_external_origin_is_not_taken_for_zeros() { # any kernel
    thin_pool 8 64
    old_data origin 4M
    attach origin
    thin_volume clone 1 6 "$loop"
    scribble /dev/mapper/clone 1 2
    exits 0 nsclone snapshot --json /dev/mapper/clone image
    json '.map == "full"'
    restores_as image /dev/mapper/clone
    exits 0 nsclone probe /dev/mapper/clone
    grep -q "external origin" out

    # As in a container, where the pool cannot be asked.
    thin_volume plain 2 6
    scribble /dev/mapper/plain 1 2
    exits 0 setpriv --bounding-set -sys_admin "$NSCLONE" snapshot --json -f /dev/mapper/plain image
    json '.map == "full"'
    restores_as image /dev/mapper/plain
}

test_a_metadata_snapshot_of_another_program_is_left_alone() { # any kernel
    local held

    thin_pool 8 64
    thin_volume volume 1 8
    dmsetup message pool 0 reserve_metadata_snap
    held=$(held_snapshot)
    scribble /dev/mapper/volume 1 3
    exits 0 nsclone snapshot --json /dev/mapper/volume image
    says "another program holds" release_metadata_snap
    json '.map == "full"'
    restores_as image /dev/mapper/volume
    exits 1 nsclone snapshot --map holes /dev/mapper/volume other
    equal "$(held_snapshot)" "$held"
}

test_the_metadata_snapshot_is_released_however_nsclone_ends() { # any kernel
    local metadata signal

    # Slow reads keep the snapshot held for long enough.
    load_module dm_thin_pool
    load_module dm_delay
    truncate -s 4M metadata data
    attach metadata
    metadata=$loop
    map_device metadata "0 8192 linear $metadata 0"
    attach data
    map_device pool "0 8192 thin-pool /dev/mapper/metadata $loop 128 0"
    thin_volume volume 1 $((1 << 20))
    scribble /dev/mapper/volume 1 3
    dmsetup reload metadata --table "0 8192 delay $metadata 0 1500 $metadata 0 0"
    dmsetup resume metadata

    for signal in KILL TERM; do
        in_background exec setsid "$NSCLONE" snapshot /dev/mapper/volume image
        await has_held_snapshot
        kill -$signal -- "-$pid"
        exits $((128 + $(kill -l $signal))) wait "$pid"
        await has_no_held_snapshot
        [[ ! -e image ]]
    done

    # A job that is stopped has it no longer than a full read would take, and then does not trust what it has listed.
    thin_volume small 2 8
    scribble /dev/mapper/small 1 3
    in_background exec "$NSCLONE" snapshot --json /dev/mapper/small image >out
    await has_held_snapshot
    kill -STOP "$pid"
    defer kill -CONT "$pid"
    await has_no_held_snapshot
    kill -CONT "$pid"
    wait "$pid"
    json '.map == "full" and (.warnings[0] | test("too long"))'

    dmsetup reload metadata --table "0 8192 linear $metadata 0"
    dmsetup resume metadata
}

test_a_thin_volume_moves_while_it_is_written_and_discarded() {
    local before

    thin_pool 40 64
    thin_volume source 1 $((64 << 10))
    thin_volume target 2 $((64 << 10))
    scribble /dev/mapper/source 3 10
    scribble /dev/mapper/target 2 30
    before=$(counted_kib /dev/mapper/target 2)
    exits 0 nsclone migrate --json -f --live --max-pause 1m /dev/mapper/source /dev/mapper/target --on-pause \
        'blkdiscard -fo 11M -l 1M /dev/mapper/source; echo late | dd of=/dev/mapper/source bs=1M seek=50000 conv=fsync'
    json '.map == "holes" and .read_bytes < 16 * 1048576'
    (($(counted_kib /dev/mapper/target 2) - before < 16384))
    equal "$(dumped_ranges 2 64)" "$(dumped_ranges 1 64)"
    cmp -i 8M -n 6M /dev/mapper/source /dev/mapper/target
    cmp -i 50000M -n 1M /dev/mapper/source /dev/mapper/target
}

# As by pvmove. What is written afterwards is unmapped at the old place.
test_a_volume_that_is_moved_during_the_copy_loses_its_map() { # any kernel
    thin_pool 16 64
    thin_volume lower 1 144
    map_device moved "0 147456 linear /dev/mapper/lower 0"
    exits 0 nsclone snapshot --json --live --max-pause 1m /dev/mapper/moved image --on-pause \
        'dmsetup reload moved --table "0 147456 linear /dev/mapper/lower 147456"; dmsetup resume moved
        echo late | dd of=/dev/mapper/moved bs=1M seek=70 conv=fsync'
    says "has been moved"
    nsclone restore image restored
    cmp -i 70M /dev/mapper/moved restored
}

# thin_scsi_disk [PARAMETER]...   sets $disk
thin_scsi_disk() {
    load_module sd_mod
    load_module scsi_debug dev_size_mb=32 lbprz=1 lbpu=1 delay=0 "$@"
    defer await rmmod scsi_debug
    await scsi_disk scsi_debug
    disk=$REPLY
}

test_only_the_mapped_blocks_of_a_scsi_disk_are_read() { # any kernel
    local before

    thin_scsi_disk
    sfdisk -q "$disk" <<<1001,40000
    scribble "$disk" 2 4
    scribble "$disk" 1 31
    dd if=/dev/urandom of="$disk" seek=30001 count=2 oflag=direct status=none
    equal "$(mapped_ranges "$disk")" "$(</sys/bus/pseudo/drivers/scsi_debug/map)"
    before=$(counted_kib "$disk" 2)
    exits 0 nsclone snapshot --json "$disk" image
    json '.map == "lba-status" and .read_bytes < 4 * 1048576'
    (($(counted_kib "$disk" 2) - before < 8192))
    restores_as image "$disk"

    # A command to a partition addresses the whole disk.
    exits 0 nsclone snapshot --json -f "${disk}1" image
    json '.map == "lba-status" and .read_bytes < 3 * 1048576'
    restores_as image "${disk}1"

    exits 0 nsclone snapshot --json -f --live --max-pause 1m "$disk" image --on-pause \
        "blkdiscard -fo 5M -l 1M $disk; echo late | dd of=$disk bs=1M seek=25 conv=fsync"
    json '.map == "lba-status" and .read_bytes < 8 * 1048576'
    restores_as image "$disk"

    # Only what is mapped is zeroed.
    rm image
    ragged_image
    before=$(counted_kib "$disk" 13)
    nsclone restore -f image "$disk"
    (($(counted_kib "$disk" 13) - before < 8192))
    cmp disk "$disk"
}

test_a_scsi_disk_with_large_blocks_is_mapped_through_multipath() { # any kernel
    local paths

    thin_scsi_disk sector_size=4096 unmap_granularity=16 unmap_alignment=3 add_host=2
    load_module dm_round_robin
    await test -e /sys/bus/pseudo/devices/adapter1/host*/target*/*/block
    paths=$(sed 's/$/ 1/' /sys/bus/pseudo/devices/adapter?/host*/target*/*/block/*/dev | xargs)
    map_device paths "0 65536 multipath 0 0 1 1 round-robin 0 2 1 $paths"
    map_device part "0 32768 linear /dev/mapper/paths 8200"
    scribble /dev/mapper/paths 2 4
    scribble /dev/mapper/paths 1 19
    exits 0 nsclone snapshot --json /dev/mapper/part image
    json '.map == "lba-status" and .read_bytes < 4 * 1048576'
    restores_as image /dev/mapper/part
}

test_a_scsi_disk_without_a_map_of_zeros_is_read_in_full() { # any kernel
    thin_scsi_disk lbprz=0 dev_size_mb=8
    scribble "$disk" 2 4
    blkdiscard -f "$disk"
    exits 0 nsclone snapshot --json "$disk" image
    json '.map == "full"'
    restores_as image "$disk"

    # QEMU's disk is thin, and lacks the command.
    load_module virtio_scsi
    await scsi_disk "QEMU HARDDISK"
    exits 0 nsclone probe --json "$REPLY"
    json '.map == "full"'
    empty "$(<err)"
}
