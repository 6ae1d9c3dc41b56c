# shellcheck shell=bash disable=SC2154
# --merge, and the verb prune.

serial=0

# points COUNT [OPTION...]   so many backups into `folder`, each after a change, and kept as point1, point2...
points() {
    local left

    [[ -e disk ]] || head -c 2M /dev/urandom >disk
    for ((left = $1; left > 0; left--)); do
        change_pages disk "${pages:-5}"
        cp disk "point$((++serial))"
        nsclone backup -q --full-every 256 "${@:2}" disk folder
    done
}

# days FIRST COUNT OPTION...   the same, with a backup each day
days() {
    local day

    [[ -e disk ]] || head -c 2M /dev/urandom >disk
    for ((day = 0; day < $2; day++)); do
        change_pages disk "${pages:-5}"
        cp disk "point$((++serial))"
        backup_on "$1 $day days 2 hours" --json "${@:3}" >>results
    done
}

test_dropped_backups_are_merged_once_a_tier_and_the_rest_is_not_touched() {
    # The first of January 2024 is a Monday.
    set -- --merge --keep-daily 2 --keep-weekly 3
    days 2024-01-01 13 "$@"
    equal "$(serials folder)" "1 7 8 9 10 11 12 13"
    stat -c '%i %Y %n' folder/00000001* folder/00000007* >before
    days 2024-01-14 3 "$@"
    equal "$(serials folder) $(kinds folder)" "1 7 14 15 16 fiiii"
    stat -c '%i %Y %n' folder/00000001* folder/00000007* | cmp - before
    equal "$(jq -r .merged_count results | xargs)" "0 0 0 0 0 0 0 5 0 0 0 0 0 0 6 0"
    nsclone info --json folder/00000014* >out
    json '.data_bytes <= 7 * 5 * 4096 and .chain_length == 3'
    all_restore folder
    nsclone verify folder
    python3 "$ROOT/tests/format/reader.py" --fingerprints folder/00000016* restored
    cmp disk restored
}

test_the_full_image_is_rewritten_only_when_that_frees_enough() {
    pages=40 points 5 --merge --keep-last 2
    equal "$(serials folder)" "1 2 3 4 5"
    pages=40 points 2 --merge --keep-last 2
    equal "$(serials folder) $(kinds folder)" "6 7 fi"
    zstd -dc folder/00000006*-full.zst | cmp - point6
    all_restore folder
    python3 "$ROOT/tests/format/reader.py" --fingerprints folder/00000007* restored
    cmp disk restored

    # New data replaces nothing, so the full image stays.
    for _ in 1 2 3; do
        head -c 2M /dev/urandom >>disk
        points 1 --merge --keep-last 1
    done
    equal "$(kinds folder | cut -c 1) $(serials folder | cut -d ' ' -f 1)" "f 6"

    # Data that is discarded takes no room in an incremental, but is freed all the same.
    fallocate -p -l 5M disk
    points 1 --merge --keep-last 1
    equal "$(kinds folder)" f
    all_restore folder
}

test_backups_do_not_wait_for_ever_to_be_merged() { # quick
    pages=1 points 20 --merge --keep-last 2
    (($(listed folder | wc -l) <= 10))
    [[ $(kinds folder) =~ ^fi+$ ]]
    all_restore folder
}

test_prune_shows_its_plan_and_merges_everything_with_force() { # quick
    local known

    points 5
    known=$(echo folder/00000004*)
    exits 2 nsclone prune folder
    says --keep-daily
    exits 3 nsclone prune --keep-last 1 missing
    exits 0 nsclone prune --json --keep-last 2 folder
    json '.pruned_count == 0'
    exits 0 nsclone prune --json --merge --keep-last 2 folder
    json '.pruned_count == 0 and .waiting_count == 3'
    exits 0 nsclone prune --merge --force --dry-run --keep-last 2 folder
    equal "$(cut -d ' ' -f 2 out | xargs) $(serials folder)" "keep keep prune prune prune 1 2 3 4 5"

    exits 0 nsclone prune --json --merge --force --keep-last 2 folder
    json '.merged_count == 3 and .freed_bytes > 50000'
    equal "$(serials folder) $(kinds folder)" "4 5 fi"
    all_restore folder
    restores_as "$known" point4
}

test_a_dry_run_foresees_what_a_merge_will_do() { # quick
    points 1
    exits 0 nsclone backup --dry-run --merge --keep-last 1 disk folder
    pages=400 points 2
    exits 0 nsclone backup --json --dry-run --merge --keep-last 1 disk folder
    json '.merged_count == 3'
    equal "$(serials folder)" "1 2 3"

    rm -r folder
    make_key other
    set -- --recipient "$recipient"
    make_key key
    points 2 "$@" --recipient "$recipient"
    exits 3 nsclone prune --dry-run --merge --force --keep-last 1 folder
    says "needs its key"
    exits 3 nsclone prune --dry-run --merge --force --keep-last 1 --identity key folder
    says "other recipients"
    exits 0 nsclone prune --dry-run --merge --force --keep-last 1 --identity key "$@" --recipient "$recipient" folder
}

