# shellcheck shell=bash disable=SC2016,SC2154
# Images and folders behind rclone.

is_listening() {
    ss -Hltn "sport = :$port" | grep -q .
}

# An sshd on loopback, which the remote `far` reaches. Sets $far to the remote name of the directory `store`.
sftp_server() {
    need rclone sshd ss
    need_root
    port=$(python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])')
    ssh-keygen -qt ed25519 -N "" -f host-key
    ssh-keygen -qt ed25519 -N "" -f user-key
    mkdir -p /run/sshd store
    in_background /usr/sbin/sshd -D -f /dev/null -h "$PWD/host-key" -p "$port" -o ListenAddress=127.0.0.1 -o PidFile=none \
        -o StrictModes=no -o "AuthorizedKeysFile=$PWD/user-key.pub" -o "Subsystem=sftp internal-sftp" -o "SetEnv=HOME=$PWD"
    sshd=$pid
    printf '[far]\ntype = sftp\nhost = 127.0.0.1\nport = %s\nkey_file = %s\n' "$port" "$PWD/user-key" >rclone.conf
    export RCLONE_CONFIG=$PWD/rclone.conf
    far=rclone:far:$PWD/store
    await is_listening
}

# rclone's own access to this directory, which is quicker to start.
local_store() {
    need rclone
    mkdir store
    export RCLONE_CONFIG=/dev/null
    far=rclone::local:$PWD/store
}

# wrap_rclone SCRIPT   runs before each rclone, and may call it as "$real"
wrap_rclone() {
    real=${real:-$(command -v rclone)}
    mkdir -p bin
    printf '#!/bin/bash\nreal=%q\n%s\nexec "$real" "$@"\n' "$real" "$1" >bin/rclone
    chmod +x bin/rclone
    PATH=$PWD/bin:$PATH
}

# hurried ARGUMENT...   nsclone, to which the store poses as an object store, so that it deletes without waiting
hurried() {
    mkdir -p posing
    printf '#!/bin/bash\n[[ " $* " != *" features "* ]] || exec echo %q\nexec %q "$@"\n' \
        '"BucketBased": true' "$(command -v rclone)" >posing/rclone
    chmod +x posing/rclone
    PATH=$PWD/posing:$PATH nsclone "$@"
}

# downloaded_by ARGUMENT...   the bytes that rclone gives to one run
downloaded_by() {
    : >downloaded
    wrap_rclone "[[ \" \$* \" != *' cat '* ]] || { set -o pipefail; \"\$real\" \"\$@\" | tee -a $PWD/downloaded; exit; }"
    nsclone "$@"
    stat -c %s downloaded
}

test_every_verb_works_over_sftp() {
    sftp_server
    make_disk disk
    nsclone snapshot --verify disk "$far/it's 12:30.zst"
    zstd -dc "store/it's 12:30.zst" | cmp - disk
    exits 3 nsclone snapshot disk "$far/it's 12:30.zst"
    says --force
    change
    nsclone snapshot --parent "$far/it's 12:30.zst" disk "$far/child"
    exits 3 nsclone flatten -f "$far/child" "$far/it's 12:30.zst"
    says "part of the chain"
    nsclone flatten -f "$far/child" "$far/flat"
    equal "$(nsclone info --json "$far/flat" | jq .digest)" "$(nsclone info --json store/child | jq .digest)"
    nsclone verify "$far/child" --against disk

    for serial in 1 2 3; do
        change
        cp disk "point$serial"
        nsclone backup disk "$far/folder"
    done
    hurried prune --merge --force --keep-last 2 "$far/folder"
    equal "$(serials "$far/folder") $(kinds "$far/folder")" "2 3 fi"
    restores_as "$far/folder" disk
    all_restore store/folder
    equal "$(cd store && find . -name '.?*')" ./folder/.health
}

has_upload() {
    [[ -n $(find store -name '.*nsclone-*' -size +100k) ]]
}

has_no_rclone() {
    ! pgrep -f "rclone .* far:$PWD/store" >/dev/null
}

# sshd starts a process for each connection, which starts one for SFTP.
signal_connections() {
    local child

    for child in $(pgrep -P "$sshd"); do
        pkill "-$1" -P "$child" || true
        kill "-$1" "$child" 2>/dev/null || true # it may have ended with its children
    done
}

test_a_cut_upload_is_no_image() {
    sftp_server
    head -c 40M /dev/urandom >disk

    # rclone takes the end of its input for the end of the file, and stores that.
    in_background "$NSCLONE" backup --rate 8M disk "$far/folder"
    await has_upload
    exits 3 nsclone backup disk "$far/folder"
    says "still running"
    kill -9 "$pid"
    await has_no_rclone
    has_upload
    exits 0 nsclone list --json "$far/folder"
    json '. == []'

    in_background "$NSCLONE" snapshot --rate 8M disk "$far/image" 2>err
    await compgen -G "store/.image*"
    signal_connections KILL
    status=0
    wait "$pid" || status=$?
    equal "$status" 1
    says "cannot write $far/image: rclone exited"
    absent store/image

    nsclone backup disk "$far/folder"
    equal "$(cd store/folder && echo .[!.]*)" .health
    restores_as store/folder disk
}

