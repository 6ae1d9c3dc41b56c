# shellcheck shell=bash disable=SC2016,SC2154
# Live copies of namespaces.

churn() {
    while :; do
        head -c 300K /dev/urandom >"mounted/$((RANDOM % 8))"
        sync "mounted"
    done
}

test_a_busy_namespace_moves_onto_one_that_is_created() { # any kernel
    local source

    start source odd,size=32M,multipath,management,static_controllers
    start target plain,empty,management,size_granularity=48M
    source=$(emu_device source)
    mkfs.ext4 -q "$source"
    mount_at mounted -o discard "$source"
    defer fsfreeze -u "$PWD/mounted"
    in_background churn
    emu source reset

    exits 0 migrate_via '"$@"' --json --live --max-pause 1m --create "$source" "host:$(emu_controller target)" --on-pause 'fsfreeze -f mounted'
    json '.tracker == "ebpf" and .map == "lba-status" and .passes >= 2 and .read_bytes < .size_bytes'
    emu target power-cut
    emu source dump wanted
    emu target dump got
    cmp -n 32M wanted got
    e2fsck -fn "$(jq -r .target out)"
}

test_passthrough_commands_count_as_changes() {
    local source command

    start source plain,size=8M
    emu source fill-old
    source=$(emu_generic source)
    head -c 1024 /dev/urandom >noise

    exits 0 nsclone snapshot --json --live "$source" placed --on-pause "nvme write-zeroes $source -s 9000 -c 300"
    json '.tracker == "ebpf" and .read_bytes < .size_bytes + 1000000'
    emu source dump wanted
    restores_as placed wanted

    # The tracker reads neither the ranges of a deallocation, nor a command that NVMe/TCP may have overwritten.
    for command in "dsm $source -d -s 4000 -b 2000" "write $source -s 1000 -c 1 -z 1024 -d noise"; do
        exits 0 nsclone snapshot --json --live -f "$source" unplaced --on-pause "nvme $command"
        json '.read_bytes > 1.5 * .size_bytes'
        emu source dump wanted
        restores_as unplaced wanted
    done
}

test_a_passthrough_write_on_pcie_is_placed() {
    local source

    source=$(qemu_namespace 2)
    head -c 1024 /dev/urandom >noise
    exits 0 nsclone snapshot --json --live "$source" image --on-pause "nvme write $source -s 1000 -c 1 -z 1024 -d noise"
    json '.tracker == "ebpf" and .read_bytes < .size_bytes + 1000000'
    nsclone verify image --against "$source"
}

test_one_path_of_a_multipath_map_is_compared() {
    start source plain,size=4M
    dmsetup create --noudevsync paths --uuid mpath-test --table "0 8192 linear $(emu_device source) 0"
    defer dmsetup remove --retry paths
    exits 0 nsclone snapshot --json --live "$(emu_device source)" image --on-pause true
    json '.tracker == "compare"'
}

test_a_file_system_above_device_mapper_is_frozen_and_tracked_below() {
    local source

    start source plain,size=16M
    source=$(emu_device source)
    dmsetup create --noudevsync upper --table "0 30000 linear $source 2048"
    defer dmsetup remove --retry upper
    dmsetup mknodes
    mkfs.ext4 -q /dev/mapper/upper
    mount_at mounted /dev/mapper/upper

    exits 0 nsclone snapshot --json --live --max-pause 1m "$source" below --on-pause 'echo cached >mounted/file'
    json '.tracker == "ebpf"'
    nsclone restore below raw
    equal "$(debugfs -R "cat file" "raw?offset=1048576" 2>/dev/null)" cached
}

test_a_namespace_that_another_host_may_share_is_compared() {
    start source plain,size=4M,multipath
    exits 3 nsclone snapshot --live "$(emu_device source)" image
    says "another host" --unshared

    # With dynamic controllers, neither the list of controllers nor a private namespace binds a later host.
    emu source set management
    is_not_tracked "$(emu_device source)" "another host"
    emu source set unshared
    is_not_tracked "$(emu_device source)" "another host"
}

test_a_reservation_keeps_other_hosts_out_while_it_lasts() { # any kernel
    local source holder

    start source plain,size=4M,multipath,reservation=ours
    source=$(emu_device source)
    track "$source"
    write_noise "$source" 8 4
    answers take 8+4

    # Another host has held it meanwhile.
    emu source set reservation_generation=2
    answers count unknown
    answers take unknown
    answers count "0 0"

    for holder in none theirs registrants; do
        emu source set reservation=$holder
        answers count unknown
        answers take "unknown: another host may share it*"
    done
}