test_prune_frees_a_full_disk() {
    mount_at small -t tmpfs -o size=8M tmpfs
    head -c 2M /dev/urandom >disk
    for _ in 1 2 3; do nsclone backup --full-every 1 disk small/folder; done
    exits 1 nsclone backup --full-every 1 --keep-last 1 disk small/folder
    exits 1 dd if=/dev/zero of=small/filler bs=4K
    nsclone prune --keep-last 1 small/folder
    nsclone backup --full-every 1 --keep-last 1 disk small/folder
    equal "$(serials small/folder)" 4
}

test_a_merge_that_finds_no_room_loses_nothing_and_is_made_later() {
    mount_at folder -t tmpfs -o size=6M tmpfs
    pages=100 points 5
    exits 1 dd if=/dev/zero of=folder/filler bs=4K
    exits 1 nsclone prune --merge --keep-last 1 folder
    says "no room for a new full image" "No space left" "This merge needs about"
    equal "$(serials folder)" "1 2 3 4 5"
    absent folder/nsclone-

    # This is room for the incrementals, and merging them makes more.
    truncate -s -1300K folder/filler
    exits 0 nsclone prune --merge --keep-last 1 folder
    equal "$(serials folder)" "1 5"
    all_restore folder
    rm folder/filler
    nsclone prune --merge --keep-last 1 folder
    equal "$(serials folder)" 5
    all_restore folder
}

test_a_merged_image_is_durable_before_anything_is_removed() {
    points 4
    strace -fo trace -e trace=unlinkat,rename,renameat2,fsync "$NSCLONE" prune --merge --force --keep-last 1 folder
    equal "$(grep -v health trace | grep -oE 'rename|fsync|unlinkat.*"0000000.' | sed 's/unl.*"0*//' | xargs)" \
        "fsync rename fsync 4 fsync 3 fsync 2 fsync 1 fsync"
}

# Each of the calls that change the folder is the last in turn.
test_a_kill_at_any_step_of_a_merge_loses_no_kept_backup() {
    local call when status rules

    make_key key
    head -c 256K /dev/urandom >disk
    pages=1 points 10 --recipient "$recipient"
    mv folder whole
    for rules in "--force --keep-last 2:9 10" "--keep-last 1:1 10"; do
        for call in fsync unlinkat; do
            for ((when = 1, status = 1; status != 0; when += when < 8 ? 1 : 5)); do
                rm -rf folder
                cp -a whole folder
                # shellcheck disable=SC2086
                set -- prune -q --merge --identity key ${rules%:*} folder
                status=0
                strace -o trace -e "inject=$call:signal=KILL:when=$when" "$NSCLONE" "$@" || status=$?
                [[ $(states folder) =~ ^(locked ?)+$ ]]
                nsclone verify -q --identity key folder
                nsclone "$@"
                equal "$(serials folder)" "${rules#*:}"
                all_restore folder --identity key
                absent folder/nsclone-
            done
            ((when > 4))
        done
    done
}

# cut_power [-f]   to the ext4 on `mounted`, which forgets all that was not synced. With -f, its journal is written
# first, so that new names survive without their data.
cut_power() {
    xfs_io -x -c "shutdown $*" mounted
    umount mounted
    mount -o "$ext4_options" "$loop" mounted
}

# The power fails before each sync of a backup that merges, and at last after its end.
test_a_power_cut_at_any_step_of_a_backup_and_its_merge_loses_no_kept_backup() {
    local ext4_options=data=writeback,noauto_da_alloc journal when status

    need xfs_io
    truncate -s 32M store
    mkfs.ext4 -q store
    attach store
    mount_at mounted -o "$ext4_options" "$loop"
    mkdir -p mounted/now/folder
    ln -s mounted/now/folder folder
    make_key key
    set -- --recipient "$recipient" --state-dir mounted/now/state
    head -c 200K /dev/urandom >disk
    pages=40 points 3 "$@"
    mv mounted/now before
    change_pages disk 40
    cp disk point4

    set -- backup -q "$@" --merge --keep-last 2 disk folder
    for journal in "" -f; do
        for ((when = 1, status = 1; status != 0; when++)); do
            rm -rf mounted/now
            cp -a before mounted/now
            sync -f mounted
            status=0
            strace -o trace -e "inject=fsync:signal=KILL:when=$when" "$NSCLONE" "$@" --identity key || status=$?
            cut_power $journal
            [[ $(serials folder) =~ (1\ 2\ 3|3\ 4)$ ]]
            ((status != 0)) || equal "$(serials folder) $(kinds folder)" "3 4 fi"
            all_restore folder --identity key

            # The next run has no key, so it depends on whatever is left of the health file and the digests.
            nsclone "$@"
            restores_as folder disk --identity key
            nsclone verify -q --identity key folder
            absent folder/nsclone-
        done
        ((when > 6))
    done
}

