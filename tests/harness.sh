# shellcheck shell=bash
# Runs a test that is written as a shell function, on the host or in the guest, and gives it its assertions.
# NSCLONE is the program under test.

skip_status=77

nsclone() {
    "$NSCLONE" "$@"
}

# jq 1.6 takes fifteen times as long to start, which in a guest is a second.
jq() {
    gojq "$@"
}

# nap SECONDS   sleeps without starting a process, by waiting for a pipe that nobody writes to
nap() {
    [[ -n ${silent_pipe:-} ]] || exec {silent_pipe}<> <(:)
    read -rt "$1" -u "$silent_pipe" || true
}

die() {
    echo "$*" >&2
    exit 1
}

skip() {
    echo "cannot run: $*" >&2
    exit "$skip_status"
}

# need PROGRAM...   skips the test unless each is installed
need() {
    local program

    for program; do
        command -v "$program" >/dev/null || skip "$program is not installed"
    done
}

# Runs a command when the test ends, whether it passes or fails. The command deferred last runs first.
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

# run_test FUNCTION   in an empty directory. Returns the test's status, and unless that is 0 prints the end of its output.
# Never call this in a condition or before `||`, where the shell ignores `set -e`.
run_test() {
    local name=$1 directory status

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
    if [[ $(</proc/self/mounts) == *" $directory/"* ]]; then
        echo "the test has left a mount: $(grep -F " $directory/" /proc/self/mounts)" >>"$directory.log"
        status=1
    fi
    ((status == 0)) || tail -n 40 "$directory.log"
    rm -rf --one-file-system "$directory" "$directory.log" "$directory.failures"
    return "$status"
}
