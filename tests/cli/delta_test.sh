# shellcheck shell=bash disable=SC2154
# restore --delta.

test_a_rollback_writes_only_the_changed_pages() { # quick
    noise disk 16M
    truncate -s 64M disk
    nsclone snapshot -q disk image
    cp disk target
    exits 0 nsclone restore -f --delta --json image target
    json '.written_bytes == 0'

    head -c 16M disk >target
    change_pages target 40
    truncate -s 64M target
    echo "where the disk has a hole" | put target $((40 * MIB))
    fallocate -p -o 1M -l 8K target
    exits 3 nsclone restore --delta image target
    exits 0 nsclone restore -f --delta --verify --json image target
    json '.written_bytes > 0 and .written_bytes <= 42 * 4096 and .verified'
    cmp disk target

    head -c 5000001 disk >target
    nsclone restore -qf --delta image target
    cmp disk target
    restores_as image disk --delta
    exits 2 nsclone restore --delta --create image /dev/nvme9
}

test_a_device_is_rolled_back_to_each_kind_of_image() {
    local image

    make_disk disk
    truncate -s +1000 disk
    nsclone backup -q disk folder
    change_pages disk 20
    nsclone snapshot -q --live --on-pause 'echo late | dd of=disk bs=1M seek=10 conv=notrunc status=none' disk live
    nsclone backup -q disk folder
    nsclone snapshot -q --packed disk packed
    old_data target 66M
    attach target --sector-size 4096
    nsclone restore -q packed "$loop"
    cp "$loop" expected
    for image in folder live packed; do
        head -c 5000 /dev/urandom | put "$loop" $((10 * MIB - 100))
        exits 0 nsclone restore -f --delta --json "$image" "$loop"
        json '.written_bytes <= 32768'
        cmp expected "$loop"
        [[ $image != folder ]] || continue
        head -c 5000 /dev/urandom | put "$loop" $((10 * MIB - 100))
        piped "$image" nsclone restore -qf --delta --verify - "$loop"
        cmp expected "$loop"
    done
}

# Of a device, by writes, Write Zeroes and discards.
sectors_changed() {
    local fields

    read -ra fields <"/sys/block/${1#/dev/}/stat"
    echo $((fields[6] + fields[13]))
}

test_a_long_hole_is_zeroed_only_where_the_target_has_data() {
    local before

    truncate -s 200M disk target
    echo data | put disk 0
    nsclone snapshot -q disk image
    echo old | put target $((100 * MIB))
    attach target
    before=$(sectors_changed "$loop")
    nsclone restore -qf --delta image "$loop"
    (($(sectors_changed "$loop") - before <= 512))
    cmp disk "$loop"
}

test_records_that_the_target_holds_are_not_expanded() {
    local image

    noise disk 24M
    nsclone snapshot -q disk image
    echo change | put disk $((2 * MIB))
    nsclone snapshot -q --parent image disk child
    zstd -qdc image >first
    flip image $((10 * MIB))

    cp first target
    flip target $((20 * MIB))
    nsclone restore -qf --delta image target
    cmp first target
    flip target $((20 * MIB))
    piped image nsclone restore -qf --delta - target
    cmp first target
    nsclone restore -qf --delta child target
    cmp disk target

    # What is needed is checked as ever.
    for image in image child; do
        head -c 4M /dev/zero | put target $((8 * MIB))
        exits 4 nsclone restore -f --delta "$image" target
        cmp -i 8M:0 -n 4M target /dev/zero
    done
    exits 5 nsclone restore -f --delta --salvage child target
    cmp -i 12M disk target
}

test_an_interrupted_restore_says_how_to_resume() {
    local status=0

    noise disk 32M
    nsclone snapshot -q disk image
    old_data target 32M
    in_background "$NSCLONE" restore -f --rate 20M image target 2>err
    await cmp -s -n 8M disk target
    kill -TERM "$pid"
    wait "$pid" || status=$?
    equal "$status" 143
    says "partly overwritten" "again with --delta --force"
    exits 0 nsclone restore --delta --force --json image target
    json ".written_bytes > 0 and .written_bytes <= 24 * $MIB"
    cmp disk target

    old_data target 32M
    head -c 31M image >short
    piped short exits 4 nsclone restore -f --threads 1 - target
    says "--delta --force resumes"
    piped short exits 4 nsclone restore - new
    [[ $(<err) != *--delta* ]]
}
