# shellcheck shell=bash
# Copies of files and block devices, checked with cmp, zstd and e2fsck.
# shellcheck disable=SC2154  # attach sets loop

test_a_file_survives_on_every_io_path_and_stays_sparse() { # quick
    local io

    make_disk disk
    for io in auto block sync; do
        exits 0 nsclone snapshot --json --io $io disk $io.zst
        json '.map == "holes" and .read_bytes < 10e6 and .data_bytes < .read_bytes and .size_bytes == 67108864'
        json ".image_bytes == $(stat -c %s $io.zst) and (.digest | length) == 64 and .seconds > 0"
        nsclone restore --io $io $io.zst $io
        cmp disk $io
        (($(allocated_kib $io) < 7000))
        equal "$(stat -c %a $io.zst $io)" $'600\n600'
    done
    json '.io == "sync"'
}

test_stock_zstd_opens_a_plain_image_and_rejects_a_packed_one() { # quick
    make_image
    zstd -dc image | cmp - disk
    nsclone snapshot --level 19 disk best.zst
    zstd -dc best.zst | cmp - disk
    (($(stat -c %s best.zst) < $(stat -c %s image)))

    nsclone snapshot --packed disk packed
    exits 1 zstd -dc packed
    exits 1 zstd -dcf packed
    [[ ! -s out ]]
    nsclone restore packed copy
    cmp disk copy
}

test_the_levels_none_and_fast_are_zstd_too() { # quick
    local level

    make_disk disk
    seq 1500000 | dd of=disk bs=1M seek=20 conv=notrunc iflag=fullblock status=none
    head -c 131072 /dev/urandom | dd of=disk bs=1M seek=40 conv=notrunc status=none
    echo odd end >>disk
    for level in none fast 1; do
        nsclone snapshot --level $level disk $level.zst
        zstd -dc $level.zst | cmp - disk
        nsclone snapshot --level $level --packed disk - | nsclone restore - $level.copy
        cmp disk $level.copy
        migrate_via '"$@"' --level $level disk host:$level.sent
        cmp disk $level.sent
    done
    exits 0 nsclone info --json none.zst
    json '.level == 0 and .level_name == "none" and .image_bytes > .data_bytes'
    exits 0 nsclone info --json fast.zst
    json '.level == 0 and .level_name == "fast" and .image_bytes < .data_bytes'
    (($(stat -c %s 1.zst) < $(stat -c %s fast.zst)))
    exits 2 nsclone snapshot --level quick disk new
    says "none, fast or a number from 1 to 19"
}

test_a_merge_keeps_the_level_none() { # quick
    local day

    seq 300000 >disk
    for day in 1 2 3; do
        seq $day 300000 | dd of=disk conv=notrunc status=none
        nsclone backup --level none --merge --keep-last 1 disk folder
    done
    exits 0 nsclone info --json folder/00000003-*
    json '.level_name == "none" and .chain_length == 1 and .image_bytes > .data_bytes'
    nsclone restore folder copy
    cmp disk copy
}

test_a_file_may_have_any_length() { # quick
    local size

    for size in 0 1 511 4097 65536 65537 4194305; do
        head -c $size /dev/urandom >disk
        nsclone snapshot -f --verify disk image
        zstd -dc image | cmp - disk
        rm -f copy
        nsclone restore --verify image copy
        cmp disk copy
    done
    truncate -s 9000001 disk
    nsclone snapshot -f disk image
    old_data copy 9000001
    nsclone restore -f image copy
    cmp disk copy
}

test_many_small_extents_and_many_records_survive() {
    python3 - <<'PYTHON'
import os
with open("disk", "wb") as disk:
    for i in range(9000):
        disk.seek(i * 69632)
        disk.write(os.urandom(20))
PYTHON
    nsclone snapshot disk image
    zstd -dc image | cmp - disk
    nsclone restore image copy
    cmp disk copy
    exits 0 nsclone info --extents --json image
    json 'map(select(.kind == "data")) | length == 9000'
}

test_an_index_of_two_levels_is_written_and_checked() {
    { yes || true; } | head -c 1030M >disk
    nsclone snapshot disk image
    nsclone verify image
    equal "$(grep -aoF NSCI image | wc -l)" 3
}

test_the_digest_is_the_documented_one() { # quick
    make_image
    truncate -s +777 disk
    exits 0 nsclone snapshot --json -f disk image
    json ".digest == \"$(
        python3 - <<'PYTHON'
import hashlib
disk = open("disk", "rb").read()
whole = hashlib.sha256(len(disk).to_bytes(8, "little"))
for start in range(0, len(disk), 65536):
    pages = [disk[at:at + 4096].ljust(4096, b"\0") for at in range(start, start + 65536, 4096)]
    used = [i for i in range(16) if pages[i] != bytes(4096)]
    if used:
        mask = sum(1 << i for i in used).to_bytes(2, "little")
        whole.update(start.to_bytes(8, "little") + hashlib.sha256(mask + b"".join(pages[i] for i in used)).digest())
print(whole.hexdigest())
PYTHON
    )\""
}

