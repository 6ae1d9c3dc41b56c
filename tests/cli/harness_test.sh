# shellcheck shell=bash disable=SC2016
# The tests' own assertions must be able to fail.

# status_of BODY   of a test that consists of it
status_of() {
    printf 'test_inner() {\n%s\n}\n' "$1" >inner.sh
    bash -c 'source "$ROOT/tests/harness.sh"; source ./inner.sh; run_test test_inner >&2; echo $?'
}

test_a_comparison_of_two_crashes_fails() { # quick
    equal "$(status_of 'equal "$(echo same)" "$(echo same)"')" 0
    equal "$(status_of 'equal "$(true)" "$(true)"')" 1
    equal "$(status_of 'equal "$(nsclone info --json no | jq .digest)" "$(nsclone info --json no | jq .digest)"')" 1
    equal "$(status_of 'empty "$(nsclone list no)"')" 1
    equal "$(status_of 'false; true')" 1
}

test_choosing_no_test_fails() {
    ONLY=matches-nothing exits 1 "$ROOT/tests/run" cli
    says "chooses no test"
}

# On a PATH without gojq, which every test of the command needs.
test_a_test_that_cannot_run_is_skipped_and_fails_ci() { # quick
    local ctest=(env "PATH=$PWD/bin" "$(command -v ctest)" -R a_comparison_of_two_crashes_fails)

    mkdir bin
    ln -s "$(command -v realpath)" "$(command -v dirname)" bin/
    echo "include([[${NSCLONE%/*}/tests/tests.cmake]])" >CTestTestfile.cmake
    CI='' exits 0 "${ctest[@]}"
    grep -q '\*Skipped' out
    CI=1 exits 8 "${ctest[@]}" --output-on-failure
    grep -q 'cannot run: gojq is not installed' out
}
