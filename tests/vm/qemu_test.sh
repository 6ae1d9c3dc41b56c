# shellcheck shell=bash disable=SC2154
# The unmodified program on QEMU's own NVMe device. tests/vm/run lists its namespaces.

test_an_ext4_survives_on_the_controller_of_qemu() {
    local source target

    source=$(qemu_namespace 1)
    target=$(qemu_namespace 2)
    mkfs.ext4 -q "$source"
    mount_at mounted "$source"
    cp -r /usr/include/x86_64-linux-gnu/sys mounted/
    head -c 5M /dev/urandom >mounted/noise
    exits 3 nsclone snapshot "${source/nvme/ng}" image
    umount mounted
    old_data "$target" 48M

    # Keeps the old data in the page cache, where a reader would find it unless it is dropped.
    exec 7<"$target"
    cat "$target" >/dev/null

    exits 0 nsclone snapshot --json "$source" image
    json '.map == "full" and .io == "block"'
    nsclone restore image "$target"
    cmp "$source" "$target"
    e2fsck -fn "$target"
    exits 3 nsclone restore image "$target"
    says "serial qemu" ext4
}

# nvme_io read|write NODE LBA BLOCKS FILE [OPTION]...   by nvme-cli; metadata is in FILE.meta unless it is extended
nvme_io() {
    local verb=$1 node=${2/nvme/ng} lba=$3 blocks=$4 file=$5 sizes
    shift 5

    sizes=(-z $((blocks * (block + metadata))))
    ((extended || metadata == 0)) || sizes=(-z $((blocks * block)) -y $((blocks * metadata)) -M "$file.meta")
    nvme "$verb" "$node" -s "$lba" -c $((blocks - 1)) -d "$file" "${sizes[@]}" "$@" 2>err >/dev/null || die "nvme $verb: $(<err)"
}

# copies_metadata NSID BLOCK METADATA EXTENDED TYPE   onto the next NSID
copies_metadata() {
    local source target block=$2 metadata=$3 extended=$4 type=$5 lba checks=() name

    source=$(qemu_namespace "$1")
    target=$(qemu_namespace $(($1 + 1)))
    head -c $((64 * (block + metadata))) /dev/urandom >noise
    head -c $((64 * metadata)) /dev/urandom >noise.meta

    # PRACT has the controller make the protection information, which on reading it checks.
    ((type == 0)) || checks=(-p $((type == 3 ? 12 : 13)))
    nvme_io write "$source" 72 64 noise "${checks[@]}" -r 72
    nvme_io write "$target" 128 64 noise "${checks[@]}" -r 128

    nsclone snapshot -f "$source" image
    nsclone restore -f --verify image "${target/nvme/ng}"
    ((type == 0)) || checks=(-p $((type == 3 ? 4 : 5)))
    for lba in 64 128; do
        for name in source target; do
            truncate -s 0 "$name" "$name.meta"
            nvme_io read "${!name}" $lba 64 "$name" "${checks[@]}" -r $lba
        done
        cmp source target
        cmp source.meta target.meta
    done
    exits 3 nsclone restore image file
    says --drop-metadata
    nsclone restore --drop-metadata image "dropped$1"
    zstd -dc image | cmp - "dropped$1"
}

test_separate_metadata_survives() {
    copies_metadata 3 512 8 0 0

    # Linux 6.1 may skip such a write in silence.
    exits 0 nsclone restore -f --json image "$(qemu_namespace 4)"
    if [[ $(uname -r) == 6.1.* ]]; then json .verified; else json 'has("verified") | not'; fi
}

test_extended_metadata_survives_where_the_block_node_is_empty() {
    equal "$(blockdev --getsize64 "$(qemu_namespace 5)")" 0
    copies_metadata 5 512 16 1 0
}

test_protection_survives_and_passes_its_checks() {
    copies_metadata 7 512 8 0 1
    cmp "$(qemu_namespace 7)" "$(qemu_namespace 8)"
    copies_metadata 9 512 16 1 2
    copies_metadata 11 4096 16 0 3
}

zones_of() {
    nvme zns report-zones "$1" -o json | jq -c '.zone_list | map(if .state == "FULL" then .state else .wp end)'
}

test_zones_survive_within_the_limits() {
    local source target zone

    source=$(qemu_namespace 13)
    target=$(qemu_namespace 14)
    for zone in 6:768 5:100 1:36 3:4; do
        dd if=/dev/urandom of="$source" bs=$((${zone#*:}))K count=1 seek="${zone%:*}M" iflag=fullblock oflag=direct,seek_bytes status=none
        [[ $zone != 5:* ]] || nvme zns finish-zone "$source" -s $((5 * 2048))
    done
    dd if=/dev/urandom of="$target" bs=64K count=1 oflag=direct status=none

    exits 0 nsclone snapshot --json "$source" image
    json '.map == "zones" and .read_bytes == (768 + 768 + 36 + 4) * 1024'
    nsclone restore --verify image "$target"
    equal "$(zones_of "$target")" "$(zones_of "$source")"
    nsclone restore image file
    dd if="$source" bs=256K iflag=direct status=none | cmp - file
    dd if="$target" bs=256K iflag=direct status=none | cmp - file
}

test_deallocated_blocks_that_fail_reads_are_holes() {
    local source

    source=$(qemu_namespace 15)
    truncate -s 1M wanted
    head -c 70000 /dev/urandom | put wanted 300000
    dd if=wanted of="$source" bs=4K conv=sparse oflag=direct status=none
    nvme set-feature "$source" -n 15 -f 5 --value 0x10000 >/dev/null
    exits 1 nvme read "$source" -s 0 -z 512

    exits 0 nsclone probe --json "$source"
    json '.unallocated_reads == "errors"'
    nsclone snapshot "$source" image
    zstd -dc image | cmp - wanted
}

test_media_errors_cost_only_their_blocks() { # any kernel
    local source io block=512 metadata=0 extended=0

    source=$(qemu_namespace 16)
    head -c 4M /dev/urandom >wanted
    dd if=wanted of="$source" bs=1M oflag=direct status=none
    head -c 512 /dev/zero | put wanted $((1001 * 512))
    head -c 512 /dev/zero | put wanted $((5000 * 512))

    exits 1 nsclone snapshot "$source" image
    absent image
    for io in passthrough block; do
        exits 5 nsclone snapshot -f --json --rescue --io $io "$source" image
        json '.lost | map(.start / 512, .length) == [1001, 512, 5000, 512]'
        zstd -dc image | cmp - wanted
    done

    exits 5 nsclone restore image file
    says "512 bytes at offset $((1001 * 512))"
    cmp file wanted
    exits 0 nsclone info --extents --json image
    json 'map(select(.kind == "unreadable")) | length == 2'
    nsclone info --mapfile image >mapfile
    equal "$(ddrescuelog -b 512 -l- mapfile | xargs)" "1001 5000"
}

# A test of the emulator, for the reason given in tests/vm/guest. Each switch rewrites the code of the scheduler, which
# the other processor is running.
test_the_guest_survives_when_its_kernel_rewrites_itself() {
    local round switch=/proc/sys/kernel/sched_schedstats

    in_background taskset -c 1 sh -c 'while :; do /bin/true; done'
    for ((round = 0; round < 150; round++)); do
        echo 1 >$switch
        echo 0 >$switch
    done
    kill -0 "$pid"
}
