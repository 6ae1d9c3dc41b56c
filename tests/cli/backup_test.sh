# shellcheck shell=bash disable=SC2154
# Incrementals, and folders of backups.

test_an_incremental_holds_every_kind_of_change_and_nothing_else() { # quick
    make_image
    exits 0 nsclone snapshot --json --parent image disk same
    json '.data_bytes == 0 and .image_bytes < 4096'

    echo new | put disk $((50 << 20))
    fallocate -p -o 9M -l 1M disk
    head -c 1M /dev/zero | put disk $((11 << 20))
    head -c 1M /dev/zero | put disk $((40 << 20))
    echo grown | put disk $((70 << 20))
    nsclone snapshot --verify --parent same disk child
    (($(stat -c %s child) < 10000))

    old_data target 71M
    nsclone restore -f --holes keep child target
    cmp -n 1M -i 40M target /dev/zero
    restores_as child disk
    nsclone snapshot disk full
    equal "$(nsclone info --extents child)" "$(nsclone info --extents full)"
    equal "$(nsclone info --json child | jq .digest)" "$(nsclone info --json full | jq .digest)"
    nsclone flatten child - | zstd -dc | cmp - disk
    exits 1 zstd -t child

    truncate -s 9500001 disk
    nsclone snapshot --parent child disk shrunk
    restores_as shrunk disk
}

test_a_chain_is_merged_so_that_each_block_is_written_once() { # quick
    local step

    head -c 8M /dev/urandom >disk
    nsclone snapshot disk 0
    for step in 1 2 3; do
        head -c 3M /dev/urandom | put disk $((step << 20))
        nsclone snapshot --parent $((step - 1)) disk $step
    done
    exits 0 nsclone restore --json 3 target
    json '.written_bytes == 8388608 and .chain_length == 4'
    cmp disk target
}

test_parents_are_found_beside_the_image_and_checked() { # quick
    make_image
    change
    nsclone snapshot --parent image disk child
    mkdir moved
    mv child moved/
    exits 3 nsclone restore moved/child target
    says image missing
    exits 3 nsclone info moved/child
    exits 3 nsclone restore - target < <(cat moved/child)
    restores_as moved/child disk --parent image

    nsclone snapshot disk moved/image
    exits 4 nsclone restore moved/child target
    says "not the parent"
    absent target
    mv image moved/
    restores_as moved/child disk

    exits 3 nsclone restore -f moved/child moved/image
    exits 3 nsclone snapshot -f --parent moved/child disk moved/image
    exits 3 nsclone flatten -f moved/child moved/image
    flip moved/image 200000
    exits 4 nsclone verify moved/child
    exits 4 nsclone restore moved/child target
    says moved/image
}

test_backups_form_bounded_chains_in_order() {
    local step

    make_disk disk
    for step in 1 2 3 4 5; do
        change
        cp disk "state$step"
        faketime "2024-03-$((20 - step)) 12:00" "$NSCLONE" backup -q --full-every 3 disk folder
    done
    equal "$(kinds folder)" fiifi
    equal "$(listed folder)" "$(printf '%s\n' folder/*)"
    step=0
    for image in $(listed folder); do
        restores_as "$image" "state$((++step))"
    done
    mv folder moved
    nsclone verify moved
    nsclone list moved | grep -c incremental | grep -qx 3
}

test_retention_keeps_what_the_rules_and_the_chains_need() {
    local day

    echo data >disk
    for day in 01-15 02-10 02-28 03-02 03-03 03-10 03-11 "03-12 01:00" "03-12 02:00"; do
        TZ=UTC faketime "2024-$day" "$NSCLONE" backup -q --full-every 1 disk folder
    done
    echo mine >folder/notes
    cp folder/00000001* folder/saved.zst
    set -- env TZ=UTC faketime "2024-03-13" "$NSCLONE" backup --full-every 1 --keep-daily 2 --keep-weekly 3 --keep-monthly 2 disk folder

    exits 0 "$@" --dry-run
    equal "$(grep -c '^would prune' out) $(listed folder | wc -l)" "5 10"
    grep -q '20240228.*monthly' out
    "$@"
    equal "$(listed folder | grep -o -- '-2024....T..' | xargs)" "-20240228T00 -20240303T00 -20240310T00 -20240312T02 -20240313T00"
    cat folder/notes folder/saved.zst >/dev/null

    for day in 1 2 3 4; do
        nsclone backup --full-every 3 --keep-last 2 disk chains
    done
    equal "$(kinds chains)" fiif
    strace -fo trace -e trace=unlinkat,renameat2,fsync "$NSCLONE" backup --keep-last 2 disk chains
    equal "$(grep -oE 'renameat2|fsync|unlinkat.*"0000000.' trace | sed 's/unl.*"0*//' | xargs)" "fsync renameat2 fsync 3 fsync 2 fsync 1 fsync"
}

