# shellcheck shell=bash
# Runs tests that are written as shell functions, on the host or in the guest, and gives them their assertions.
# NSCLONE is the program. Each result is a line in $RESULTS. ONLY, a pattern, chooses tests by name.

skip_status=77

nsclone() {
    "$NSCLONE" "$@"
}

die() {
    echo "$*" >&2
    exit 1
}

skip() {
    echo "cannot run: $*" >&2
    exit "$skip_status"
}

# Runs a command when the test ends, however it does; the last one first.
defer() {
    deferred="$(printf '%q ' "$@") || true; $deferred"
}

# exits STATUS COMMAND...   leaves its output in the files out and err
exits() {
    local wanted=$1 status=0
    shift

    "$@" >out 2>err || status=$?
    ((status == wanted)) || die "$*: exit $status, not $wanted: $(<err)"
}

# says TEXT...   on stderr, of the last `exits`
says() {
    local text

    for text; do
        [[ $(<err) == *"$text"* ]] || die "'$text' is not in: $(<err)"
    done
}

# json FILTER [FILE]   must be true of exactly one value
json() {
    jq -es "length == 1 and (.[0] | $1)" "${2:-out}" >/dev/null || die "not true: $1, of: $(head -c 2000 "${2:-out}")"
}

# The shell drops the status of a $(...) in an argument, so a command that failed in one leaves a trace.
expect_no_hidden_failure() {
    [[ ! -s ${hidden_failures:-} ]] || die "a command in \$(...) failed: $(<"$hidden_failures")"
}

equal() {
    expect_no_hidden_failure
    [[ -n $1$2 ]] || die "nothing is compared with nothing"
    [[ $1 == "$2" ]] || die "'$1' is not '$2'"
}

empty() {
    expect_no_hidden_failure
    [[ -z $1 ]] || die "'$1' is not empty"
}

# The trap for a command that fails. A background job may end in any way.
note_failure() {
    echo "$1" >&2
    [[ -n ${is_background:-} ]] || echo "$1" >>"$hidden_failures"
}

record_result() {
    local name=$1 status=$2 log=$3 verdict=FAILED

    ((status != 0)) || verdict=passed
    ((status != skip_status)) || verdict=SKIPPED
    echo "$verdict $name" | tee -a "$RESULTS"
    ((status == 0)) || tail -n 40 "$log" | sed 's/^/    /'
}

run_test() {
    local name=$1 began=$SECONDS directory status

    directory=$(mktemp -d)
    (
        set -Eeuo pipefail
        deferred=
        hidden_failures=$directory.failures
        trap 'cd /; eval "$deferred"' EXIT
        trap 'note_failure "${BASH_SOURCE[0]##*/}:$LINENO: failed: $BASH_COMMAND"' ERR
        cd "$directory"
        "$name"
    ) </dev/null >"$directory.log" 2>&1
    status=$?
    record_result "${name#test_}${RESULT_SUFFIX:-} ($((SECONDS - began)) s)" "$status" "$directory.log"
    rm -rf --one-file-system "$directory" "$directory.log" "$directory.failures"
}

# run_tests FILE...   runs their test_ functions, in the order in which they are written
run_tests() {
    local file line

    for file; do
        # shellcheck source=/dev/null
        source "$file"
        while read -r line; do
            if [[ $line =~ ^(test_[a-z0-9_]+)\(\) && ${BASH_REMATCH[1]} == *${ONLY:-}* ]]; then
                run_test "${BASH_REMATCH[1]}"
            fi
        done <"$file"
    done
}
