# shellcheck shell=bash disable=SC2016,SC2154
# Copies of a source in use.

is_thawed() {
    timeout 5 touch mounted/probe
}

# A file system that a hook has frozen stays frozen, which allows an exact comparison.
test_a_busy_file_system_is_copied_exactly() {
    local seed type target

    for seed in 1 2 3 4 5 6 7 8; do
        type=$([[ $seed -le 4 ]] && echo ext4 || echo xfs)
        target=$([[ $((seed % 4)) -le 1 ]] && echo target || echo host:target)
        busy "$type" $seed
        defer fsfreeze -u "$PWD/mounted"
        rm -f target
        exits 0 migrate_via '"$@"' --live --json --max-pause 2s --rate 600M "$loop" "$target" --on-pause 'fsfreeze -f mounted' \
            --on-resume 'cmp disk target && touch same; fsfreeze -u mounted'
        json '.tracker == "ebpf" and .passes >= 2'
        rm same
        stop_being_busy
        expect_sound "$type" target
    done
}

test_a_live_image_is_like_any_other() {
    local type

    for type in ext4 xfs; do
        busy $type 9
        exits 3 nsclone snapshot "$loop" image
        says --live
        exits 0 nsclone snapshot --live --max-pause 2s -f --verify "$loop" image
        says "only on the source"
        nsclone snapshot --live --max-pause 2s -f --parent image "$loop" child
        is_thawed
        stop_being_busy

        nsclone verify child
        nsclone flatten -f child flat
        zstd -qdf flat -o raw
        restores_as child raw --verify
        expect_sound $type raw

        nsclone restore -f image merged
        old_data piped 320M
        nsclone restore -f --verify - piped < <(cat image)
        nsclone verify - < <(cat image)
        cmp merged piped
        expect_sound $type piped
        rm image
    done
}

test_a_write_at_the_worst_moments_is_not_lost() {
    make_disk disk
    attach disk
    "${NSCLONE%/*}/tests/unit/racer" "$loop" image
    restores_as image disk
}

test_an_idle_device_is_read_once() {
    make_disk disk
    attach disk
    exits 0 nsclone migrate --live --json "$loop" target
    json '.passes == 2 and .read_bytes == .size_bytes'
    cmp disk target
}

test_discards_and_zeroing_count_as_changes() {
    head -c 32M /dev/urandom >disk
    partitioned disk
    exits 0 nsclone snapshot --live --json "$part" image --on-pause "blkdiscard -f -o 2M -l 5M $loop &&
        blkdiscard -fz -o 8M -l 4608 $loop && echo cached | dd of=$part bs=1M seek=15 conv=notrunc status=none"
    json '.tracker == "ebpf" and .read_bytes < 82000000'
    nsclone verify image --against "$part"
}

test_without_tracking_passes_compare_and_need_a_pause() {
    make_disk disk
    exits 3 nsclone snapshot --live disk image
    says --on-pause
    exits 0 nsclone snapshot --live --json disk image --on-pause 'echo new | dd of=disk bs=1M seek=40 conv=notrunc; fallocate -p -o 9M -l 1M disk'
    json '.tracker == "compare" and .passes == 2 and (.warnings[0] | contains("as long as one read"))'
    restores_as image disk
    exits 1 nsclone snapshot --live disk grown --on-pause 'echo more >>disk'

    busy ext4 10
    exits 0 migrate_via '"$@"' --live --json disk host:target
    json '.tracker == "compare"'
    stop_being_busy
    expect_sound ext4 target
}

test_hooks_hear_the_result() { # quick
    make_disk disk
    nsclone migrate --live disk target --on-pause 'echo "$NSCLONE_TARGET" >paused' --on-resume 'cmp disk target; echo $?$NSCLONE_RESULT >result'
    equal "$(<paused) $(<result)" "target 0ok"
    exits 1 nsclone snapshot --live disk image --on-pause 'exit 7' --on-resume 'echo $NSCLONE_RESULT >result'
    says "status 7"
    equal "$(<result)" failed
    absent image
    nsclone snapshot --live disk - --on-pause 'echo chatter' | nsclone verify -
    exits 2 nsclone snapshot disk image --on-pause true
}

differs() {
    ! cmp -s "$1" "$2"
}

