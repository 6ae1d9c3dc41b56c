# shellcheck shell=bash disable=SC2154
# The write tracker on loop devices. tests/vm/tracking_test.sh has volumes and arrays.

# shellcheck source=tests/vm/track.sh
source "$ROOT/tests/vm/track.sh"

# vast_loop SIZE   attaches a sparse disk that may be larger than the file system allows a file to be
vast_loop() {
    mount_at memory -t tmpfs tmpfs
    truncate -s "$1" memory/disk
    attach memory/disk
}

test_single_pages_are_tracked_on_a_disk_of_any_size() {
    local size last

    for size in 1M 64T 1000P; do
        mkdir $size
        cd $size || return
        vast_loop $size
        last=$(($(blockdev --getsize64 "$loop") / 1024 - 4))
        track "$loop"
        write_noise "$loop" $last 4
        write_noise "$loop" 60 8
        write_noise "$loop" 9 1
        write_noise "$loop" 8 4
        answers count "16 192"
        answers take "8+4 60+8 $last+4"
        answers count "0 0"
        answers take nothing
        cd ..
    done
}

test_pages_and_whole_leaves_join_into_one_range() {
    truncate -s 1026K disk
    attach disk
    track "$loop"
    write_noise "$loop" 132 4
    write_noise "$loop" 60 200
    write_noise "$loop" 260 4
    write_noise "$loop" 1025 1
    answers count "208 384"
    answers take "60+204 1024+2"
}

test_a_huge_discard_is_tracked_to_the_page() {
    vast_loop 64T
    track "$loop"
    blkdiscard -f -o 12K -l 3T "$loop"
    blkdiscard -fz -o $(((5 << 40) + 4096)) -l 8K "$loop"
    answers take "12+$((3 << 30)) $(((5 << 30) + 4))+8"
}

# discard_apart KIB COUNT FIRST   so much at the start of every 64 MiB, from the FIRST such place on
discard_apart() {
    fio --name=load --filename="$loop" --rw=trim:$(((64 << 20) - ($1 << 10))) --bs="$1k" --offset=$(($3 << 26)) \
        --number_ios="$2" --thread --output=/dev/null
}

# The table has 524,288 slots, and each discard takes 16.
# Among so many requests, a kernel may skip a program. The tracker then rightly says "unknown", and the test starts again.
test_only_a_full_table_makes_the_units_coarse() {
    local few many pages

    need fio
    vast_loop 64T
    for _ in {1..5}; do
        track "$loop"
        discard_apart 964 20000 0
        ask count
        few=$answer
        discard_apart 964 20000 20000
        ask count
        many=$answer
        [[ "$few $many" == *unknown* ]] || break
    done
    equal "$few" "$((20000 * 964)) $((20000 * 1024))"
    pages=${many% *}
    ((pages > 40000 * 964 && pages < 20000 * (964 + 4096)))
    answers sum "$pages 40000"

    discard_apart 4 2 7
    answers take "458752+4 524288+4"
}

# Each page is written once, so no later write makes up for one that is lost.
test_no_write_is_lost_in_a_race_with_the_taking() {
    local passes=0

    need fio
    vast_loop 256M
    truncate -s 256M memory/copy
    track "$loop"
    in_background fio --name=load --filename="$loop" --rw=randwrite --bs=4k --direct=1 --ioengine=io_uring --iodepth=16 \
        --size=128M --numjobs=2 --offset_increment=128M --thread --output=/dev/null
    while [[ -d /proc/$pid ]]; do
        answers "copy memory/copy" some
        passes=$((passes + 1))
    done
    wait "$pid"
    answers "copy memory/copy" some
    ((passes > 5))
    cmp memory/disk memory/copy
}

test_a_write_for_which_the_kernel_skips_the_program_is_not_lost() {
    partitioned disk
    expect_unseen_writes_to_be_noticed "$part"

    answers "skip done" ok
    blkdiscard -f -l 64K "$part"
    answers count unknown
}

# Interrupts make the kernel skip the program for completions all day long, once several disks are busy.
test_a_lasting_tracker_knows_what_a_skipped_completion_has_changed() {
    truncate -s 4M disk
    attach disk
    track "$loop"
    answers "miss done" ok
    answers take unknown

    track "$loop" --lasting
    answers "skip done" ok
    write_noise "$loop" 64 64
    answers "miss done" ok
    answers "skip none" ok
    answers take 64+64
    answers "miss issued" ok
    answers take unknown

    # The kernel's own count would reveal this discard.
    echo 0 >"/sys/block/${loop##*/}/queue/iostats"
    defer eval "echo 1 >/sys/block/${loop##*/}/queue/iostats"
    answers "skip done" ok
    blkdiscard -f -o 1M -l 64K "$loop"
    answers take 1024+64
}
