# shellcheck shell=bash disable=SC2154
# Linux's own NVMe target, over TCP on loopback, with two paths.

nvmet=/sys/kernel/config/nvmet
nvmet_nqn=nqn.2024-01.invalid.nsclone:nvmet

# nvmet_path up|down PORT...
nvmet_path() {
    local port

    for port in "${@:2}"; do
        if [[ $1 == up ]]; then
            ln -s "$nvmet/subsystems/$nvmet_nqn" "$nvmet/ports/$port/subsystems/"
        else
            rm -f "$nvmet/ports/$port/subsystems/$nvmet_nqn"
        fi
    done
}

# nvmet_nodes NSID   prints its block nodes
nvmet_nodes() {
    local path nqn nsid

    for path in /sys/block/nvme*; do
        read -r nqn <"$path/device/subsysnqn"
        read -r nsid <"$path/nsid"
        [[ $nqn != "$nvmet_nqn" || $nsid != "$1" || ! -b /dev/${path##*/} ]] || echo "/dev/${path##*/}"
    done
}

nvmet_has_paths() {
    local paths=(/sys/class/nvme-fabrics/ctl/nvme*/nvme*n*) nsid node

    ((${#paths[@]} == 2 * $1)) || return
    for ((nsid = 1; nsid <= $1; nsid++)); do
        for node in $(nvmet_nodes $nsid); do
            generic_node "$node" >/dev/null && : <"$node" || return
        done
    done
}

# nvmet_start COUNT [STORAGE]...   exports so many namespaces: first the given devices or files, then loop devices
# with 8 MiB of noise, whose files are named backingNSID
nvmet_start() {
    local subsystem=$nvmet/subsystems/$nvmet_nqn storage=("${@:2}") nsid port

    load_module nvmet_tcp
    [[ -d $nvmet ]] || mount -t configfs none /sys/kernel/config
    mkdir "$subsystem"
    defer rmdir "$subsystem"
    echo 1 >"$subsystem/attr_allow_any_host"
    for ((nsid = 1; nsid <= $1; nsid++)); do
        if ((nsid > ${#storage[@]})); then
            head -c 8M /dev/urandom >backing$nsid
            attach backing$nsid
            storage+=("$loop")
        fi
        mkdir "$subsystem/namespaces/$nsid"
        defer rmdir "$subsystem/namespaces/$nsid"
        printf %s "${storage[nsid - 1]}" >"$subsystem/namespaces/$nsid/device_path"
        [[ -b ${storage[nsid - 1]} ]] || echo 1 >"$subsystem/namespaces/$nsid/buffered_io"
        echo 1 >"$subsystem/namespaces/$nsid/enable"
    done
    for port in 1 2; do
        mkdir "$nvmet/ports/$port"
        defer rmdir "$nvmet/ports/$port"
        echo tcp >"$nvmet/ports/$port/addr_trtype"
        echo ipv4 >"$nvmet/ports/$port/addr_adrfam"
        echo 127.0.0.1 >"$nvmet/ports/$port/addr_traddr"
        echo 442$port >"$nvmet/ports/$port/addr_trsvcid"
        nvmet_path up $port
        defer nvmet_path down $port
    done
    defer nvme disconnect -n "$nvmet_nqn"
    for port in 1 2; do
        printf %s "transport=tcp,traddr=127.0.0.1,trsvcid=442$port,nqn=$nvmet_nqn,keep_alive_tmo=600,reconnect_delay=1,ctrl_loss_tmo=90" \
            >/dev/nvme-fabrics
    done
    await nvmet_has_paths "$1"
}

# Noise with a hole and written zeros, as `disk` and `image`.
nvmet_image() {
    truncate -s 8M disk
    head -c 3M /dev/urandom | put disk 12345
    head -c 1M /dev/zero | put disk $((4 << 20))
    head -c 700000 /dev/urandom | put disk $((7 << 20))
    nsclone snapshot -q disk image
}

test_a_round_trip_through_nvmet_is_exact_and_thin() {
    local io node

    nvmet_start 1
    nvmet_image
    node=$(nvmet_nodes 1)
    exits 0 nsclone probe --json "$node"
    json '.io == "block"'
    for io in auto passthrough sync; do
        dd if=/dev/urandom of="$node" bs=1M count=8 oflag=direct status=none
        nsclone restore -f --io $io image "$node"
        cmp disk backing1
        (($(allocated_kib backing1) < 4096))
        nsclone snapshot -f --io $io "$node" copy
        zstd -dc copy | cmp - disk
    done
}

# Linux's target lets another host connect at any time, and shows nothing that would rule it out.
test_a_namespace_of_nvmet_is_tracked_only_on_the_word_of_the_user() { # any kernel
    local node

    nvmet_start 1
    node=$(nvmet_nodes 1)
    map_device volume "0 8192 linear $node 0"
    is_not_tracked "$node" "another host may share it; if none writes to it, add --unshared"
    is_not_tracked /dev/mapper/volume "another host may share $node"
    exits 0 nsclone migrate --json --live --unshared --max-pause 1m "$node" copy \
        --on-pause "dd if=/dev/urandom of=$node bs=4K seek=33 count=1 oflag=direct"
    json '.tracker == "ebpf" and .read_bytes == .size_bytes + 65536'
    cmp backing1 copy
}

# Starts a snapshot and a restore on each I/O path, each on a namespace of its own, and waits until all are at work.
# The rates make each last half a minute or more, since a guest on a busy host takes that long to cut the paths.
nvmet_start_copies() {
    local io nsid=0

    nvmet_start 6
    nvmet_image
    copies=()
    for io in block passthrough sync; do
        in_background "$NSCLONE" snapshot --rate 150K --io $io "$(nvmet_nodes $((nsid + 1)))" $io.zst 2>$io.snapshot.log
        copies+=("$pid")
        nsid=$((nsid + 2))
        in_background "$NSCLONE" restore -f --rate 300K --io $io image "$(nvmet_nodes $nsid)" 2>$io.restore.log
        copies+=("$pid")
    done
    for nsid in 2 4 6; do
        await cmp -s -i 16K -n 4K disk backing$nsid
    done
}

nvmet_expect_exact_copies() {
    local io nsid=0

    for pid in "${copies[@]}"; do
        wait "$pid" || die "a copy failed: $(cat ./*.log)"
    done
    for io in block passthrough sync; do
        zstd -dc $io.zst | cmp - backing$((nsid + 1))
        nsid=$((nsid + 2))
        cmp disk backing$nsid
    done
}

test_copies_outlast_the_loss_of_either_path_and_of_both_for_30_seconds() { # any kernel
    local log

    nvmet_start_copies
    nvmet_path down 1
    sleep 1
    nvmet_path up 1
    sleep 2
    nvmet_path down 2
    sleep 1
    nvmet_path down 1
    sleep 30
    (($(jobs -rp | wc -l) == 6)) || die "a copy has ended: $(tail ./*.log)"
    nvmet_path up 2
    nvmet_expect_exact_copies
    for log in {block,passthrough}.{snapshot,restore}.log; do
        equal "$log: $(grep -c "waiting for the connection" "$log")" "$log: 1"
    done
}

# As when the target loses power, and with it the writes that it had acknowledged from its cache.
test_writes_that_an_outage_has_lost_are_noticed() {
    local io nsid=0

    nvmet_start 2
    nvmet_image
    copies=()
    for io in block passthrough; do
        nsid=$((nsid + 1))
        in_background "$NSCLONE" restore -f --rate 1M --io $io image "$(nvmet_nodes $nsid)" 2>$io.log
        copies+=("$pid")
    done
    await cmp -s -i 16K -n 4K disk backing1
    await cmp -s -i 16K -n 4K disk backing2
    nvmet_path down 1 2
    echo lost | tee >(put backing1 16384) | put backing2 16384
    sleep 1
    nvmet_path up 1 2
    for pid in "${copies[@]}"; do
        exits 4 wait "$pid"
    done
    grep -q "lost cached writes" block.log
    grep -q "lost cached writes" passthrough.log
}

reload_nvme_driver() {
    rmmod nvmet_tcp nvmet 2>/dev/null || true
    rmmod nvme_tcp nvme_fabrics nvme
    # The kernel closes the files of an io_uring in the background.
    await rmmod nvme_core
    load_module nvme_core "$@"
    load_module nvme_tcp
}

restore_nvme_driver() {
    reload_nvme_driver
    load_module nvme
    await has_spare_namespace
}

# Without the kernel's multipath, each path has a block node of its own.
test_a_namespace_that_is_mounted_by_one_path_is_safe_under_the_other() {
    local nodes

    defer restore_nvme_driver
    reload_nvme_driver multipath=N
    nvmet_start 1
    mapfile -t nodes < <(nvmet_nodes 1)
    equal ${#nodes[@]} 2
    sfdisk -q --wipe always "${nodes[0]}" <<<$',3M\n,'
    blockdev --rereadpt "${nodes[1]}"
    mkfs.ext4 -q "${nodes[0]}p1"
    mount_at mounted "${nodes[0]}p1"

    head -c 1M /dev/urandom >noise
    nsclone snapshot noise image
    exits 3 nsclone restore -f image "${nodes[1]}"
    says "is mounted"
    exits 3 nsclone restore -f image "${nodes[1]}p1"
    exits 3 nsclone restore -f image "$(generic_node "${nodes[1]}")"
    exits 3 nsclone snapshot "${nodes[1]}" copy
    nsclone restore -f image "${nodes[1]}p2"
    umount mounted
    e2fsck -fn "${nodes[0]}p1"
    nsclone restore -f image "${nodes[1]}"
    cmp -n 1M noise backing1
}
