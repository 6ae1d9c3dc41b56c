# shellcheck shell=bash disable=SC2016,SC2154
# A changed page costs a page, and the leaf that results is still checked.

# one_page FILE NUMBER   as a command for a hook
one_page() {
    echo "head -c 4K /dev/urandom | dd of=$1 bs=4K seek=$2 conv=notrunc status=none"
}

test_an_incremental_stores_only_the_changed_pages() { # quick
    local parent

    head -c 16M /dev/urandom >disk
    nsclone snapshot disk version1
    nsclone backup disk folder
    cp folder/* version2
    (($(stat -c %s version2) - $(stat -c %s version1) <= (16 << 20) * 3 / 1000))
    change_pages disk 40
    for parent in version1 version2; do
        exits 0 nsclone snapshot --json -f --verify --parent $parent disk child
        json '.data_bytes == 40 * 4096 and .image_bytes < 1.1 * .data_bytes'
        equal "$(jq -r .digest out)" "$(nsclone snapshot --json -f disk whole | jq -r .digest)"
        restores_as child disk
    done
}

test_a_parent_with_fingerprints_is_not_read_and_one_without_is_checked() { # quick
    head -c 1M /dev/urandom >disk
    nsclone backup disk folder
    nsclone flatten folder/* flat
    cp folder/* full
    flip full 500000
    flip flat 500000
    sh -c "$(one_page disk 120)"
    nsclone snapshot --parent full disk child
    exits 4 nsclone verify child
    says "full is damaged"
    exits 4 nsclone snapshot --parent flat disk other
    says "flat is damaged"
    absent other
}

test_a_backup_that_meets_damage_in_its_parent_is_followed_by_a_full_one() {
    head -c 40M /dev/urandom >disk
    nsclone backup --full-every 1 disk folder
    flip folder/* $((38 << 20))
    dd if=/dev/urandom of=disk bs=64K seek=600 count=16 conv=notrunc status=none
    exits 4 nsclone backup disk folder
    equal "$(states folder)" damaged
    nsclone backup disk folder
    equal "$(kinds folder)" ff
    restores_as "$(newest folder)" disk
}

test_a_backup_that_meets_a_bad_sector_in_its_parent_is_followed_by_a_full_one() {
    head -c 40M /dev/urandom >disk
    nsclone backup --full-every 1 disk folder
    local failing=(env "LD_PRELOAD=${NSCLONE%/*}/tests/cli/bad_sector.so" "BAD_FILE=$(newest folder)" BAD_BYTE=$((38 << 20)) "$NSCLONE")

    dd if=/dev/urandom of=disk bs=64K seek=600 count=16 conv=notrunc status=none
    exits 1 "${failing[@]}" backup disk folder
    says "Input/output error"
    exits 0 "${failing[@]}" backup disk folder
    equal "$(kinds folder)" ff
    restores_as "$(newest folder)" disk
}

test_delta_and_live_passes_send_only_the_changed_pages() { # quick
    local target

    for target in target host:target; do
        head -c 16M /dev/urandom >disk
        cp disk target
        change_pages disk 40
        exits 0 migrate_via '"$@"' --json --delta -f disk $target
        json '.written_bytes == 40 * 4096 and (.sent_bytes // 0) < 1.1 * .written_bytes and (.received_bytes // 0) < 0.002 * .size_bytes'
        cmp disk target

        exits 0 migrate_via '"$@"' --json --live -f disk $target --on-pause "$(one_page disk 35)"
        json '.written_bytes == .size_bytes + 4096'
        cmp disk target
    done
}

test_a_tracked_pass_sends_only_the_changed_pages() {
    head -c 16M /dev/urandom >disk
    attach disk
    exits 0 nsclone snapshot --json --live "$loop" image --on-pause "$(one_page "$loop" 35); $(one_page "$loop" 4095)"
    json '.tracker == "ebpf" and .data_bytes == .size_bytes + 8192 and .read_bytes == .size_bytes + 131072'
    restores_as image disk
    nsclone restore - piped < <(cat image)
    cmp disk piped
}

# The first pass leaves free space out, and the last reads it beside a write. Only one page was written, but the leaf must add up.
test_a_page_that_differs_without_a_write_is_sent_too() {
    head -c 64M /dev/urandom >disk
    mkswap -q disk 2>/dev/null
    attach disk
    exits 0 nsclone snapshot --json --live --map fs "$loop" image --on-pause "$(one_page "$loop" 16003)"
    json '.tracker == "ebpf" and .data_bytes < .size_bytes / 2'
    nsclone restore image restored
    cmp -i $((16000 * 4096)) -n 65536 disk restored
}

test_a_target_that_lost_the_rest_of_a_patched_leaf_fails_the_migration() { # quick
    local target

    for target in target host:target; do
        head -c 1M /dev/urandom | tee target >disk
        exits 4 migrate_via '"$@"' --live -f disk $target --on-pause "$(one_page disk 35); $(one_page target 36)"
        says "does not come to the source's digest"
    done
}

test_patches_leave_the_holes_of_a_target_alone_if_asked_to() { # quick
    head -c 16K /dev/urandom >disk
    truncate -s 1M disk
    old_data target 1M
    exits 0 nsclone migrate --json --live --holes keep --verify -f disk target --on-pause "$(one_page disk 1)"
    json '.written_bytes == 5 * 4096'
    cmp -n 16384 disk target
    equal "$(tail -c +16385 target | tr -d o | wc -c)" 0
}

# The parent is given the fingerprint that the page is about to have, as if the two pages collided.
test_a_collision_of_fingerprints_cannot_restore_wrong_data() { # quick
    head -c 64K /dev/urandom >disk
    nsclone backup disk folder
    sh -c "$(one_page disk 0)"
    nsclone snapshot --parent folder/* disk honest
    forge folder/* NSCR $((32 + 8 + 32 + 4 + 2)) 8 "$(last_fingerprint honest)"
    mv forged folder/*
    sh -c "$(one_page disk 1)"
    exits 0 nsclone backup --json disk folder
    json '.data_bytes == 4096'

    exits 4 nsclone restore "$(newest folder)" restored
    absent restored
    exits 4 nsclone verify "$(newest folder)"
    exits 4 nsclone verify folder
    equal "$(states folder)" "ok damaged"
}

# last_fingerprint IMAGE   of its first table
last_fingerprint() {
    python3 - "$1" <<'PYTHON'
import sys
image = open(sys.argv[1], "rb").read()
at = image.index(b"NSCR") - 8
end = at + 8 + int.from_bytes(image[at + 4:at + 8], "little") - 32
print(int.from_bytes(image[end - 8:end], "little"))
PYTHON
}

test_each_chain_has_a_key_of_its_own() { # quick
    head -c 64K /dev/urandom >disk
    nsclone backup disk one
    nsclone backup disk other
    [[ $(last_fingerprint one/*) != "$(last_fingerprint other/*)" ]]
}

test_a_parent_can_be_replaced_by_its_flattened_self() { # quick
    local day

    head -c 2M /dev/urandom >disk
    nsclone snapshot disk day0
    for day in 1 2 3; do
        change_pages disk 30
        nsclone snapshot --parent day$((day - 1)) disk day$day
        [[ $day != 2 ]] || nsclone snapshot disk same-disk-later
    done
    nsclone flatten day2 flat
    rm day0 day1
    mv flat day2
    restores_as day3 disk
    equal "$(nsclone info --json day3 | jq .chain_length)" 2

    change_pages disk 30
    exits 0 nsclone snapshot --json --parent day3 disk day4
    json '.data_bytes == 30 * 4096'
    restores_as day4 disk
    exits 4 nsclone verify --parent same-disk-later day3
    says "is not the parent"
}

# A pipe would be waited for, and a salvage would copy an endless device into TMPDIR.
test_a_parent_that_is_no_file_is_refused_before_it_is_read() { # quick
    local make

    head -c 1M /dev/urandom >disk
    nsclone snapshot disk parent
    change_pages disk 30
    nsclone snapshot --parent parent disk child
    mv parent moved
    for make in mkfifo 'ln -s /dev/zero'; do
        $make parent
        exits 3 timeout 10 "$NSCLONE" verify child
        says "parent is not a file" "it is the parent of child"
        exits 3 timeout 10 "$NSCLONE" verify --parent parent child
        says "parent is not a file"
        exits 3 timeout 10 prlimit --fsize=16000000 "$NSCLONE" restore --salvage child restored
        says "parent is not a file"
        rm parent
    done
    nsclone restore --salvage --parent <(cat moved) child restored
    cmp disk restored
}

# Otherwise the workload would be stopped while the receiver still reads.
test_the_receiver_has_read_a_pass_back_before_the_pause_begins() {
    need strace
    head -c 16M /dev/urandom >disk
    cp disk target
    change_pages disk 200
    attach disk
    migrate_via 'exec strace -fqy -o trace -e pread64,pwrite64 -e inject=pread64:delay_enter=20000 -P "$PWD/target" "$@"' \
        --live --delta --max-pause 5s --io sync -f "$loop" host:target --on-pause 'grep -c pread64 trace >reads'
    cmp disk target
    equal "$(grep -c pread64 trace)" "$(<reads)"
}
