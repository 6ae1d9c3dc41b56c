# shellcheck shell=bash disable=SC2154
# Which backups are kept, which one is restored, and whose they are.

# dated TIME...   a backup at each, whose disk holds that time
dated() {
    local time

    for time; do
        echo "$time" >disk
        backup_on "$time" --full-every "${chain:-14}"
    done
}

# restores_from TEXT [OPTION...]
restores_from() {
    rm -f restored
    exits 0 nsclone restore folder restored "${@:2}"
    equal "$(<restored)" "$1"
}

test_a_folder_restores_as_its_newest_backup_or_as_of_a_time() {
    dated "2026-03-01 23:30" "2026-03-02 12:00:03" "2026-03-02 23:30" "2026-03-03 08:00"
    export TZ=UTC
    restores_from "2026-03-03 08:00"
    says "chose the backup of 2026-03-03T08:00" 00000004
    restores_from "2026-03-02 23:30" --at 2026-03-02
    restores_from "2026-03-02 12:00:03" --at "2026-03-02 12:00"
    restores_from "2026-03-01 23:30" --at "2026-03-02 12:00:00"
    restores_from "2026-03-02 12:00:03" --at "$(nsclone list --json folder | jq -r '.[1].created')"
    restores_from "2026-03-01 23:30" --at 2026-03-02T12:30:00+01:00
    TZ=CET-1 restores_from "2026-03-02 12:00:03" --at 2026-03-02 --json
    json '.folder == "folder" and (.image | test("00000002")) and (.created | test("^2026-03-02T12:00"))'

    exits 3 nsclone restore folder refused --at 2026-02-28
    says "its oldest is from 2026-03-01"
    exits 2 nsclone restore folder refused --at 02/03/2026
    says "year first"
    exits 2 nsclone restore folder/00000001* refused --at 2026-03-02
    mkdir plain
    nsclone snapshot disk plain/image
    exits 3 nsclone restore plain refused
    absent refused
}

test_a_backup_that_cannot_be_restored_is_passed_over_aloud() {
    chain=2 dated 2026-03-01 2026-03-02 2026-03-03 2026-03-04
    truncate -s -1 folder/00000003*
    restores_from 2026-03-02 --quiet
    says "00000003" damaged 00000004 broken
    rm folder/00000001*
    exits 4 nsclone restore folder refused
    says --salvage

    # A missing key is no reason to restore an older disk.
    make_key key
    dated 2026-03-05
    echo secret >disk
    nsclone backup --recipient "$recipient" disk folder
    exits 3 nsclone restore folder refused
    restores_from secret --identity key
}

test_a_restore_that_meets_damage_goes_back_to_an_earlier_backup() { # quick
    head -c 1M /dev/urandom >disk
    nsclone backup disk folder
    cp disk earlier
    head -c 1M /dev/urandom >disk
    nsclone backup disk folder
    flip folder/00000002* 500000
    old_data restored 1M
    exits 0 nsclone restore -q --json -f folder restored
    says "00000002" "is passed over"
    json '(.image | test("00000001")) and (has("parent") | not)'
    cmp earlier restored
    equal "$(states folder)" "ok damaged"

    flip folder/00000001* 500000
    exits 4 nsclone restore -f folder restored
    equal "$(states folder)" "damaged damaged"
}

# The holes of the earlier backup would keep what the first attempt has written there.
test_a_restore_that_keeps_holes_does_not_go_back_once_it_has_written() {
    truncate -s 40M disk
    nsclone backup disk folder
    head -c 40M /dev/urandom | put disk 0
    nsclone backup disk folder
    flip folder/00000002* $((39 << 20))
    truncate -s 40M restored
    exits 4 nsclone restore -f --holes keep folder restored
    says "must not be used"
    equal "$(states folder)" "ok damaged"
}

test_hours_years_and_a_duration_are_kept() {
    chain=1 dated 2023-06-01 2024-02-01 2024-12-30 "2025-03-01 10:00" "2025-03-02 09:10" "2025-03-02 09:50" \
        "2025-03-02 10:10" "2025-03-02 10:20"
    kept_by() {
        TZ=UTC nsclone prune --json --dry-run "$@" folder | jq -r '[.kept[].path[14:15]] | reverse | add'
    }
    equal "$(kept_by --keep-hourly 3)" 468
    equal "$(kept_by --keep-yearly 2)" 38
    equal "$(kept_by --keep-within 1h)" 678
    equal "$(kept_by --keep-within '1 day 1 hour')" 45678
    equal "$(kept_by --keep-within 3m --keep-yearly 9)" 1345678
    exits 2 nsclone prune --keep-within 7 folder
    says 7d

    backup_on "2025-03-02 11:00" --full-every 1 --keep-hourly 2 --keep-yearly 2
    equal "$(serials folder)" "3 8 9"
    backup_on 2020-01-01 --full-every 1
    exits 3 nsclone prune --keep-within 1d folder
    says clock
    equal "$(serials folder)" "3 8 9 10"
}

test_a_wrong_year_does_not_prune_all_that_was_within_the_duration() {
    chain=1 dated 2026-03-01 2026-03-02 2026-03-03
    exits 0 backup_on 2027-03-04 --full-every 1 --keep-within 30d
    says "the clock may be wrong"
    equal "$(serials folder)" "1 2 3 4"

    # A holiday is no such leap.
    rm folder/00000004*
    backup_on 2026-03-24 --full-every 1 --keep-within 2d
    equal "$(serials folder)" 4
}

test_a_folder_with_two_histories_restores_its_latest_backup_and_is_not_pruned() {
    forked_copy copy
    exits 0 nsclone restore -q copy restored
    says "two backups with the number 2"
    equal "$(<restored)" 4
    exits 3 nsclone prune --keep-last 1 copy
    says "two backups with the number 2" "nothing is pruned"
    equal "$(serials copy)" "1 2 2 3"
}

# As when root has made one backup in a user's folder.
test_a_backup_that_the_user_may_not_read_is_not_taken_for_damaged() {
    need_root
    dated 2026-03-01 2026-03-02
    chown nobody folder/00000002*
    set -- setpriv --bounding-set -dac_override,-dac_read_search "$NSCLONE"
    exits 0 "$@" list --json folder
    json 'map(.state) == ["ok", "locked"]'
    exits 3 "$@" restore folder restored
    says "Permission denied"
    exits 0 "$@" backup -q --keep-last 2 disk folder
    says "Permission denied"
    [[ $(<err) != *"cannot be restored"* ]]
    equal "$(kinds folder) $(states folder)" "fif ok ok ok"
}

test_a_lack_of_memory_does_not_make_a_restore_take_an_older_backup() {
    dated 2026-03-01 2026-03-02
    exits 3 strace -o trace -P folder/00000002* -e inject=openat:error=ENOMEM:when=1 "$NSCLONE" restore folder restored
    says "Cannot allocate memory"
    absent restored
}

test_a_new_disk_adopts_the_backups_of_the_one_that_it_replaces() { # quick
    head -c 1M /dev/urandom >old
    for _ in 1 2; do nsclone backup old folder; done
    nsclone restore folder new
    exits 3 nsclone backup new folder
    says "another source" --adopt
    exits 0 nsclone backup --adopt --dry-run new folder
    exits 3 nsclone backup new folder

    exits 0 nsclone backup -q --json --adopt new folder
    says adopts
    json '.kind == "incremental" and .data_bytes == 0'
    exits 3 nsclone backup old folder
    nsclone backup --full-every 1 --keep-last 1 new folder
    equal "$(serials folder)" 4
    restores_as folder new
}
