# shellcheck shell=bash disable=SC2154
# backup --track on what only the guest has. The guest has not mounted bpffs, so nsclone does.

test_tracked_backups_of_a_volume_notice_what_goes_past_it() { # any kernel
    local volume=/dev/mapper/volume

    load_module dm_delay
    load_module raid1
    loops 2 4
    array 1 1 "${disks[@]}"
    map_device volume "0 4096 delay $array 2048 0 $array 2048 0 $array 2048 200"
    defer nsclone track -q --stop "$PWD/folder"
    tracked_backup $volume
    write_noise $volume 60 8
    write_noise "$array" 0 4

    # A flush is in flight at any time, as under a database.
    for _ in 1 2; do in_background sh -c "while [ ! -e enough ]; do sync $volume; done"; done
    reads_only 128 $volume
    touch enough

    write_noise "$array" 1028 4
    reads_all "" $volume
    reload volume "0 4096 linear $array 0"
    reads_all "" $volume
    write_noise $volume 0 4
    reads_only 64 $volume

    # The tracker does not hold its device.
    dmsetup remove --retry volume
    nsclone track | grep -q ^orphaned
}

test_tracked_backups_of_a_scsi_disk_tell_monitoring_from_writing() {
    local disk

    load_module sd_mod
    load_module scsi_debug dev_size_mb=4 lbpws=1 delay=0
    defer await rmmod scsi_debug
    await scsi_disk scsi_debug
    disk=$REPLY
    defer nsclone track -q --stop "$PWD/folder"
    tracked_backup "$disk"
    write_noise "$disk" 128 64
    sg_turs "$disk"
    sg_sync "$disk"
    sg_inq "$disk" >/dev/null
    reads_only 64 "$disk"

    # This command carries no data, and zeroes a page that was written.
    sg_write_same --16 --ndob --lba 256 --num 8 "$disk"
    cmp -n 4K -i 128K:0 "$disk" /dev/zero
    reads_all "" "$disk" --map full
}

test_tracked_backups_of_a_namespace_place_what_they_can() { # any kernel
    local source

    start source plain,size=4M,multipath,reservation=ours
    emu source fill-old
    source=$(emu_device source)
    defer nsclone track -q --stop "$PWD/folder"
    tracked_backup "$source"
    nvme write-zeroes "$source" -s 16 -c 7
    nvme smart-log "$source" >/dev/null
    reads_only 64 "$source"
    nvme dsm "$source" -d -s 4000 -b 2000
    tracked_backup "$source"
    json '.tracked == false'

    emu source set reservation=none
    tracked_backup "$source"
    json '.tracker_attached == false and (.untracked_reason | contains("another host"))'
}

test_a_lasting_tracker_sees_a_command_under_a_volume_although_its_completion_is_skipped() {
    local drive

    drive=$(qemu_namespace 1)
    map_device volume "0 2048 linear $drive 0"
    track /dev/mapper/volume --lasting
    answers "skip done" ok
    answers "miss done" ok
    nvme write-zeroes "$drive" -s 4096 -c 7
    answers take nothing
    nvme write-zeroes "$drive" -s 16 -c 7
    answers take unknown
}
