# shellcheck shell=bash disable=SC2016,SC2154
# The write tracker on volumes and arrays. Attaching it takes seconds in the guest, so each test tries many things.

# loops COUNT MIB   sets $disks, whose files are disk0, disk1 and so on
loops() {
    local i

    disks=()
    for ((i = 0; i < $1; i++)); do
        truncate -s "$2M" disk$i
        attach disk$i
        disks+=("$loop")
    done
}

# reload NAME TABLE
reload() {
    dmsetup reload "$1" --table "$2"
    dmsetup resume "$1"
}

# is_copied_exactly DEVICE   brings the file `copy` up to date with only what is dirty
is_copied_exactly() {
    answers "copy copy" some
    dd if="$1" bs=1M iflag=direct status=none | cmp - copy
}

# Two stripes of 64 KiB. The second lies on `gate`, which holds the writes to its first 64 KiB until it is suspended.
striped_volume() {
    load_module dm_delay
    loops 2 4
    dmsetup create gate <<TABLE
0 128 delay ${disks[1]} 0 0 ${disks[1]} 0 600000
128 8064 linear ${disks[1]} 128
TABLE
    defer dmsetup remove --retry gate
    stripes="0 8192 striped 2 128 ${disks[0]} 0 /dev/mapper/gate 0"
    map_device volume "$stripes"
    volume=/dev/mapper/volume
    truncate -s 4M copy
}

open_gate() {
    dmsetup suspend --nolockfs gate
    dmsetup resume gate
}

has_first_and_third_piece() {
    ! cmp -s -n 4K -i 32K before disk0 && ! cmp -s -n 4K -i 64K before disk0
}

# A write of 160 KiB at 32 KiB has three pieces, of which the second waits at the gate.
start_held_write() {
    cp disk0 before
    in_background write_noise "$volume" 32 160
    defer open_gate
    await has_first_and_third_piece
}

finish_held_write() {
    open_gate
    wait "$pid"
}

test_writes_that_are_split_or_held_in_flight_are_tracked() {
    striped_volume

    # This write begins before the tracker does.
    start_held_write
    track $volume
    finish_held_write
    answers count unknown
    answers "copy copy" all

    # Its completion shows only the last stripe.
    write_noise $volume 1028 300
    answers count "300 320"
    is_copied_exactly $volume

    # Two passes read the old data while the write is held.
    start_held_write
    answers "copy copy" some
    answers "copy copy" some
    answers count "160 192"
    finish_held_write
    is_copied_exactly $volume
    answers count "0 0"

    blkdiscard -f -o 1040K -l 200K $volume
    blkdiscard -fz -o 548K -l 100K $volume
    answers count "300 448"
    is_copied_exactly $volume
}

is_unknown() {
    ask count
    [[ $answer == unknown ]]
}

test_what_changes_a_volume_without_a_write_to_it_is_noticed() {
    load_module dm_snapshot
    striped_volume
    track $volume

    # The rest of a lower device is not ours.
    map_device other "0 8192 linear ${disks[0]} 0"
    write_noise "${disks[0]}" 2048 4
    write_noise /dev/mapper/other 3000 4
    answers take nothing

    for bypass in "${disks[0]}" "${disks[1]}" /dev/mapper/gate /dev/mapper/other; do
        write_noise "$bypass" 2044 4
        answers count unknown
        answers take unknown
        answers count "0 0"
    done
    echo behind | put disk0 0
    sync "${disks[0]}"
    answers take unknown

    # A pass may read the blocks of a bypassing write too early.
    in_background write_noise /dev/mapper/gate 0 4
    defer open_gate
    await is_unknown
    answers take unknown
    finish_held_write
    answers take unknown
    answers count "0 0"

    reload gate "0 4096 linear ${disks[1]} 4096"
    answers count unknown
    answers take unknown
    write_noise "${disks[1]}" 3000 4
    answers take unknown

    # A table that comes and goes between two looks.
    write_noise $volume 0 4
    answers take 0+4
    reload volume "0 8192 linear ${disks[0]} 0"
    dd if=$volume of=/dev/null count=1 iflag=direct status=none
    reload volume "$stripes"
    answers take unknown

    reload volume "0 8192 snapshot-origin /dev/mapper/other"
    answers take "unknown: it has a device-mapper target of type snapshot-origin"
    answers count unknown
    reload volume "$stripes"
    answers take unknown
    write_noise $volume 64 4
    answers take 64+4
}

test_an_encrypted_thin_volume_is_tracked_beside_its_neighbours() {
    local volume=/dev/mapper/secret key

    load_module dm_crypt
    load_module ecb
    load_module xts
    thin_pool 8 64
    thin_volume ours 0 2
    key=$(printf %02x {1..32})
    map_device secret "0 2048 crypt aes-xts-plain64 $key 0 /dev/mapper/ours 2048 1 allow_discards"
    dd if=$volume of=copy bs=1M iflag=direct status=none
    track $volume

    # The pool zeroes new chunks, and copies those that a snapshot shares.
    write_noise $volume 60 200
    answers count "200 320"
    is_copied_exactly $volume
    dmsetup suspend --nolockfs ours
    dmsetup message pool 0 "create_snap 1 0"
    dmsetup resume ours
    map_device neighbour "0 4096 thin /dev/mapper/pool 1"
    answers count "0 0"
    write_noise /dev/mapper/neighbour 1100 4
    write_noise $volume 132 4
    blkdiscard -f -o 192K -l 64K $volume
    answers count "68 128"
    is_copied_exactly $volume

    write_noise /dev/mapper/pool 0 4
    answers take unknown
    map_device twin "0 4096 thin /dev/mapper/pool 0"
    answers take "unknown: its blocks can be written through /dev/mapper/twin"

    untrack
    dmsetup remove --retry twin neighbour secret ours
    reload pool "$(dmsetup table pool | cut -d ' ' -f 1-7) 1 skip_block_zeroing"
    map_device exposed "0 4096 thin /dev/mapper/pool 0"
    is_not_tracked /dev/mapper/exposed "does not zero new chunks"
}

