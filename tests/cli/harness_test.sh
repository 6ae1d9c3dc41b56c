# shellcheck shell=bash disable=SC2016
# The tests' own assertions must be able to fail.

# verdict_on BODY   of a test that consists of it
verdict_on() {
    printf 'test_inner() {\n%s\n}\n' "$1" >inner.sh
    ONLY='' RESULTS=/dev/null bash -c 'source "$ROOT/tests/harness.sh"; run_tests ./inner.sh' | sed -n '1s/ .*//p'
}

test_a_comparison_of_two_crashes_fails() {
    equal "$(verdict_on 'equal "$(echo same)" "$(echo same)"')" passed
    equal "$(verdict_on 'equal "$(true)" "$(true)"')" FAILED
    equal "$(verdict_on 'equal "$(nsclone info --json no | jq .digest)" "$(nsclone info --json no | jq .digest)"')" FAILED
    equal "$(verdict_on 'empty "$(nsclone list no)"')" FAILED
}

test_choosing_no_test_fails() {
    ONLY=matches-nothing exits 1 "$ROOT/tests/run" cli
    says "chooses no shell test"
}