test_a_vast_sparse_file_costs_nothing() { # quick
    truncate -s 15T disk || skip "the file system holds no file of 15 TiB"
    echo first | put disk 0
    echo far | put disk $((14 << 40))
    exits 0 nsclone snapshot --json --packed disk image
    json '.image_bytes < 65536 and .read_bytes <= 131072'
    nsclone restore --verify image copy
    equal "$(stat -c %s copy)" $((15 << 40))
    cmp -i $((14 << 40)) -n 1M disk copy
    (($(allocated_kib copy) < 200))
}

test_holes_longer_than_a_frame_decode() {
    truncate -s 2050M disk
    echo end >>disk
    nsclone snapshot disk image
    zstd -dc image | cmp - disk
}

test_images_go_through_pipes() { # quick
    make_disk disk
    nsclone snapshot --json disk - 2>report | tee image | nsclone restore --verify - copy
    cmp disk copy
    json ".image_bytes == $(stat -c %s image)" report
    nsclone verify - --against disk <image
    exits 0 nsclone info --json <(cat image)
    json ".digest == $(jq .digest report)"

    mkfifo fifo
    nsclone snapshot disk fifo &
    nsclone verify fifo --against disk
    wait $!
    nsclone snapshot disk /dev/null
}

test_an_ext4_survives_between_block_devices() {
    local io

    make_ext4 disk
    attach disk
    exits 0 nsclone snapshot --json "$loop" image
    json '.map == "full" and .read_bytes == .size_bytes and .data_bytes < .size_bytes / 2'
    for io in block sync; do
        old_data $io 70M
        attach $io
        nsclone restore --io $io image "$loop"
        cmp -n 64M disk "$loop"
        cmp -i 64M:0 "$loop" <(old_data /dev/stdout 6M)
        e2fsck -fn "$loop"
        (($(allocated_kib $io) < 30000))
    done
}

test_a_device_that_cannot_deallocate_gets_zeros() {
    make_image
    mount_at plain -t ramfs ramfs
    old_data plain/target 64M
    attach plain/target
    nsclone restore image "$loop"
    cmp disk "$loop"

    old_data plain/file 64M
    nsclone restore -f image plain/file
    cmp disk plain/file
    nsclone snapshot plain/file plain/image
    nsclone verify plain/image --against disk
}

test_holes_can_be_kept_or_discarded() {
    make_image
    old_data old 64M
    cp old kept
    nsclone restore -f --holes keep --verify image kept
    cmp -i 20M -n 5M old kept
    cmp -i 9M -n 5M disk kept
    cmp -i 30M -n 2M disk kept

    attach old
    nsclone restore --holes discard --verify image "$loop"
    cmp -i 30M -n 2M disk "$loop"
    (($(allocated_kib old) < 20000))
}

test_unsynced_writes_are_in_the_image() {
    fallocate -l 8M disk
    echo fresh | put disk 5000000
    nsclone snapshot disk image
    zstd -dc image | cmp - disk

    attach disk
    exec 7<"$loop"
    echo cached | put "$loop" 7000000
    nsclone snapshot -f "$loop" image
    zstd -dc image | cmp - "$loop"
    exec 7<&-
}

test_without_io_uring_the_result_is_the_same() {
    local denied=(strace -f -o /dev/null -e trace=io_uring_setup -e inject=io_uring_setup:error=EPERM "$NSCLONE")

    make_disk disk
    exits 0 "${denied[@]}" snapshot --json disk image
    json '.io == "sync"'
    "${denied[@]}" restore image copy
    cmp disk copy
    exits 3 "${denied[@]}" snapshot --io block disk other
    says "io_uring is denied"
}

test_map_and_info_agree_with_qemu_img() {
    make_image
    exits 0 nsclone map --json disk
    json "map([.start, .length, .kind == \"data\"]) == $(qemu-img map -f raw --output=json disk | jq -c 'map([.start, .length, .data])')"
    exits 0 nsclone info --extents --json image
    json 'any(. == {start: 31457280, length: 2097152, kind: "zero"}) and (map(.length) | add) == 67108864'
    exits 0 nsclone probe --json disk
    json '.map == "holes" and (.map_reason | length) > 0 and .size_bytes == 67108864'
}

test_verify_finds_the_first_difference() { # quick
    make_image
    cp disk other
    printf X | put other 40000003
    exits 4 nsclone verify image --against other
    says "offset 40000003"
    head -c 60M disk >other
    exits 4 nsclone verify image --against other

    cp disk other
    truncate -s +1M other
    nsclone verify image --against other
    echo more >>other
    exits 4 nsclone verify image --against other
    says "larger"
}

# As in an initramfs. The list of what was written outgrows the 4,096 extents that are always kept in memory.
test_a_restore_needs_no_temporary_directory() { # quick
    scattered disk 4300 8192
    nsclone snapshot disk image
    TMPDIR=$PWD/missing restores_as image disk --holes keep --verify
}