test_a_restore_goes_on_while_its_chain_is_merged() {
    head -c 30M /dev/urandom >disk
    points 4
    in_background "$NSCLONE" restore --rate 20M folder/00000003* restored
    await compgen -G ".restored*"
    nsclone prune --merge --force --keep-last 1 folder
    wait "$pid"
    cmp point3 restored
}

# The restore is held after it has opened its image, and before it opens the parent.
test_a_restore_that_starts_during_a_merge_opens_the_chain_again() {
    local parent

    points 4
    parent=$(echo folder/00000003*)
    in_background strace -o trace -P "$parent" -e trace=openat -e inject=openat:delay_enter=1500ms:when=1 \
        "$NSCLONE" restore folder/00000004* restored
    await grep -qs 00000003 trace
    nsclone prune --merge --force --keep-last 1 folder
    wait "$pid"
    grep -q ENOENT trace
    cmp point4 restored
}

# Each reader is held after it has listed the folder, and has opened some of the images.
test_a_folder_that_is_merged_while_it_is_looked_at_is_looked_at_again() {
    local restore

    points 4
    set -- -P folder/00000004* -e trace=openat -e inject=openat:delay_enter=1500ms:when=1
    in_background strace -o trace1 "$@" "$NSCLONE" restore folder restored
    restore=$pid
    in_background strace -o trace2 "$@" "$NSCLONE" list --json folder >out
    await grep -qs 00000004 trace1
    await grep -qs 00000004 trace2
    nsclone prune --merge --force --keep-last 1 folder
    wait "$restore"
    wait "$pid"
    grep -q ENOENT trace1
    cmp point4 restored
    json 'map(.state) == ["ok"]'
}

test_damage_is_not_merged_into_a_good_backup() {
    local victim position

    points 4
    mv folder whole
    for victim in 1 2; do
        rm -rf folder
        cp -a whole folder
        # A later image may replace one page, and the merge then does without it.
        for position in 7000 11500 16000 20500; do flip folder/0000000$victim* $position; done
        exits 4 nsclone prune --merge --force --keep-last 1 folder
        equal "$(serials folder)" "1 2 3 4"
        [[ $(states folder) == *"damaged broken"* ]]
    done
}

test_good_backups_are_not_merged_away_for_the_sake_of_damaged_ones() { # quick
    points 6 --check-every 0
    flip folder/00000005* 15000
    exits 4 nsclone prune --merge --force --keep-last 3 folder
    says "nothing is pruned"
    equal "$(states folder)" "ok ok ok ok damaged broken"
}

