# shellcheck shell=bash
# The unmodified program on model controllers, under the Linux driver.

# start NAME SETTINGS
start() {
    defer emu_stop "$1"
    emu_start "$1" "$2"
}

# counts NAME COUNTER=VALUE...
counts() {
    local name=$1 pair
    shift

    for pair; do
        equal "$name: ${pair%=*}=$(emu "$name" get "${pair%=*}")" "$name: $pair"
    done
}

# By the models' own dumps, after a power cut.
expect_same_models() {
    emu target power-cut
    emu source dump wanted
    emu target dump got
    cmp wanted got
}

test_a_fragmented_namespace_is_copied_within_its_hints() { # any kernel
    start source odd,size=24M
    start target odd,size=24M
    emu source fill 1
    emu target fill-old

    exits 0 nsclone probe --json "$(emu_device source)"
    json '.map == "lba-status" and .allocation_unit_bytes == 12288 and .io_boundary_bytes == 122880'
    emu source reset
    exits 0 nsclone snapshot --json "$(emu_device source)" image
    json '.map == "lba-status" and .io == "passthrough" and .read_bytes < .size_bytes / 2'
    counts source blocks_read_unallocated=0 across_noiob=0 over_limit=0 writes=0

    exits 0 nsclone restore --json image "$(emu_generic target)"
    json '.io == "passthrough"'
    counts target misaligned_writes=0 across_noiob=0 over_limit=0 unflushed=0
    (($(emu target get allocated_blocks) < 24 * 2048 / 2))
    expect_same_models
    zstd -dc image | cmp - "$(emu_device target)"
}

# chooses SETTINGS IO REASON
chooses() {
    start drive "$1,size=12M"
    exits 0 nsclone probe --json "$(emu_device drive)"
    json ".io == \"$2\" and (.io_reason | contains(\"$3\"))"
}

test_passthrough_is_chosen_only_where_the_block_node_falls_short() {
    local name

    chooses noiob block "block node"
    json '.zeroing == "Write Zeroes with deallocate"'
    chooses atomic block "block node"
    chooses odd passthrough "I/O boundary"
    chooses dulbe passthrough "deallocated block"
    chooses plain,metadata_size=8,extended passthrough metadata
    chooses plain,zone_blocks=2048 passthrough zones
    chooses big-npwg block "block node"
    name=$(emu_device drive)
    echo 64 >"/sys/block/${name#/dev/}/queue/max_sectors_kb"
    exits 0 nsclone probe --json "$name"
    json '.io == "passthrough" and (.io_reason | contains("max_sectors_kb"))'
}

# The scheduler, which a single queue gets by default, merges whatever it may.
test_the_hints_hold_and_the_target_stays_thin_on_both_paths() {
    local personality io target

    for personality in noiob,npwg=16,npwa=16 atomic,nabsn=256,npdg=64,npda=64,deac=0 odd big-npwg,multipath; do
        start source "$personality,size=12M"
        start target "$personality,size=12M"
        target=$(emu_device target)
        [[ $personality == *multipath ]] || echo mq-deadline >"/sys/block/${target#/dev/}/queue/scheduler"
        emu source fill 8
        for io in block passthrough; do
            emu target fill-old
            emu source reset
            emu target reset
            nsclone migrate -f --io $io "$(emu_device source)" "$target"
            counts source across_noiob=0 over_limit=0 blocks_read_unallocated=0
            counts target across_noiob=0 across_atomic=0 misaligned_writes=0 misaligned_deallocates=0 over_limit=0 unflushed=0
            (($(emu target get allocated_blocks) < 12 * 2048 * 3 / 4))
            expect_same_models
        done
    done
}

test_a_locked_drive_is_not_taken_for_a_failing_one() { # any kernel
    local io

    start source plain,size=8M
    emu source fill-old
    for io in auto block passthrough sync; do
        emu source set fail_opcode=2,fail_status=0x4286
        emu source reset
        exits 1 nsclone snapshot --rescue --io $io "$(emu_device source)" image
        says "is locked"
        (($(emu source get reads) < 40))
    done
    absent image
}

# Without registered buffers, but for the fault that needs them.
test_passthrough_is_exact_on_kernels_that_spoil_commands() {
    local fault limits

    start source plain,size=4M,mdts=64K
    start target plain,size=4M,mdts=64K
    emu source fill 9
    for fault in refuse skip truncate misdirect; do
        limits=(prlimit --memlock=262144 setpriv --bounding-set -ipc_lock)
        [[ $fault != refuse ]] || limits=()
        emu target fill-old
        exits 0 "${limits[@]}" env KERNEL_FAULT=$fault LD_PRELOAD="${NVME_EMU%/*}/../vm/kernel_faults.so" \
            "$NSCLONE" migrate -f --io passthrough "$(emu_device source)" "$(emu_device target)"
        [[ $fault == misdirect ]] || says "spoilt a command"
        expect_same_models
    done
}

test_block_and_sync_io_give_the_same_copy() { # any kernel
    local io

    start source odd,size=8M,multipath
    start target no-deac,size=8M,multipath
    emu source fill 2
    ln -s "$(emu_device source)" link
    for io in passthrough block sync; do
        emu target fill-old
        exits 0 nsclone snapshot --json -f --io $io link image
        json ".map == \"lba-status\" and .io == \"$io\""
        counts source blocks_read_unallocated=0
        nsclone restore --io $io image "$(emu_device target)"
        expect_same_models
    done
}

