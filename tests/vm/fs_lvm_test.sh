# shellcheck shell=bash disable=SC2154
# --map fs inside LVM physical volumes that are not active. LVM's own reports are the judge.

# lvm_disk PARTITION-MIB...   `disk`, of noise, with the volume group `group` on such partitions. Sets $members.
lvm_disk() {
    local size start=1

    noise disk "$(($(IFS=+ && echo "$*") + 2))M"
    members=()
    for size; do
        echo "${start}MiB,${size}MiB,8e" | sfdisk -q ${members[0]:+--append} disk
        attach -o "${start}M" --sizelimit "${size}M" disk
        members+=("$loop")
        start=$((start + size))
    done
    lvm_on "${members[@]}" "${elsewhere:-none}"
    vgcreate -qq -s 1m group "${members[@]}" ${elsewhere:+"$elsewhere"} 2>/dev/null
}

run_lvm() {
    lvm "$1" -qq "${@:2}" 2>lvm.log || die "$(<lvm.log)"
}

new_volume() {
    run_lvm lvcreate -Zn -an -n "$1" -L "$2m" group "${@:3}"
}

# extents_of VOLUME   a line with the start and the length of each segment, in MiB of `disk`. With "", the free ones.
extents_of() {
    local name device first count _

    pvs --noheadings --segments --separator , -O seg_start_pe -o lv_name,pv_name,pvseg_start,pvseg_size 2>/dev/null |
        while IFS=', ' read -r name device first count _; do
            [[ $name != "$1" || $device == "${elsewhere:-}" ]] ||
                echo $((($(<"/sys/block/${device#/dev/}/loop/offset") >> 20) + 1 + first)) "$count"
        done
}

# store_volume VOLUME FILE
store_volume() {
    local start count done=0

    while read -r start count; do
        dd if="$2" of=disk bs=1M skip=$done seek="$start" count="$count" conv=notrunc status=none
        done=$((done + count))
    done < <(extents_of "$1")
}

# fetch_volume DISK VOLUME   to standard output
fetch_volume() {
    local start count

    while read -r start count; do
        dd if="$1" bs=1M skip="$start" count="$count" status=none
    done < <(extents_of "$2")
}

# format_volume VOLUME ext4|xfs   with some files
format_volume() {
    fetch_volume disk "$1" >part
    if [[ $2 == ext4 ]]; then
        mke2fs -qFt ext4 -E nodiscard -d /usr/include/linux/netfilter_ipv6 part
    else
        # With larger blocks, newer versions of mkfs.xfs fill most of the volume with the log.
        format xfs part -b size=1024
        open_fs xfs part
        noise data 5M
        cp data mounted/
        close_fs xfs
    fi
    store_volume "$1" part
}

volume_verdicts() {
    jq -r '.partitions | map(select(.volume) | "\(.volume[6:])=\(.skipped_bytes > 0)") | sort | join(" ")' out
}

test_free_extents_and_the_free_space_of_linear_volumes_are_skipped() { # any kernel
    local free

    lvm_disk 24 16
    # Each of the first two has its pieces out of order, and on both partitions.
    new_volume root 2 "${members[1]}:12-13"
    new_volume data 8 "${members[0]}:12-19"
    run_lvm lvextend -L +6m group/root "${members[0]}:1-6"
    run_lvm lvextend -L +10m group/data "${members[1]}:0-9"
    new_volume swap 2
    new_volume raw 1
    format_volume root ext4
    format_volume data xfs
    fetch_volume disk swap >part
    mkswap -q part 2>/dev/null
    store_volume swap part

    round_trip
    equal "$(volume_verdicts)" "data=true raw=false root=true swap=true"
    says "volume group/root (ext4): skipping"
    free=$(vgs --noheadings -o vg_free_count 2>/dev/null)
    json "[.partitions[] | select(.type == \"LVM2_member\") | .skipped_bytes] | add == $free * 1048576"
    json '.read_bytes < 20 * 1048576'
    cmp <(fetch_volume restored "") <(head -c $((free))M /dev/zero)
    cmp <(fetch_volume disk raw) <(fetch_volume restored raw)
    cmp -n 2M disk restored
    cmp -i 25M -n 1M disk restored

    fetch_volume restored root >part
    e2fsck -fn part >/dev/null 2>&1
    debugfs -R "rdump / ." part 2>/dev/null
    cmp ip6_tables.h /usr/include/linux/netfilter_ipv6/ip6_tables.h
    fetch_volume restored data >part
    xfs_repair -fn -o force_geometry part &>/dev/null
    open_fs xfs part ro
    cmp data mounted/data
}

