# shellcheck shell=bash disable=SC2154
# Controllers that go away in the middle of a copy.

has_read() {
    (($(emu "$1" get reads) > 5))
}

reset_controller() {
    echo 1 >"/sys/class/nvme/${1#/dev/}/reset_controller"
}

test_a_reset_in_the_middle_is_ridden_out() { # any kernel
    local multipath

    for multipath in 0 1; do
        start source plain,size=6M,multipath=$multipath
        start target plain,size=6M,multipath=$multipath
        emu source fill-old
        in_background "$NSCLONE" migrate --rate 1500K "$(emu_device source)" "$(emu_device target)"
        await has_written target
        reset_controller "$(emu_controller source)"
        reset_controller "$(emu_controller target)"
        wait "$pid"
        expect_same_models
    done
}

test_a_reset_of_the_controller_of_qemu_is_ridden_out() {
    local source

    source=$(qemu_namespace 1)
    head -c 4M /dev/urandom | put "$source" 0
    in_background "$NSCLONE" snapshot --rate 12M "$source" image
    await compgen -G ".image*"
    echo 1 >"/sys/block/${source#/dev/}/device/reset_controller"
    wait "$pid"
    zstd -dc image | cmp - "$source"
}

# The model ends without a word, and the kernel does not reconnect.
test_a_lost_connection_is_an_error_and_leaves_no_image() {
    start source plain,size=16M
    emu source fill-old
    in_background "$NSCLONE" snapshot --rate 1M "$(emu_device source)" image
    await has_read source
    echo quit 1<>"$emu_state.source.in"
    exits 1 wait "$pid"
    absent image
}