test_a_stalled_server_ends_the_job_in_time() {
    sftp_server
    head -c 40M /dev/urandom >disk
    in_background "$NSCLONE" snapshot --timeout 2 --rate 8M disk "$far/image" 2>err
    await has_upload
    defer kill -CONT "$sshd"
    defer signal_connections KILL
    kill -STOP "$sshd"
    signal_connections STOP
    status=0
    wait "$pid" || status=$?
    equal "$status" 1
    says "no progress in 2 s"
    exits 1 nsclone list --timeout 1 "$far"
    says "no progress in 1 s"
    has_no_rclone
    [[ ! -e store/image ]]
}

test_the_errors_of_rclone_reach_the_user() {
    local_store
    make_image
    exits 1 nsclone backup disk rclone:unknown:folder
    says "didn't find section in config file"
    exits 2 nsclone list rclone:folder
    exits 3 nsclone restore image "$far/target"
    exits 3 nsclone restore "$far/missing" target
    exits 3 nsclone backup --existing disk "$far/missing"
    exits 3 env PATH=/nowhere "$NSCLONE" list "$far"
    says "install it"

    # As S3's errors are printed.
    wrap_rclone 'printf "2026/01/01 00:00:00 %s\n" "NOTICE: hello" $'"'Failed: SignatureDoesNotMatch\n\tstatus code: 403'"' >&2; exit 1'
    exits 1 nsclone list "$far"
    says "status 1: Failed: SignatureDoesNotMatch" 403

    # A store that takes less than it was sent, and says nothing.
    wrap_rclone '[[ " $* " != *" rcat "* ]] || { head -c 100000 | "$real" "$@"; exec cat >/dev/null; }'
    exits 1 nsclone snapshot disk "$far/image"
    says "has 100000 of its"
    empty "$(ls -A store)"
}

test_an_incremental_downloads_almost_nothing_and_needs_no_key() {
    local bytes

    local_store
    make_key key
    head -c 20M /dev/urandom >disk
    set -- backup -q --recipient "$recipient" --state-dir state disk "$far"
    nsclone "$@"
    change_pages disk 5
    bytes=$(downloaded_by "$@" --check-every 0)
    ((bytes < 100000)) || die "downloaded $bytes bytes"
    change_pages disk 5
    bytes=$(downloaded_by "$@" --check-every 4)
    ((bytes > 4 << 20 && bytes < 6 << 20)) || die "downloaded $bytes bytes"

    # This host's copy stands in for a lost health file, and the key for lost digests.
    rm store/.health
    flip store/00000001* $((12 << 20))
    exits 0 nsclone "$@" --check-every 4
    says 00000001 damaged
    rm -r state
    change_pages disk 5
    nsclone "$@" --identity key
    equal "$(kinds store)" fiifi
    restores_as "$far" disk --identity key
}

# A live image has several passes, each of which is read at its own place.
# By default, a chain ends before a remote folder's shares have all had their turn.
test_a_chain_that_ends_is_checked_to_its_end() {
    local victim

    local_store
    head -c 8M /dev/urandom >disk
    for _ in 1 2 3; do
        change_pages disk 5
        nsclone backup disk "$far"
    done
    mv store whole
    for victim in 1:7000000 2:9000; do
        rm -rf store
        cp -a whole store
        flip "store/0000000${victim%:*}"* "${victim#*:}"
        exits 0 nsclone backup -q --full-every 3 disk "$far"
        says "is damaged"
        [[ $(states "$far") == *"damaged broken"*" ok" ]]
    done
}

test_a_long_chain_is_restored_with_few_downloads() {
    local_store
    head -c 70M /dev/urandom >disk
    nsclone backup disk store
    for _ in 1 2; do
        change_pages disk 2000
        nsclone backup --live --on-pause "$(declare -f change_pages); change_pages disk 2000" disk store
    done
    wrap_rclone "echo >>$PWD/runs"
    restores_as "$far" disk
    (($(wc -l <runs) < 25)) || die "rclone ran $(wc -l <runs) times"
    rm runs
    nsclone verify "$far"
    (($(wc -l <runs) < 50)) || die "rclone ran $(wc -l <runs) times for verify"
}

# eight_days   of small changes into `store`, which --keep-weekly then merges into the seventh
eight_days() {
    local day

    head -c "$1" /dev/urandom >disk
    for day in 1 2 3 4 5 6 7 8; do
        change_pages disk 5
        cp disk "point$day"
        TZ=UTC faketime "2024-01-0$day" "$NSCLONE" backup -q disk store
    done
    export TZ=UTC
}

