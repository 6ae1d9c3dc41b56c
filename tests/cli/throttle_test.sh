# shellcheck shell=bash disable=SC2016,SC2154
# Live copies of a workload that outruns them.

# With this rate, a pass over 12 MiB takes longer than the pause on any machine. The pause is long, so that a loaded machine can
# keep it.
outrun=(--live --rate 16M --max-pause 700ms --map fs)

writer() {
    exec_or_run python3 "$ROOT/tests/cli/writer.py" "$@"
}

# start_writer FILE MIB [OPTION...]   sets $writer
start_writer() {
    head -c "$2M" /dev/zero >"$1"
    rm -f written
    replace_shell=1 in_background writer write "$1" "${@:3}" >written
    writer=$pid
    await test -s written
}

# small FILE-SYSTEM [MKFS-OPTION]...   sets $loop, mounted on `mounted`. The disk is in memory, where others' writes cannot slow a
# freeze down.
small() {
    local size=24M

    [[ $1 != xfs ]] || size=300M
    [[ $1 != btrfs ]] || size=64M
    mount_at memory -t tmpfs tmpfs
    truncate -s $size memory/disk
    "mkfs.$1" -q "${@:2}" memory/disk
    attach memory/disk
    mount_at mounted "$loop"
    defer fsfreeze -u "$PWD/mounted"
}

# A freeze fails while the file system is frozen.
expect_thawed() {
    fsfreeze -f "$1"
    fsfreeze -u "$1"
}

# Starts a throttled copy of $loop, and waits until it is throttling. Sets $pid and $watchdog.
start_throttled() {
    rm -f log
    in_background "$NSCLONE" snapshot "${outrun[@]}" --throttle "$loop" image 2>log
    await pgrep -P "$pid" thaw-watchdog >watchdog
    watchdog=$(<watchdog)
}

has_ended() {
    [[ $(ps -o stat= -p "$1" || true) != [^Z]* ]]
}

test_a_buffered_writer_is_throttled_until_the_rest_fits() {
    small ext4
    start_writer mounted/data 12 --think 0.0002

    # Messages go to the file system that keeps being frozen.
    nsclone snapshot "${outrun[@]}" --throttle --json --progress "$loop" image >out 2>mounted/log
    json '.throttled and .throttled_ms > .longest_stop_ms and .longest_stop_ms > 0 and .expected_pause_ms <= 700'
    grep -q "throttling its writes" mounted/log
    grep -Eq '^nsclone: pass 3: [0-9.]+ MiB left, change [0-9.]+ .iB/s, copy [0-9.]+ .iB/s, pause [0-9]+ ms$' mounted/log
    expect_thawed mounted
    nsclone restore image target
    e2fsck -fn target
    mount_at copy -o loop,ro target
    writer check copy/data
}

# The hook needs the file systems for itself, and leaves the writer running.
test_an_xfs_and_a_file_system_inside_it_are_throttled_together() {
    small xfs
    truncate -s 20M mounted/inner
    mkfs.ext4 -q mounted/inner
    mount_at inner -o loop mounted/inner
    defer fsfreeze -u "$PWD/inner"
    start_writer inner/data 12 --direct --lanes 2 --think 0.0005

    exits 0 nsclone snapshot "${outrun[@]}" --throttle --json "$loop" image --on-pause 'fsfreeze -f inner && fsfreeze -u inner'
    json '.throttled'
    expect_thawed inner
    expect_thawed mounted
    nsclone restore image target
    mount_at copy -o loop,nouuid target
    mount_at inner-copy -o loop copy/inner
    writer check inner-copy/data --lanes 2
}

test_a_btrfs_is_throttled() {
    need mkfs.btrfs
    small btrfs --mixed
    start_writer mounted/data 8 --think 0.0002
    exits 0 nsclone snapshot "${outrun[@]}" --throttle --json "$loop" image
    json '.throttled'
    expect_thawed mounted
    end_job "$writer"
    umount mounted
    nsclone restore image target
    btrfs check --check-data-csum target
    mount_at copy -o loop,ro target
    writer check copy/data
}

# strace makes each freeze slow, as a stalling disk would.
test_stops_that_keep_overrunning_fail_the_copy() {
    local copy

    small ext4
    start_writer mounted/data 12
    start_throttled
    copy=$pid
    in_background strace -o trace -p "$watchdog" -e trace=ioctl -e inject=ioctl:delay_exit=400ms
    exits 1 wait "$copy"
    grep -q "which is more than --max-pause" log
    grep -q "cannot keep --max-pause 700ms" log
    absent image
    expect_thawed mounted
}

# strace holds the freeze back until the burst is written. At this level, the burst takes seconds to compress.
test_a_burst_just_before_the_freeze_is_copied_after_a_thaw() {
    small ext4
    head -c 2M /dev/urandom | base64 >mounted/old
    head -c 6M /dev/urandom | base64 >burst
    in_background strace -f --seccomp-bpf -o trace -P "$PWD/mounted" -e trace=ioctl -e inject=ioctl:delay_enter=2s:when=1 \
        "$NSCLONE" snapshot -v --live --level 19 --threads 1 "$loop" image 2>log
    await grep -qs FIFREEZE trace
    cp burst mounted/
    wait "$pid" || die "$(<log)"
    grep -q "too much was left" log || die "$(<log)"
    nsclone restore image target
    e2fsck -fn target
    debugfs -R "cat burst" target | cmp - burst
}

test_a_workload_that_converges_is_not_throttled() {
    small ext4
    start_writer mounted/data 4 --rate 20
    exits 0 nsclone snapshot --live --throttle --max-pause 10s --json "$loop" image
    json '.throttled == false and .throttled_ms == null and .passes >= 2'
}

test_the_error_names_a_pause_that_does() {
    local needed

    small ext4
    start_writer mounted/data 4
    exits 1 nsclone snapshot --live --map fs --rate 12M --max-pause 100ms --json "$loop" image
    needed=$(jq -e .needed_pause_ms out)
    says "--max-pause ${needed}ms" "with --throttle"
    exits 0 nsclone snapshot --live --map fs --rate 12M --max-pause "${needed}ms" --json "$loop" image
    json '.throttled == false'
}

test_the_throttle_ends_with_nsclone() {
    local signal

    small ext4
    start_writer mounted/data 12
    for signal in KILL TERM; do
        start_throttled
        kill -STOP "$pid"
        timeout 30 touch mounted/probe
        kill -$signal "$pid"
        [[ $signal == KILL ]] || kill -CONT "$pid"
        wait "$pid" || true
        await has_ended "$watchdog"
        expect_thawed mounted
    done
    end_job "$writer"
    umount mounted
}

test_a_lazy_unmount_ends_the_throttle() {
    local status=0

    small ext4
    start_writer mounted/data 12
    start_throttled
    umount -l mounted
    wait "$pid" || status=$?
    equal $status 1
    grep -Eq "no file system on it can be frozen|unmounted lazily" log
    absent image

    # A writer that was left frozen could not end, and a frozen file system could not be mounted and written.
    end_job "$writer"
    mount_at mounted "$loop"
    expect_thawed mounted
}

test_a_throttle_that_can_have_no_effect_is_named_at_once() {
    make_disk disk
    exits 0 nsclone snapshot --live --throttle --dry-run --on-pause true disk image
    says "--throttle cannot slow" "not tracked"
    attach disk
    exits 0 nsclone snapshot --live --throttle --dry-run "$loop" image
    says "--throttle cannot slow" "no file system"
}
