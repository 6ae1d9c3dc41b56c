# shellcheck shell=bash disable=SC2154
# restore --partition, and the partitions that info lists.

# restores_each_partition TABLE SECTOR-SIZE
restores_each_partition() {
    local number

    make_partitioned disk "$1" "$2"
    nsclone snapshot -qf "$node" image
    exits 0 nsclone info --json image
    equal "$(jq -r '.partitions[] | select(.type_id != "05") | "\(.index) \(.start_bytes) \(.length_bytes)"' out)" "$(places "$node")"
    for number in $(places "$node" | cut -d " " -f 1); do
        extract "$node" "$number" expected
        restores_as image expected --partition "$number" --verify
        check_fs "$(type_in "$number")" restored
    done
}

test_each_partition_of_a_gpt_restores() {
    restores_each_partition gpt 512
    json '.partition_table == "gpt" and (.partitions | map(.label)) == ["EFI système", "off a leaf", "data3"]'
    json '.partitions[0] | .type == "EFI System" and .file_system == "vfat" and .file_system_label == "BOOT"'
    exits 0 nsclone info image
    grep -q "^partition 3:" out
    grep -q "^  type: *Linux filesystem" out
    restores_each_partition gpt 4096
}

test_each_partition_of_an_mbr_restores() {
    restores_each_partition dos 512
    json '.partitions | map(.file_system) == ["vfat", "ext4", null, "ext4", "ntfs"] and .[4].label == "windows"'
    exits 3 nsclone restore --partition 4 image new
    says "extended partition"
    exits 3 nsclone restore --partition 3 image new
    says "no partition 3; it has 1, 2, 4, 5, 6"
    absent new
    restores_each_partition dos 4096
}

test_a_partition_restores_onto_a_partition() {
    make_partitioned source gpt
    nsclone snapshot -q source image
    old_data disk 70M
    partitioned disk
    cp disk before
    exits 0 nsclone restore --partition 2 --verify --json image "$part"
    json ".partition == 2 and .partition_bytes == 8 * $MIB and .verified"
    e2fsck -fn "$part"
    cmp -n 1M before disk
    cmp -i 9M before disk

    old_data small 4M
    attach small
    refuses "$loop" restore --partition 2 image
    says "too small" "$((8 * MIB))"
    [[ $(<err) != *--fit* ]]
    exits 2 nsclone restore --partition 2 --fit image "$loop"
}

test_a_partition_restores_from_a_chain_a_live_image_and_a_pipe() {
    local number

    make_partitioned disk gpt
    nsclone backup -q disk folder
    change_pages disk 200
    dd if=<(zstd -dc folder/*full.zst) of=disk bs=64K count=1 iflag=fullblock conv=notrunc status=none
    nsclone snapshot -q --live --on-pause 'echo late | dd of=disk bs=1M seek=12 conv=notrunc status=none' disk live
    nsclone backup -q disk folder
    nsclone snapshot -q disk image
    for number in 1 2 3; do
        extract disk "$number" expected
        restores_as folder expected --partition "$number"
        restores_as live expected --partition "$number"
        piped image restores_as - expected --partition "$number" --verify

        flip restored 3000000
        exits 0 nsclone restore -f --delta --verify --json --partition "$number" folder restored
        json '.written_bytes <= 8192'
        cmp expected restored
    done
    piped live exits 3 nsclone restore --partition 1 - new
    says "save it to a file"
    piped image exits 0 nsclone info --json -
    json '.partitions | map(.index) == [1, 2, 3]'

    make_partitioned disk dos
    nsclone snapshot -qf disk image
    piped image exits 3 nsclone restore --partition 6 - new
    says "as a file"
    piped image exits 0 nsclone info --json -
    json '(.partitions | map(.index)) == [1, 2, 4] and (.warnings | length) == 1'
}

test_a_remote_encrypted_image_gives_a_partition_and_is_fitted() {
    need rclone age-keygen
    export RCLONE_CONFIG=/dev/null
    make_partitioned disk dos
    make_key key
    nsclone snapshot -q --recipient "$recipient" disk image
    extract disk 6 expected
    restores_as "rclone::local:$PWD/image" expected --identity key --partition 6
    old_data target "$least"
    nsclone restore -qf --fit --identity key "rclone::local:$PWD/image" target
    cmp -n "$least" disk target
}

test_only_the_records_of_the_partition_are_read() {
    local number

    need strace
    noise disk 100M
    sfdisk -q disk <<<$'label: gpt\n1M,60M\n,3M\nstart=131081,size=3M\n,'
    nsclone snapshot -q disk image
    # In the middle of the first partition, and of the last.
    flip image $((30 * MIB))
    flip image $((90 * MIB))
    for number in 2 3; do
        extract disk "$number" expected
        restores_as image expected --partition "$number"
        nsclone restore -q --dry-run --verify --partition "$number" image new
    done
    exits 4 nsclone restore --dry-run --verify --partition 1 image new
    exits 4 nsclone restore --partition 1 image new
    absent new

    ASAN_OPTIONS=detect_leaks=0 strace -qqf -P image -e trace=pread64 -o trace "$NSCLONE" restore -q --partition 2 image new
    (($(awk '{ sum += $NF } END { print sum }' trace) < 30 * MIB))

    exits 5 nsclone restore --salvage --partition 1 --json image salvaged
    json ".lost[0].start > 25 * $MIB and .lost[-1].start < 33 * $MIB"
    head -c 80M image >short
    restores_as short expected --salvage --partition 3
}

test_a_huge_sparse_partition_off_a_leaf_costs_only_its_data() {
    truncate -s 1T disk
    sfdisk -q disk <<<$'label: gpt\nunit: sectors\nfirst-lba: 34\nstart=35'
    echo first | put disk $((35 * 512))
    echo later | put disk $((35 * 512 + (500 << 30) - 2))
    nsclone snapshot -q --packed disk image
    nsclone restore -q --partition 1 --verify image restored
    equal "$(head -c 5 restored) $(dd if=restored bs=1 skip=$(((500 << 30) - 2)) count=5 status=none)" "first later"
    (($(allocated_kib restored) < 100))
}

test_a_disk_without_partitions_or_with_a_damaged_table_is_still_described() {
    make_ext4 disk
    nsclone snapshot -q disk image
    exits 0 nsclone info --json image
    json 'has("partitions") or has("partition_table") | not'
    exits 3 nsclone restore --partition 1 image new
    says "no partitions"

    make_partitioned disk gpt
    extract disk 3 expected
    flip disk 530
    nsclone snapshot -qf disk image
    exits 0 nsclone info --json image
    json '(.partitions | length) == 3 and (.warnings[0] | test("primary GPT"))'
    restores_as image expected --partition 3

    flip image 5000
    exits 0 nsclone info --json image
    json '.size_bytes > 0 and (.warnings[0] | test("cannot list the partitions"))'
}

test_a_label_stays_text() {
    truncate -s 8M disk
    sgdisk -n 1:0:0 -c $'1:\e[2J"\n' disk >/dev/null
    nsclone snapshot -q disk image
    exits 0 nsclone info --json image
    json '.partitions[0].label | test("2J")'
    nsclone info image >shown
    on_terminal "" map -q disk >>shown
    equal "$(grep -c '\\x1b\[2J' shown)" 2
}