# rclone deletes a file before it moves another to that name, unless the store replaces files by itself.
test_a_backup_survives_a_kill_in_the_middle_of_its_replacement() {
    local_store
    eight_days 1M
    wrap_rclone '[[ " $* " != *" moveto "*-ready\ * ]] || [[ ${!#} == *-ready ]] || { rm "'"$PWD"'"/store/00000007*; kill -9 $(ps -o ppid= $PPID); exit; }'
    exits 137 hurried prune --merge --keep-weekly 2 "$far"
    wrap_rclone :
    [[ ! -e $(echo store/00000007*) ]]
    restores_as "$far" point8
    hurried prune --merge --keep-weekly 2 "$far"
    equal "$(serials store) $(cd store && echo .[!.]*)" "1 7 8 .health"
    all_restore store
}

is_gone() {
    ! kill -0 "$1" 2>/dev/null || grep -qs ') Z' "/proc/$1/stat"
}

# Its deleting could otherwise hit the file that the next run puts there.
test_an_rclone_that_moves_a_file_ends_with_nsclone() {
    local_store
    make_disk disk
    wrap_rclone '[[ " $* " != *" moveto "* ]] || { echo $$ >"'"$PWD"'/mover"; kill -9 $(ps -o ppid= $PPID); exec sleep 100; }'
    exits 137 nsclone snapshot disk "$far/image"
    await is_gone "$(<mover)"
}

# rclone cannot make a server sync its disk.
test_nothing_is_deleted_before_a_server_has_had_time_to_write_back() {
    local_store
    eight_days 1M
    stat -c '%i %n' store/0* >before
    for rules in "--merge --keep-weekly 2" "--merge --force --keep-last 1" "--keep-last 1"; do
        [[ $rules == --merge* ]] || nsclone backup --full-every 1 disk store
        # shellcheck disable=SC2086
        in_background "$NSCLONE" prune $rules "$far" 2>err
        await grep -q "waiting" err
        kill "$pid"
        wait "$pid" || true
        stat -c '%i %n' store/0* | head -n 8 | cmp - before
    done
    exits 0 faketime -f '+0 x60' "$NSCLONE" prune --timeout 1000m --keep-last 2 --merge --force "$far"
    says waiting
    equal "$(serials store)" "8 9"
}

test_a_health_file_that_lags_behind_a_merge_misleads_nobody() {
    local_store
    head -c 256K /dev/urandom >disk
    for _ in {1..10}; do
        head -c 4K /dev/urandom | put disk 12288
        nsclone backup -q --full-every 256 disk store
    done
    cp store/.health lagging
    nsclone prune --merge --keep-last 1 store
    cp lagging store/.health
    equal "$(serials "$far") $(states "$far")" "1 10 ok ok"
}

test_a_backup_of_the_same_number_is_not_taken_for_a_lost_parent() {
    local_store
    forked_copy store
    nsclone verify "$far"
    rm store/00000002-*T0200*
    equal "$(states "$far")" "$(states store)"
    equal "$(states "$far")" "ok ok broken"
}

test_another_passphrase_begins_a_new_chain() {
    local_store
    make_disk disk
    echo first >first
    echo second >second
    nsclone backup --passphrase-file first disk "$far"
    exits 0 nsclone backup --passphrase-file second disk "$far"
    says "making a full backup"
    nsclone backup --passphrase-file second disk "$far"
    equal "$(kinds store)" ffi
    restores_as store/00000003* disk --passphrase-file second
}

test_a_restore_starts_again_if_a_merge_takes_its_files_away() {
    local_store
    eight_days 1M
    wrap_rclone '[[ " $* " != *" --offset=131072 "*00000001* ]] || "'"$NSCLONE"'" prune -q --merge --force --keep-last 1 "'"$PWD"'/store"'
    old_data restored 1M
    exits 0 nsclone restore -f "$far" restored
    says "starts again"
    cmp point8 restored
}

test_a_job_on_another_host_holds_pruning_but_not_the_backup() {
    local_store
    echo data >disk
    set -- --full-every 1 --keep-last 1 disk "$far"
    nsclone backup disk store
    touch "store/.lock-1-2-3-4-$(printf %x "$EPOCHSECONDS")-0"
    exits 0 nsclone backup -q "$@"
    says "nothing is pruned" "another host"
    exits 3 nsclone prune --keep-last 1 "$far"
    touch store/.00000003-20240101T000000Z-0a1b2c3d4e5f-full.zst.nsclone-upload
    exits 3 nsclone prune --keep-last 1 store
    says "another host"
    rm store/.0*-upload
    equal "$(serials store)" "1 2"

    mv store/.lock-* "store/.lock-1-2-3-4-$(printf %x $((EPOCHSECONDS - 90000)))-0"
    hurried prune --keep-last 1 "$far"
    equal "$(serials store) $(cd store && echo .[!.]*)" "2 .health"
}

test_a_large_upload_gets_parts_that_s3_can_count() {
    local_store
    truncate -s 900G disk
    attach disk
    wrap_rclone '[[ " $* " != *" rcat "* ]] || { echo "$RCLONE_S3_CHUNK_SIZE" >"'"$PWD"'/size"; kill $PPID; }'
    exits 143 nsclone snapshot "$loop" "$far/image"
    equal "$(<size)" 103M
}
