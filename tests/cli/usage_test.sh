# shellcheck shell=bash
# The command line and what it prints.

test_mistakes_exit_2_and_name_the_word() { # quick
    local line

    make_image
    while read -r line; do
        # shellcheck disable=SC2086  # split into words
        exits 2 nsclone ${line#* }
        says "${line%% *}"
        # shellcheck disable=SC2086
        exits 2 nsclone ${line#* } --json
        json '.error | length > 0'
    done <<'LINES'
snapshit snapshit disk new
IMAGE snapshot disk
extra snapshot disk new extra
--bogus snapshot --bogus disk new
--pack snapshot --pack disk new
20 snapshot --level 20 disk new
-1 snapshot --threads -1 disk new
10X snapshot --rate 10X disk new
best snapshot --map best disk new
--holes snapshot --holes keep disk new
--packed snapshot --packed=no disk new
pipe restore image -
LINES
    exits 2 nsclone
    exits 2 nsclone snapshot --verify disk -
    exits 2 nsclone snapshot "" new
    absent new
}

test_what_is_missing_or_unsupported_exits_3_with_json() { # quick
    make_disk disk
    exits 3 nsclone snapshot --json nothing image
    json '.error | contains("nothing")'
    exits 3 nsclone restore nothing copy
    exits 3 nsclone snapshot . image
    exits 3 nsclone snapshot disk nowhere/image
    exits 3 nsclone snapshot --map lba-status disk image
    exits 3 nsclone snapshot --io passthrough disk image
    exits 3 nsclone map --json /dev/zero
    json 'has("error")'
    absent image
}

test_a_run_from_cron_prints_one_line_or_none() { # quick
    make_disk disk
    exits 0 nsclone snapshot disk image
    equal "$(wc -l <err)" 1
    says "map holes"
    [[ ! -s out ]]
    exits 0 nsclone restore image copy --quiet
    [[ ! -s out && ! -s err ]]
    nsclone snapshot disk closed <&- >&- 2>&-
    nsclone verify closed --against disk
}

test_a_terminal_gets_a_bar_and_a_picture_but_no_image() {
    make_disk disk
    # The bar moves with each batch of 4 MiB, and two batches may end at the same moment.
    old_data dense 32M
    exits 0 on_terminal "" snapshot --rate 16M dense image
    grep -qE 'reading \[#+\.*\] +[0-9]+% of .*/s, 0:00:0[0-9] left' out
    exits 0 on_terminal "" map disk
    grep -qE '8.0 MiB +\.+#+' out
    exits 2 on_terminal "" snapshot disk -
}

test_the_bar_fits_a_narrow_window() {
    make_disk disk
    script -qec "stty cols 30; '$NSCLONE' snapshot --rate 10M disk image" /dev/null </dev/null >out
    tr '\r' '\n' <out | sed -n 's/\x1b\[K//; /^reading/p' >bars
    [[ -s bars ]]
    (($(wc -L <bars) < 30))
}

has_workers() {
    grep -qx nsclone-work "/proc/$1"/task/*/comm
}

test_the_affinity_sets_the_threads_and_sigusr1_shows_progress() {
    make_disk disk
    in_background taskset -c "$(taskset -cp $$ | grep -oE '[0-9]+$')" "$NSCLONE" snapshot --rate 4M disk image 2>err
    # shellcheck disable=SC2154
    await has_workers "$pid"
    sleep 0.2
    equal "$(cat "/proc/$pid"/task/*/comm | grep -cx nsclone-work)" 1
    kill -USR1 "$pid"
    wait "$pid"
    says "nsclone: reading "
}

test_hostile_names_stay_text() { # quick
    local name=$'-a"b\\\n\e[2J\xff'

    make_disk "./$name"
    exits 0 nsclone snapshot --json -- "$name" image
    python3 -c 'import json; assert json.load(open("out", encoding="utf-8"))["source"].startswith("-a\"b\\\n")'
    exits 0 nsclone info image
    grep -qF '\x0a\x1b[2J\xff' out
    exits 4 nsclone verify -- "$name"
    empty "$(tr -d ' -~' <err)"
}

test_the_quickstart_works() {
    BUILD=${NSCLONE%/*} "$ROOT/examples/quickstart.sh" >out
    grep -q identical out
}

test_the_emulated_example_works() { # long
    BUILD=${NSCLONE%/*} "$ROOT/examples/emulated.sh" >out
    grep -q "counted 0 reads" out
    grep -q identical out
}