test_volumes_that_are_not_plain_are_copied_whole() { # any kernel
    local name elsewhere

    truncate -s 16M other
    attach other
    elsewhere=$loop
    lvm_disk 24 4
    new_volume origin 4 "${members[0]}"
    new_volume changes 2 "${members[0]}"
    new_volume striped 4 -i 2 "${members[@]}"
    new_volume spanning 4 "${members[0]}"
    run_lvm lvextend -L +1m group/spanning "$elsewhere"
    new_volume encrypted 4 "${members[0]}"
    new_volume plain 4 "${members[0]}"
    for name in origin striped spanning encrypted plain; do
        format_volume $name ext4
    done
    echo -n key | cryptsetup -q luksFormat --type luks1 --pbkdf-force-iterations 1000 part -
    store_volume encrypted part
    run_lvm lvconvert -y -Zn --type snapshot group/origin group/changes

    round_trip
    equal "$(volume_verdicts)" "changes=false encrypted=false origin=false plain=true spanning=false striped=false"
    says "belongs to a snapshot" "it is striped" "on another disk" "it is encrypted"
    for name in origin striped spanning encrypted; do
        cmp <(fetch_volume disk $name) <(fetch_volume restored $name)
    done
}

test_a_physical_volume_in_doubt_is_copied_whole() { # any kernel
    local current

    lvm_disk 8 8
    new_volume first 2
    cp --sparse=never disk older
    new_volume second 2 "${members[1]}"
    cp --sparse=never disk clean
    current=$(((1 << 20) + 4096 + $(peek disk $(((1 << 20) + 4096 + 40)) 8)))

    flip disk $((current + 100))
    exits 0 nsclone probe --json --map fs disk
    json '.partitions[0] | .skipped_bytes == 0 and (.reason | test("damaged"))'

    cp --sparse=never clean disk
    dd if=older of=disk bs=1M skip=9 seek=9 count=1 conv=notrunc status=none
    expect_whole_copy "copies of its metadata differ"

    cp --sparse=never clean disk
    dd if=clean of=disk bs=1M skip=1 seek=9 count=1 conv=notrunc status=none
    expect_whole_copy "same UUID"

    cp --sparse=never clean disk
    format_volume second ext4
    # Newer versions of LVM refuse to cut a file system, unless they are told to ignore it.
    # shellcheck disable=SC2046
    run_lvm lvreduce -f -L 1m $(lvm lvreduce --help 2>/dev/null | grep -q -e '--fs ' && echo --fs ignore) group/second
    expect_whole_copy "volume that was cut short"

    run_lvm vgremove -ff group
    expect_whole_copy "no volume group"
}

# So many changes take the text round its ring.
test_metadata_that_wraps_round_is_read() { # any kernel
    local offset bytes

    noise disk 8M
    attach disk
    lvm_on "$loop"
    run_lvm pvcreate --metadatasize 32k --dataalignment 64k "$loop"
    run_lvm vgcreate -s 1m group "$loop"
    for _ in {1..12}; do
        run_lvm vgchange --addtag="$RANDOM$(printf 't%.0s' {1..1000})"{a,b} group
        offset=$(peek disk $((4096 + 40)) 8)
        bytes=$(peek disk $((4096 + 48)) 8)
        ((offset + bytes <= 65536 - 4096)) || break
    done
    ((offset + bytes > 65536 - 4096))
    round_trip
    json '.partitions[0].skipped_bytes == 7 * 1048576'
}
