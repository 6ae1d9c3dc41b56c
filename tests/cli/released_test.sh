# shellcheck shell=bash disable=SC2016,SC2154
# This program against release 1.0.0, in both directions.

# Sets $released.
build_released() {
    local commit=c04d057

    need git cmake
    git -c safe.directory="$ROOT" -C "$ROOT" cat-file -e $commit || skip "the git history lacks $commit; run git fetch --unshallow"
    released=$("$ROOT/tests/format/build-release" $commit)
}

test_the_release_reads_what_needs_nothing_new_and_refuses_the_rest() {
    local image

    build_released
    make_disk disk
    nsclone snapshot disk plain
    nsclone snapshot --packed disk packed
    nsclone snapshot --level none disk none
    nsclone snapshot --level fast --packed disk fast
    nsclone backup --full-every 1 disk alone
    nsclone backup disk chain
    nsclone snapshot --parent plain disk child
    nsclone snapshot --live --on-pause true disk live
    nsclone flatten child flat

    for image in plain packed none fast flat alone/*; do
        rm -f restored
        "$released" restore "$image" restored
        cmp disk restored
    done
    for image in child live chain/*; do
        exits 3 "$released" restore "$image" refused
        says "needs a newer nsclone"
        absent refused
    done
    zstd -dc chain/* | cmp - disk
}

test_free_space_that_the_release_has_stored_is_compared() {
    build_released
    noise disk $(((4 << 20) + 5000))
    mkswap -q disk 3000 2>/dev/null
    "$released" snapshot -q --map fs disk image
    nsclone verify image --against disk
    nsclone verify - --against disk < <(cat image)
    flip disk $((1 << 20))
    exits 4 nsclone verify image --against disk
    exits 4 nsclone verify - --against disk < <(cat image)
    flip disk $((1 << 20))
    flip disk $(((4 << 20) + 4999))
    exits 4 nsclone verify - --against disk < <(cat image)
}

test_a_chain_of_the_release_goes_on_page_by_page() {
    local point=0 image program

    build_released
    head -c 9M /dev/urandom >disk
    for program in "$released" "$released" "$NSCLONE" "$NSCLONE"; do
        change_pages disk 20
        "$program" backup --json disk folder >out
        cp disk "point$((point++))"
        [[ $program == "$released" ]] || json '.kind == "incremental" and .data_bytes <= 20 * 4096'
    done
    equal "$(states folder)" "ok ok ok ok"
    nsclone verify folder

    # After a downgrade, the release starts a chain of its own, and this program continues that one too.
    for program in "$released" "$NSCLONE"; do
        change_pages disk 20
        "$program" backup disk folder
        cp disk "point$((point++))"
    done
    equal "$(kinds folder)" fiiifi
    point=0
    for image in folder/*; do
        restores_as "$image" "point$((point++))"
    done
}

# An incremental of the release names its parent's very file, so that parent is not rewritten.
test_a_chain_of_the_release_is_merged_as_far_as_its_images_allow() {
    local serial

    build_released
    head -c 3M /dev/urandom >disk
    for serial in 1 2 3 4; do
        change_pages disk 9
        "$released" backup disk folder
        cp disk "point$serial"
    done
    nsclone prune --merge --force --keep-last 2 folder
    equal "$(serials folder)" "1 2 3 4"
    change_pages disk 9
    nsclone backup disk folder
    cp disk point5
    nsclone prune --merge --force --keep-last 2 folder
    equal "$(serials folder) $(kinds folder)" "4 5 fi"
    all_restore folder
}

# migrate_between SENDER RECEIVER ARGUMENT...
migrate_between() {
    "$1" migrate --json --rsh "sh -c 'exec \"\$@\"'" --remote-nsclone "$2" "${@:3}" >out
}

test_migrations_work_to_and_from_the_release() {
    local pair ends

    build_released
    for pair in "$NSCLONE|$released" "$released|$NSCLONE"; do
        IFS='|' read -ra ends <<<"$pair"
        rm -f disk target
        make_disk disk
        migrate_between "${ends[@]}" disk host:target
        cmp disk target

        echo change | put disk $((9 << 20))
        migrate_between "${ends[@]}" --delta -f disk host:target
        json '.data_bytes == 65536'
        cmp disk target

        migrate_between "${ends[@]}" --live -f disk host:target --on-pause 'echo more | dd of=disk bs=1M seek=10 conv=notrunc'
        cmp disk target
    done
}

test_a_released_receiver_cannot_fit_and_is_left_alone() {
    build_released
    make_partitioned disk gpt
    old_data target 35M
    cp target before
    exits 3 migrate_via 'shift; exec '"$released"' "$@"' -f --fit disk host:target
    says "older than 1.6"
    cmp before target
}