test_a_folder_belongs_to_one_source_and_one_run() {
    make_disk disk
    cp disk other
    attach disk
    nsclone backup "$loop" folder
    mv disk renamed
    attach renamed
    nsclone backup "$loop" folder
    exits 3 nsclone backup -f other folder
    says "another source"

    in_background "$NSCLONE" backup --rate 1M "$loop" folder
    await compgen -G "folder/.*nsclone*"
    exits 3 nsclone backup "$loop" folder
    says "still running"
    kill -9 "$pid"
    wait "$pid" || true
    touch folder/.other.nsclone-abcdef
    nsclone backup "$loop" folder
    equal "$(kinds folder) $(echo folder/.*nsclone*)" "fii folder/.other.nsclone-abcdef"
}

test_a_damaged_backup_leads_to_a_full_one_and_displaces_nothing() { # quick
    local position

    make_disk disk
    for position in 100 3000; do
        rm -rf folder
        nsclone backup disk folder
        head -c 100K /dev/urandom | put disk 0
        nsclone backup disk folder
        flip folder/00000002* $position
        exits 4 nsclone verify folder
        says 00000002
        exits 0 nsclone backup --keep-last 2 disk folder
        says damaged "full backup"
        equal "$(kinds folder)" fif
        restores_as folder/00000003* disk
    done
}

test_a_backup_that_is_taken_away_fails_and_prunes_nothing() { # quick
    # shellcheck disable=SC2016
    local taken_away=(--live --on-pause true --on-resume 'mv "$NSCLONE_TARGET" away')

    head -c 1M /dev/urandom >disk
    exits 1 nsclone backup "${taken_away[@]}" disk folder
    nsclone backup --full-every 1 disk folder
    nsclone backup --full-every 1 disk folder
    exits 1 nsclone backup "${taken_away[@]}" --full-every 1 --keep-last 1 disk folder
    says "was gone once it was written"
    equal "$(nsclone list --json folder | jq length)" 2
}

test_metrics_are_written_on_failure_too() {
    local name=$'a"b\\\nc\xff' success

    echo data >"$name"
    nsclone backup --metrics metrics --keep-last 1 "$name" folder
    equal "$(metric success) $(metric image_bytes) $(stat -c %a metrics)" "1 $(stat -c %s folder/*) 644"
    grep -qF 'source="a\"b\\\nc%FF"' metrics
    success=$(metric last_success_timestamp_seconds)

    rm "$name"
    exits 3 faketime tomorrow "$NSCLONE" backup --metrics metrics --keep-last 1 "$name" folder
    equal "$(metric success) $(metric exit_code) $(metric last_success_timestamp_seconds) $(kinds folder)" "0 3 $success f"
}

test_the_example_for_small_media() {
    make_disk disk
    export PATH=${NSCLONE%/*}:$PATH
    "$ROOT/examples/split.sh" put disk piece. 200K
    "$ROOT/examples/split.sh" get piece. joined
    cmp disk joined
    rm piece.00001
    exits 4 "$ROOT/examples/split.sh" get piece. broken
}

test_metrics_replace_no_other_file() { # quick
    make_disk disk
    exits 1 nsclone backup --metrics disk disk folder
    restores_as folder/00000001* disk
    echo secret >key
    exits 1 nsclone backup --metrics key disk folder
    equal "$(<key)" secret
}

test_the_next_backup_heeds_the_damage_that_verify_has_found() { # quick
    make_disk disk
    for _ in 1 2 3; do nsclone backup disk folder; done
    flip folder/00000001* 100000
    : >folder/other.zst
    exits 4 nsclone verify folder
    says "other.zst is left out"
    exits 0 nsclone backup disk folder
    says "making a full backup"
    restores_as folder/00000004* disk
}

test_a_missing_link_does_not_cost_the_rest_of_its_chain() { # quick
    make_disk disk
    for _ in 1 2 3 4; do nsclone backup disk folder; done
    mv folder/00000003* .
    nsclone backup --keep-last 1 disk folder
    mv 00000003* folder
    nsclone verify folder
    equal "$(kinds folder)" fiiif
}

test_a_dry_run_with_a_file_system_map_shows_the_plan() {
    make_ext4 disk
    nsclone backup disk folder
    exits 0 nsclone backup disk folder --map fs --dry-run --full-every 1 --keep-last 1
    equal "$(cut -d ' ' -f 2 out | xargs)" "keep prune"
}
