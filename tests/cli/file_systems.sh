# shellcheck shell=bash disable=SC2154
# Makes, ages and checks file systems for the tests of --map fs. A TYPE is xfs, btrfs, ntfs, exfat or vfat.

noise() {
    head -c "$2" /dev/urandom >"$1"
}

# Moves the test into a tmpfs, which spares it the syncs of a disk.
in_memory() {
    [[ $PWD != */memory ]] || return 0
    mount_at memory -t tmpfs tmpfs
    cd memory || exit
}

# format TYPE FILE [MKFS-OPTION]...   without discarding. The variables let mkfs.xfs go below 300 MiB.
format() {
    case $1 in
    xfs) TEST_DIR=1 TEST_DEV=1 QA_CHECK_FS=1 mkfs.xfs -qfK "${@:3}" "$2" ;;
    btrfs) mkfs.btrfs -qfK "${@:3}" "$2" ;;
    ntfs) mkntfs -qFQ "${@:3}" "$2" ;;
    *) "mkfs.$1" "${@:3}" "$2" ;;
    esac >format.log 2>&1 || die "$(<format.log)"
}

# open_fs TYPE FILE [MOUNT-OPTIONS]   shows its files in `mounted`. FAT is unpacked, since not every kernel has it.
open_fs() {
    rm -rf --one-file-system mounted
    mkdir mounted
    case $1 in
    vfat)
        [[ -z $(mdir -bi "$2" ::) ]] || mcopy -si "$2" '::*' mounted
        ;;
    ntfs | exfat)
        attach "$2"
        # In the foreground, so that close_fs can wait until it has written everything.
        if [[ $1 == ntfs ]]; then
            in_background ntfs-3g -o "no_detach,${3:-rw}" "$loop" mounted 2>/dev/null
        else
            in_background mount.exfat-fuse -d -o "${3:-rw}" "$loop" mounted &>/dev/null
        fi
        driver=$pid
        defer unmount "$PWD/mounted"
        await mountpoint -q mounted
        ;;
    *)
        mount_at mounted -o "loop,${3:-rw}" "$2"
        ;;
    esac
}

close_fs() {
    [[ $1 != vfat ]] || return 0
    umount mounted
    [[ $1 != ntfs && $1 != exfat ]] || wait "$driver"
}

# age_fs TYPE FILE KIB [zeros]   calls the function `also`, if there is one, in the mounted file system
age_fs() {
    open_fs "$1" "$2" "${mount_options:-rw}"
    python3 "$ROOT/tests/cli/age.py" mounted "${@:3}"
    ! declare -F also >/dev/null || (cd mounted && also)
    close_fs "$1"
    [[ $1 == vfat ]] || return 0
    mcopy -si "$2" mounted/* ::
    mdeltree -i "$2" ::folder1/below1 ::folder3
    mcopy -si "$2" mounted/folder1/below1 ::again
}

# list_files TYPE FILE
list_files() {
    open_fs "$1" "$2" ro
    find mounted -type f -exec cksum {} + | sort
    close_fs "$1"
}

# check_fs TYPE FILE
check_fs() {
    case $1 in
    xfs) xfs_repair -fn "$2" ;;
    btrfs) btrfs check --check-data-csum "$2" ;;
    ntfs) ntfsfix -n "$2" && ntfsresize -fP --info "$2" ;;
    *) "fsck.$1" -n "$2" ;;
    esac >check.log 2>&1 || die "$(tail check.log)"
}

# round_trip [SOURCE]   with --map fs, into the file `restored`
round_trip() {
    exits 0 nsclone snapshot --json -f --verify --map fs "${1:-disk}" image
    rm -f restored
    nsclone restore -q image restored
}

# expect_whole_copy REASON   of the file `disk`
expect_whole_copy() {
    exits 0 nsclone map --json --map fs disk
    says "copying all of it" "$1"
    json 'map(.kind) == ["data"]'
}

# poke FILE OFFSET BYTES   with printf's escapes
poke() {
    printf '%b' "$3" | put "$1" "$2"
}

# peek FILE OFFSET COUNT   a little-endian number
peek() {
    od -An -tu"$3" -j "$2" -N "$3" "$1" | tr -d ' '
}

# lvm_on DEVICE...   makes LVM's commands see only these, and work without device-mapper
lvm_on() {
    local filter

    printf -v filter '"a|^%s$|", ' "$@"
    export LVM_SYSTEM_DIR=$PWD LVM_SUPPRESS_FD_WARNINGS=1
    cat >lvm.conf <<<"devices { obtain_device_list_from_udev=0 hints=\"none\" filter=[$filter \"r|.*|\"] }
        activation { udev_sync=0 udev_rules=0 monitoring=0 }
        allocation { wipe_signatures_when_zeroing_new_lvs=0 }
        backup { backup=0 archive=0 }
        global { activation=${lvm_activation:-0} use_aio=0 thin_check_executable=\"\" locking_dir=\"$PWD\" }"
}