# array NUMBER LEVEL MEMBER...   sets $array
array() {
    local options=(--chunk=64)

    case $2 in
    1) options=(--bitmap=internal) ;;
    linear) options=() ;;
    esac
    array=/dev/md$1
    mdadm -q --create "$array" --run --level="$2" --raid-devices=$(($# - 2)) --metadata=1.0 --assume-clean "${options[@]}" "${@:3}"
    defer mdadm -q --stop "$array"
}

# has_exact_writes DEVICE   of at least 3 MiB
has_exact_writes() {
    dd if="$1" of=copy bs=1M iflag=direct status=none
    track "$1"
    write_noise "$1" 60 2800
    write_noise "$1" 2900 4
    answers count "2804 2944"
    is_copied_exactly "$1"
    blkdiscard -fz -o 100K -l 600K "$1"
    answers count "600 640"
    is_copied_exactly "$1"
}

test_striped_and_mirrored_arrays_are_tracked() {
    load_module raid0
    load_module raid1
    loops 4 4
    array 1 0 "${disks[@]:0:2}"
    sfdisk -q /dev/md1 <<<'72,'
    has_exact_writes /dev/md1p1
    blkdiscard -f -o 8K -l 1M /dev/md1p1
    write_noise /dev/md1 32 8
    answers take "0+4 8+1024"
    untrack

    array 2 1 "${disks[@]:2:2}"
    has_exact_writes /dev/md2
    write_noise "${disks[3]}" 8 4
    answers take unknown

    # This repair never gets past its first block.
    echo 0 >/sys/block/md2/md/sync_max
    echo repair >/sys/block/md2/md/sync_action
    answers count unknown
    answers take "unknown: it is an md array with a repair in progress"
    untrack
}

test_parity_and_linear_arrays_are_tracked() {
    local level

    load_module raid456
    load_module raid10
    loops 7 4

    array 1 10 "${disks[@]:0:2}"
    for level in 4 5 6; do
        array 2 $level /dev/md1 "${disks[@]:2:3}"
        has_exact_writes /dev/md2
        untrack
        mdadm -q --stop /dev/md2
    done
    has_exact_writes /dev/md1
    untrack

    if ! load_module linear 2>/dev/null; then
        echo "cannot try a linear array: this kernel has none" >&2
        return
    fi
    truncate -s 2M disk4
    losetup -c "${disks[4]}"
    array 3 linear "${disks[@]:4:3}"
    sfdisk -q /dev/md3 <<<'72,'
    has_exact_writes /dev/md3p1
    untrack
}

test_a_busy_file_system_on_a_logical_volume_is_copied_exactly() {
    local volume=/dev/mapper/tracked-data

    export LVM_SYSTEM_DIR=$PWD LVM_SUPPRESS_FD_WARNINGS=1
    start source plain,size=16M
    loops 1 16
    disks+=("$(emu_device source)")
    cat >lvm.conf <<CONFIGURATION
devices { global_filter = ["a|^${disks[0]}$|", "a|^${disks[1]}$|", "r|.*|"] obtain_device_list_from_udev = 0 }
activation { udev_sync = 0 udev_rules = 0 monitoring = 0 }
backup { backup = 0 archive = 0 }
CONFIGURATION
    defer dmsetup remove --retry tracked-data
    lvm <<COMMANDS
vgcreate -q tracked ${disks[*]}
lvcreate -qy -n data -i 2 -L 16M tracked
COMMANDS
    mkfs.ext4 -q $volume
    mount_at mounted -o discard $volume
    defer fsfreeze -u "$PWD/mounted"
    in_background churn
    exits 0 nsclone migrate --json --live --max-pause 1m $volume copy --on-pause 'fsfreeze -f mounted'
    json '.tracker == "ebpf" and .passes >= 2 and .read_bytes < 2 * .size_bytes'
    dd if=$volume bs=1M iflag=direct status=none | cmp - copy
    fsfreeze -u mounted
}

test_a_write_to_a_namespace_for_which_the_kernel_skips_the_program_is_not_lost() {
    start source plain,size=4M
    expect_unseen_writes_to_be_noticed "$(emu_device source)"
}

# The kernel's own counters leave passthrough commands out.
test_a_passthrough_write_for_which_the_kernel_skips_the_program_is_not_lost() {
    local source

    start source plain,size=4M
    source=$(emu_device source)
    track "$source"
    nvme write-zeroes "$source" -s 16 -c 7
    answers take 8+4
    answers count "0 0"

    answers "skip done" ok
    nvme write-zeroes "$source" -s 16 -c 7
    answers "skip none" ok
    answers take 8+4

    # The command may still have been running when that was read.
    answers count unknown
    answers take unknown
    answers count "0 0"

    # Later requests take the place of the one that went unseen.
    answers "skip done" ok
    nvme write-zeroes "$source" -s 16 -c 7
    answers "skip none" ok
    dd if=/dev/zero of="$source" bs=4K count=300 oflag=direct status=none
    ask take
    [[ $answer == unknown ]] || answers count unknown
}