test_a_source_that_will_not_hold_still_is_a_failure() {
    head -c 16M /dev/urandom >disk
    cp disk before
    attach disk
    in_background fio --name=load --filename="$loop" --rw=randwrite --direct=1 --time_based --runtime=100 --thread --output=/dev/null
    await differs before disk
    exits 1 nsclone snapshot --live --rate 40M "$loop" image
    says "changes at" "copied at" --max-pause "--throttle cannot do that" "Besides, process $pid (fio)"
    exits 0 nsclone snapshot --live --dry-run "$loop" image
    says "process $pid (fio) has $loop open for writing"
    exits 1 nsclone snapshot --live --max-pause 1h "$loop" image
    says --on-pause
    absent image
}

is_frozen() {
    pgrep -P "$pid" thaw-watchdog >/dev/null
}

# The hook makes the last pass long.
test_the_source_is_thawed_whatever_happens() {
    local signal slow=(--live --level 19 --threads 1 --on-pause 'head -c 5M /dev/urandom | base64 >mounted/big')

    truncate -s 80M disk
    mkfs.ext4 -q -J size=4 disk
    attach --sizelimit 80M disk
    mount_at mounted "$loop"
    defer fsfreeze -u "$PWD/mounted"

    for signal in KILL TERM; do
        in_background "$NSCLONE" snapshot "${slow[@]}" disk "image-$signal"
        await is_frozen
        kill -$signal "$pid"
        wait "$pid" || true
        is_thawed
        [[ ! -e image-$signal ]]
        rm mounted/big
        fstrim mounted
    done
    exits 1 nsclone snapshot "${slow[@]}" --freeze-limit 200ms disk image
    says --freeze-limit
    is_thawed

    exits 3 nsclone snapshot --live "$loop" mounted/image
    exits 3 nsclone migrate --live "$loop" mounted/target
    TMPDIR=$PWD/mounted exits 3 nsclone snapshot --live "$loop" image
    says TMPDIR
}

test_a_receiver_that_dies_in_the_pause_leaves_the_source_thawed() {
    local status=0

    truncate -s 80M disk target
    mkfs.ext4 -q -J size=4 disk
    attach disk
    mount_at mounted "$loop"
    defer fsfreeze -u "$PWD/mounted"
    replace_shell=1 in_background migrate_via 'echo $$ >receiver; exec "$@"' -f --live "$loop" host:target \
        --on-pause 'head -c 60M /dev/urandom >mounted/big; kill -STOP "$(cat receiver)"' --on-resume 'echo $NSCLONE_RESULT >result'
    await is_frozen
    kill -9 "$(<receiver)"
    wait "$pid" || status=$?
    equal "$status $(<result)" "1 failed"
    is_thawed

    umount mounted
    migrate_via '"$@"' -f --delta "$loop" host:target
    cmp disk target
}

test_mounts_that_are_out_of_sight_are_frozen_too() {
    make_ext4 disk
    attach disk
    mount_at mounted "$loop"
    in_background unshare -m --propagation private sleep 100
    await bash -c "[[ \$(</proc/$pid/comm) == sleep ]]"
    nsclone migrate --live "$loop" elsewhere --on-pause 'echo last >mounted/file; umount mounted'
    equal "$(debugfs -R "cat file" elsewhere 2>/dev/null)" last
    end_job "$pid" || true

    mount_at mounted "$loop"
    truncate -s 8M mounted/inner
    mkfs.ext4 -q mounted/inner
    mount_at inner -o loop mounted/inner
    nsclone migrate --live "$loop" nested --on-pause 'echo last >inner/file'
    debugfs -R "dump inner dumped" nested 2>/dev/null
    equal "$(debugfs -R "cat file" dumped 2>/dev/null)" last
    exits 3 nsclone snapshot --live "$loop" inner/image
    exits 3 migrate_via '"$@"' --live "$loop" host:mounted/target
    umount inner

    exec 7<mounted/file
    exits 1 nsclone migrate --live "$loop" lazily --on-pause 'umount -l mounted'
    says lazily --force
    exits 3 nsclone migrate --live --dry-run "$loop" lazily
    says lazily --force
    exec 7<&-
}

test_a_write_past_an_idle_loop_device_is_found() {
    make_disk disk
    attach disk
    nsclone migrate --live "$loop" target --on-pause 'echo behind | dd of=disk bs=1M seek=50 conv=notrunc'
    cmp disk target
}