# Such a copy has a merged point both as the incremental that it was and as a full image.
test_a_copy_that_never_deletes_holds_every_backup() { # quick
    for _ in {1..8}; do
        pages=100 points 1 --merge --keep-last 2
        cp -a folder/. copy
    done
    [[ $(kinds copy) == *fi*fi* ]]
    all_restore copy
    nsclone verify copy
    python3 "$ROOT/tests/format/reader.py" "$(newest copy)" second
    cmp disk second

    # Without the later full images, the chain is longer than its newest image says.
    mv copy/00000001* .
    rm copy/*-full.zst
    mv 00000001* copy
    restores_as copy disk
}

# This is what a merge through rclone leaves if it is cut between deleting a file and moving its replacement.
test_a_replacement_that_waits_for_its_name_counts_in_a_local_folder_too() { # quick
    local name

    points 3
    name=$(cd folder && echo 00000002*)
    mv "folder/$name" "folder/.$name.nsclone-ready"
    equal "$(states folder)" "ok ok ok"
    restores_as folder point3
    nsclone prune --keep-last 9 folder
    absent folder/nsclone-
    all_restore folder
}

# Another host may merge the same folder through rclone, by other rules.
test_a_merge_is_given_up_if_its_parent_has_gone_meanwhile() {
    points 10
    in_background strace -o trace -e trace=lchown -e inject=lchown:delay_enter=1500ms \
        "$NSCLONE" prune --merge --keep-last 1 folder 2>err
    await grep -qs lchown trace
    mv folder/00000001* .
    status=0
    wait "$pid" || status=$?
    equal "$status" 1
    says "has changed meanwhile"
    equal "$(serials folder)" "2 3 4 5 6 7 8 9 10"
}

test_a_chain_that_merging_cannot_keep_short_ends_aloud() {
    echo data >disk
    nsclone backup --merge disk folder
    nsclone backup --merge disk folder
    exits 0 nsclone backup -q --merge --full-every 2 disk folder
    says "has 2 images" "making a full backup"
}

test_an_image_that_rests_on_a_dropped_backup_keeps_it() { # quick
    points 2
    nsclone snapshot --parent folder/00000002* disk folder/before-upgrade.nsc
    points 3
    nsclone prune --merge --force --keep-last 1 folder
    equal "$(cd folder && echo 0* | grep -o '\b0000000.' | xargs)" "00000001 00000002 00000005"
    restores_as folder/before-upgrade.nsc point2
    restores_as folder point5
}

test_a_host_without_the_key_makes_incrementals_and_another_merges_them() {
    local other

    make_key other
    other=$recipient
    make_key key
    set -- --recipient "$recipient" --recipient "$other"
    pages=100 points 4 "$@" --merge --keep-last 2
    equal "$(kinds folder)" fiii
    change_pages disk 3
    cp disk "point$((++serial))"
    exits 0 nsclone backup --json "$@" --merge --keep-last 2 disk folder
    json '.data_bytes == 3 * 4096 and .waiting_count == 3 and (.warnings[0] | test("prune --merge where the key is"))'
    exits 3 nsclone prune --merge --keep-last 2 folder

    exits 3 nsclone prune --state-dir elsewhere --merge --identity key --keep-last 2 folder
    says "other recipients"
    nsclone prune --state-dir elsewhere --merge --identity key "$@" --keep-last 1 folder
    points 2 "$@"
    nsclone prune --state-dir elsewhere --merge --identity key "$@" --keep-last 1 --keep-yearly 2 folder
    points 1 "$@"
    equal "$(kinds folder) $(states folder)" "fiii locked locked locked locked"
    all_restore folder --identity other
    age -d -i key folder/*full* | zstd -dc | cmp - point5
}

# A keyless host has only the health file to tell it which image a merged one rests on.
test_a_host_without_the_key_goes_on_from_a_merged_incremental() {
    make_key key
    pages=1 points 10 --recipient "$recipient"
    nsclone prune --merge --identity key --keep-last 1 folder
    equal "$(serials folder)" "1 10"
    points 1 --recipient "$recipient" --keep-last 1
    equal "$(serials folder) $(kinds folder)" "1 10 11 fii"

    rm folder/.health
    points 1 --recipient "$recipient" --keep-last 1
    equal "$(serials folder) $(kinds folder)" "1 10 11 12 fiif"
    all_restore folder --identity key
}

# The health file knows an image by its name and size. Here, merging would change neither.
test_a_host_without_the_key_tells_a_merged_image_from_the_one_that_it_replaces() {
    make_key key
    head -c 256K /dev/urandom >disk
    for _ in {1..10}; do
        head -c 4K /dev/urandom | put disk 12288
        nsclone backup -q --recipient "$recipient" --full-every 256 disk folder
    done
    exits 137 strace -o trace -e inject=rename:signal=KILL:when=2 "$NSCLONE" prune --merge --keep-last 1 --identity key folder
    nsclone backup --recipient "$recipient" --full-every 256 --keep-last 1 disk folder
    restores_as folder/00000011* disk --identity key
    nsclone prune --merge --keep-last 2 --identity key folder
    equal "$(serials folder)" "1 10 11"
    nsclone verify --identity key folder
}

# A wrong key in a crontab would otherwise be noticed only when the backups of the right one have been pruned.
test_another_recipient_is_said_even_in_a_quiet_run() { # quick
    make_key key
    points 1 --recipient "$recipient"
    make_key other
    points 1 --recipient "$recipient" 2>err
    says "other recipients"
}

test_stale_or_damaged_digests_are_never_built_on() {
    local digests

    make_key key
    set -- --recipient "$recipient" --state-dir state
    points 1 "$@"
    digests=$(echo state/*/digests)
    equal "$(stat -c %a "$digests")" 600
    cp "$digests" stale
    points 1 "$@"
    cp stale "$digests"
    points 1 "$@" 2>err
    says "making a full backup"
    flip "$digests" 4000
    points 1 "$@"
    truncate -s -5 "$digests"
    points 2 "$@"
    equal "$(kinds folder)" fifffi
    all_restore folder --identity key

    # Nor does a state directory that cannot be written fail a backup.
    exits 0 nsclone backup --recipient "$recipient" --state-dir disk/below disk folder
    says "will be a full one"
}

test_a_host_without_the_key_finds_rot_within_its_runs() {
    make_key key
    points 2 --recipient "$recipient"
    flip folder/00000001* 1500000
    points 3 --recipient "$recipient" --check-every 0
    [[ $(states folder) != *damaged* ]]
    points 4 --recipient "$recipient" --check-every 4
    [[ $(states folder) == "damaged broken"*" locked" ]]
    restores_as folder disk --identity key
}
