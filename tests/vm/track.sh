# shellcheck shell=bash
# Works the write tracker through track.c, on the host or in the guest. One device is tracked at a time.

track_program=${NSCLONE%/*}/tests/vm/track

# track DEVICE [--unshared|--lasting]
track() {
    untrack
    mkfifo requests answers
    "$track_program" "$@" <requests >answers &
    track_pid=$!
    exec {track_requests}>requests {track_answers}<answers
    rm requests answers
    defer untrack
    read -ru "$track_answers" answer
    equal "$answer" tracking
}

untrack() {
    [[ -n ${track_pid:-} ]] || return 0
    kill "$track_pid"
    wait "$track_pid" || true
    exec {track_requests}>&- {track_answers}<&-
    track_pid=
}

# ask REQUEST   sets $answer
ask() {
    echo "$1" >&"$track_requests"
    read -rt 60 -u "$track_answers" answer || die "no answer to '$1'"
}

# answers REQUEST PATTERN
answers() {
    ask "$1"
    # shellcheck disable=SC2053  # it is a pattern
    [[ $answer == $2 ]] || die "line ${BASH_LINENO[0]}: $1 gives '$answer', not '$2'"
}

# is_not_tracked DEVICE TEXT
is_not_tracked() {
    answer=$("$track_program" "$1" </dev/null)
    [[ $answer == "refused: "*"$2"* ]] || die "$1: '$answer' is no refusal with '$2'"
}

# write_noise DEVICE START-KIB KIB   as one write
write_noise() {
    dd if=/dev/urandom of="$1" bs="$3K" count=1 seek="$2K" iflag=fullblock oflag=direct,seek_bytes conv=notrunc status=none
}

# expect_unseen_writes_to_be_noticed DEVICE   of at least 4 MiB
expect_unseen_writes_to_be_noticed() {
    local leaf

    track "$1"
    answers "skip done" ok
    for leaf in {0..39}; do
        write_noise "$1" $((leaf * 64)) 64
    done
    answers count "2560 2560"
    answers take "0+2560"
    answers count "0 0"

    answers "skip all" ok
    write_noise "$1" 8 4
    answers "skip none" ok
    answers count unknown
    answers take unknown
    write_noise "$1" 16 4
    answers take "16+4"
    answers count "0 0"
}