test_the_kernel_zeroes_rightly_on_awkward_drives() {
    local personality

    start source plain,size=4M
    emu source fill 3
    nsclone snapshot "$(emu_device source)" image
    for personality in dsm-ignored ff refused-write-zeroes; do
        start target $personality,size=4M
        emu target fill-old
        nsclone restore --io block image "$(emu_device target)"
        expect_same_models
    done
}

test_without_a_generic_node_block_io_is_used() {
    start source plain,size=4M
    emu source fill 4
    emu source dump wanted
    rm "$(emu_generic source)"
    exits 0 nsclone snapshot --json "$(emu_device source)" image
    json '.map == "lba-status" and .io == "block"'
    zstd -dc image | cmp - wanted
}

test_a_partition_gets_its_part_of_the_map_and_keeps_its_neighbours() { # any kernel
    local disk

    start source odd,size=16M
    disk=$(emu_device source)
    emu source fill 5
    sfdisk -q "$disk" <<<$'2051,9001\n20003,9001'
    emu source dump before
    emu source reset
    exits 0 nsclone snapshot --json "${disk}p1" image
    json '.map == "lba-status" and .size_bytes == 9001 * 512 and .read_bytes < .size_bytes'
    counts source blocks_read_unallocated=0
    nsclone restore image "${disk}p2"

    dd if=before of=before bs=64K iflag=skip_bytes,count_bytes oflag=seek_bytes conv=notrunc status=none \
        skip=$((2051 * 512)) seek=$((20003 * 512)) count=$((9001 * 512))
    emu source dump after
    cmp before after
}

test_unwritten_blocks_are_told_from_media_errors_without_passthrough() {
    start source dulbe,size=2M
    emu source fill 6
    emu source dump wanted
    nsclone snapshot --io block "$(emu_device source)" image
    zstd -dc image | cmp - wanted
    emu source set fail_opcode=2,fail_status=0x4281
    exits 1 nsclone snapshot --io block "$(emu_device source)" other
}

test_a_controller_is_not_taken_for_a_namespace() { # any kernel
    start source plain,size=4M
    exits 3 nsclone snapshot "$(emu_controller source)" image
    says controller
    nsclone snapshot "$(emu_device source)" image
    exits 3 nsclone snapshot -f "$(emu_device source)" "$(emu_generic source)"
    exits 3 nsclone restore -f image "$(emu_controller source)"
    counts source writes=0
}

# created SOURCE-SETTINGS TARGET-SETTINGS   restores with --create, and leaves the report in `out`
created() {
    start source "$1"
    start target "$2"
    emu source fill 7
    emu source dump wanted
    nsclone snapshot -f "$(emu_device source)" image
    exits 0 nsclone restore --json --create image "$(emu_controller target)"

    local device

    device=$(jq -r .target out)
    equal "$device" "$(emu_device target "$(jq .nsid out)")"
    nvme id-ns -o json "$device" >identity
    nsclone restore -f --drop-metadata image file
    cmp wanted file
    emu target on "$(jq .nsid out)" dump got
    cmp -n "$(stat -c %s wanted)" wanted got
}

test_create_rounds_up_to_the_granularity() { # any kernel
    created plain,size=4M plain,size=4M,management,multipath,size_granularity=8G,capacity_granularity=8G
    json '.nsid == 2'
    json '.nsze == 16777216 and .ncap == .nsze' identity
}

test_create_keeps_a_namespace_thin_where_it_can() { # any kernel
    created plain,size=8M,capacity=12000 plain,empty,management,thin,capacity_granularity=1M
    json '.nsze == 16384 and .ncap == 12288' identity
    created plain,size=8M,capacity=12000 plain,empty,management
    json '.nsze == 16384 and .ncap == .nsze' identity
}

test_create_finds_a_format_that_only_cns_09h_shows() { # any kernel
    created plain,size=4M,block_size=4096,metadata_size=16,extended,protection=1,guard=64 \
        plain,empty,management,lbaf0=512,lbaf20=4096:metadata_size=16:guard=64:unique
    json '.lba_format == 20'
    json '.flbas == 4 + 16 + 32 and .dps == 1' identity
    emu source dump-metadata "$PWD/wanted"
    emu target dump-metadata "$PWD/got"
    cmp wanted got

    exits 0 nsclone probe --json "$(emu_controller target)"
    json '.formats | map(.index) == [0, 20]'
}

has_written() {
    (($(emu "$1" get writes) > 0))
}

test_create_is_rolled_back() { # any kernel
    local controller pid

    start target plain,size=4M,management
    controller=$(emu_controller target)
    make_image
    exits 0 nsclone restore --create --dry-run image "$controller"
    grep -q "^size: *64.0 MiB" out
    counts target changes=0

    emu target set fail_opcode=1
    exits 1 nsclone restore --create image "$controller"
    says "was deleted"
    equal "$(emu target namespaces)" 1

    emu target set fail_opcode=none
    emu target reset
    "$NSCLONE" restore --create --rate 100K image "$controller" &
    pid=$!
    await has_written target
    kill -TERM $pid
    exits 143 wait $pid
    counts target creates=1 deletes=1 formats=0
    equal "$(emu target namespaces)" 1

    exits 0 nsclone restore --create image "$controller"
    cmp disk "$(<out)"
    exits 3 nsclone restore --create image "$(emu_device target)"
}

test_a_key_value_namespace_is_described_and_refused() {
    start source plain,csi=kv
    exits 0 nsclone probe --json "$(emu_generic source)"
    json '.key_value_formats | length == 2'
    exits 3 nsclone snapshot "$(emu_generic source)" image
    says "Key Value"
}