test_an_interrupted_hook_ends_before_the_other_runs() {
    make_disk disk
    in_background "$NSCLONE" snapshot --live disk image --on-pause 'sh -c "touch began; sleep 1; touch late"; :' --on-resume 'touch resumed'
    await test -e began
    end_job "$pid" || true
    sleep 1.2
    [[ -e resumed && ! -e late ]]
}

test_a_pause_limit_that_comparing_cannot_keep_is_refused() {
    truncate -s 4T vast
    attach vast
    attach vast
    exits 3 nsclone snapshot --live --on-pause 'touch paused' --max-pause 200ms --rate 10M "$loop" image
    says "--max-pause 200ms cannot be kept"
    exits 3 nsclone snapshot --live --on-pause true --max-pause 10s --dry-run "$loop" image
    absent paused
}

# At this rate, what the hook writes would take an hour.
test_the_rate_is_lifted_while_a_workload_waits() {
    local target

    for target in target host:target; do
        rm -f disk target
        truncate -s 40M disk
        exits 0 migrate_via 'timeout 100 "$@"' --live --verify --rate 10K --max-pause 1m disk "$target" \
            --on-pause 'head -c 40M /dev/urandom | dd of=disk conv=notrunc status=none'
        cmp disk target
    done
}

test_the_summary_gives_the_time_from_pause_to_resume() { # quick
    make_disk disk
    exits 0 nsclone migrate --live --verify --json disk target --on-pause true --on-resume true
    json '.pause_ms == .resumed_after_ms and .pause_ms > .frozen_ms'
}

test_a_long_round_trip_is_not_taken_for_a_slow_link() {
    local relay=$ROOT/tests/cli/delay.py

    make_ext4 disk
    attach disk
    mount_at mounted "$loop"
    in_background bash -c 'while :; do echo line >>mounted/log; sync mounted/log; sleep 0.1; done'
    migrate_via "python3 $relay 1 | \"\$@\" | python3 $relay 1" --live --max-pause 1s "$loop" host:target
    e2fsck -fn target
}

test_a_live_copy_of_the_disk_with_var_tmp_finds_another_place() {
    make_ext4 disk
    attach disk
    cp "$NSCLONE" .
    exits 0 env -u TMPDIR unshare -m sh -ec 'mount "$0" /tmp; mount --bind /tmp /var/tmp
        ./nsclone snapshot -v --live "$0" - --on-pause "echo last >/tmp/file" >image' "$loop"
    says "temporary files go to /dev/shm"
    nsclone restore image copy
    equal "$(debugfs -R "cat file" copy 2>/dev/null)" last
}

test_advice_counts_the_source_once() {
    head -c 64M /dev/urandom >disk
    mkfs.ext4 -qF -E nodiscard disk
    attach disk
    attach disk
    exits 0 nsclone snapshot --json --live --on-pause true "$loop" image
    json '.passes == 2 and (.advice | capture("about (?<size>[0-9]+)").size | tonumber < 64)'
}

test_a_freeze_of_another_program_that_ends_in_the_pause_is_a_failure() {
    local status=0

    truncate -s 80M disk
    mkfs.ext4 -q -J size=4 disk
    attach disk
    mount_at mounted "$loop"
    defer fsfreeze -u "$PWD/mounted"
    in_background "$NSCLONE" snapshot --live --level 19 --threads 1 "$loop" image \
        --on-pause 'head -c 5M /dev/urandom | base64 >mounted/big; fsfreeze -f mounted' 2>err
    await is_frozen
    sleep 0.3
    fsfreeze -u mounted
    wait "$pid" || status=$?
    equal "$status" 1
    says "another program thawed"
    is_thawed
}

test_a_writer_that_no_counter_would_show_fails_an_untracked_copy() {
    make_ext4 disk
    attach disk
    attach disk
    mount_at mounted "$loop"
    defer sh -c "echo 1 >/sys/block/${loop#/dev/}/queue/iostats"
    echo 0 >"/sys/block/${loop#/dev/}/queue/iostats"
    in_background sleep 100 3<>"$loop"
    exits 1 nsclone snapshot --live "$loop" image
    says "open for writing"
}
