# shellcheck shell=bash
# Model controllers under the real NVMe driver, for scripts that run in the guest. NVME_EMU is the program.
#
#   emu_start NAME SETTINGS   start and connect; returns once the nodes exist, with the counters at zero.
#                             With the setting `empty` there is only the controller's node
#   emu_device NAME [NSID]    print /dev/nvmeXnY; given an NSID, wait for the kernel to have it
#   emu_generic NAME [NSID]   print /dev/ngXnY, likewise
#   emu_controller NAME       print /dev/nvmeX
#   emu_rescan NAME           make the kernel look for namespaces; it does so in the background
#   emu NAME [on NSID] REQUEST
#                             get COUNTER | reset | set SETTINGS | fill SEED | fill-old | dump FILE |
#                             power-cut | namespaces, and the others that `nvme-emu --help` lists
#   emu_stop NAME
#   emu_stop_all
#
# State is kept in files, so any subshell may use a controller, one request at a time. Starting a program is
# slow in the guest, so these functions keep to shell builtins where they can.

emu_state=/run/nvme-emu
emu_patience_seconds=60

emu_fail() {
    echo "emu: $*" >&2
    return 1
}

# Reads an answer from standard input and leaves its value in REPLY.
emu_read_answer() {
    local name=$1 verdict

    if ! read -r -t "$emu_patience_seconds" verdict REPLY; then
        emu_fail "$name does not answer: $(<"$emu_state.$name.log")"
    elif [[ $verdict != ok ]]; then
        emu_fail "$name: $REPLY"
    fi
}

emu() {
    local name=$1 where='' REPLY

    if [[ $2 == on ]]; then
        where="on $3 "
        shift 2
    fi
    local request=$2 argument=${*:3}

    [[ -p $emu_state.$name.in ]] || emu_fail "$name is not running" || return
    [[ $request != dump* || $argument == /* ]] || argument=$PWD/$argument

    # Opening a FIFO for both reading and writing never blocks, even if the program has died.
    echo "$where$request $argument" 1<>"$emu_state.$name.in"
    emu_read_answer "$name" <>"$emu_state.$name.out" || return
    [[ -z $REPLY ]] || echo "$REPLY"
}

# Connects, and records the controller's name.
emu_connect() {
    local name=$1 nqn=$2 port=$3 answer

    # The long Keep Alive interval rides out a busy host.
    local options=transport=tcp,traddr=127.0.0.1,trsvcid=$port,nqn=$nqn,keep_alive_tmo=600,ctrl_loss_tmo=0

    { printf %s "$options" >&0 && read -r answer; } <>/dev/nvme-fabrics ||
        emu_fail "$name: the kernel would not connect: $(dmesg | tail -n 3)" || return

    answer=${answer#instance=}
    echo "nvme${answer%%,*}" >"$emu_state.$name.controller"
}

# Waits for the nodes of a namespace, and leaves the XnY of their names in REPLY.
emu_await_namespace() {
    local name=$1 nsid=$2 deadline=$((SECONDS + emu_patience_seconds)) controller csi path found
    local key_value=1

    csi=$(emu "$name" on "$nsid" get csi) || return
    read -r controller <"$emu_state.$name.controller"
    while ((SECONDS < deadline)); do
        for path in "/sys/class/nvme/$controller"/nvme*n*; do
            # With multipath, the controller holds a hidden nvmeXcZnY under the head nvmeXnY.
            [[ $path =~ nvme([0-9]+)(c[0-9]+)?(n[0-9]+)$ ]] || continue
            REPLY=${BASH_REMATCH[1]}${BASH_REMATCH[3]}
            read -r found 2>/dev/null <"$path/nsid" || continue

            # A Key Value namespace gets no block node.
            [[ -b /dev/nvme$REPLY || $csi == "$key_value" ]] || continue
            [[ $found != "$nsid" ]] || ! generic_node "/dev/nvme$REPLY" >/dev/null || return 0
        done
        # Nothing arrives here, so this sleeps without starting a program.
        read -r -t 0.02 <>"$emu_state.$name.out" || true
    done
    emu_fail "$name: namespace $nsid did not appear: $(dmesg | tail -n 3)"
}

emu_record_first_namespace() {
    local name=$1 REPLY

    [[ $(emu "$name" get namespaces) != 0 ]] || return 0
    emu_await_namespace "$name" 1 && echo "$REPLY" >"$emu_state.$name.namespace"
}

# A controller of the same name, which a failed test may have left, is stopped first.
emu_start() {
    local name=$1 settings=$2 REPLY
    local state=$emu_state.$name nqn=nqn.2024-01.invalid.nsclone:$name

    [[ $name =~ ^[A-Za-z0-9_-]+$ ]] || emu_fail "'$name' is no name: use letters, digits, - and _" || return
    [[ -x ${NVME_EMU:-} ]] || emu_fail "NVME_EMU must be the path of nvme-emu" || return
    emu_stop "$name"
    mkfifo "$state.in" "$state.out" || return

    # The subshell keeps the program out of the caller's jobs, where a bare `wait` would hang on it.
    if ! {
        ("$NVME_EMU" "$nqn" "$settings" <>"$state.in" 1<>"$state.out" 2>"$state.log" &)
        emu_read_answer "$name"
    } <>"$state.out"; then
        rm -f "$state".*
        return 1
    fi

    if ! emu_connect "$name" "$nqn" "$REPLY" || ! emu_record_first_namespace "$name"; then
        emu_stop "$name"
        return 1
    fi
    # The kernel reads the partition table of a multipath node in the background, and lets nobody open it meanwhile.
    if [[ $settings == *multipath* && $settings != *metadata* && $settings != *zone* && -s $state.namespace ]]; then
        for _ in {1..50}; do
            [[ $(emu "$name" get reads) == 0 ]] || break
            sleep 0.1
        done
        : <"$(emu_device "$name")"
    fi
    emu "$name" reset
}

emu_print_node() {
    local name=$1 record=$2 prefix=$3 node

    [[ -f $emu_state.$name.$record ]] || emu_fail "$name is not running" || return
    read -r node <"$emu_state.$name.$record"
    echo "$prefix$node"
}

emu_print_namespace() {
    local name=$1 prefix=$2 nsid=$3 REPLY

    if [[ -z $nsid && -f $emu_state.$name.namespace ]]; then
        emu_print_node "$name" namespace "$prefix"
    else
        emu_await_namespace "$name" "${nsid:-1}" && echo "$prefix$REPLY"
    fi
}

emu_device() {
    emu_print_namespace "$1" /dev/nvme "${2:-}"
}

emu_generic() {
    generic_node "$(emu_print_namespace "$1" /dev/nvme "${2:-}")"
}

# generic_node /dev/nvmeXnY   prints the generic node beside it, whose X may be another
generic_node() {
    local name=${1#/dev/} path

    for path in /sys/block/"$name"/device/ng*n"${name##*n}"; do
        [[ -c /dev/${path##*/} ]] && echo "/dev/${path##*/}"
    done
}

emu_rescan() {
    local controller

    controller=$(emu_controller "$1") || return
    echo 1 >"/sys/class/nvme/${controller#/dev/}/rescan_controller"
}

emu_controller() {
    emu_print_node "$1" controller /dev/
}

# Does nothing if NAME is not running.
emu_stop() {
    local name=$1 controller nqn=

    [[ -p $emu_state.$name.in ]] || return 0

    if [[ -f $emu_state.$name.controller ]]; then
        read -r controller <"$emu_state.$name.controller"

        # If the controller was lost, its number may belong to another by now.
        read -r nqn 2>/dev/null <"/sys/class/nvme/$controller/subsysnqn" || true
        [[ $nqn != *.nsclone:"$name" ]] || echo 1 >"/sys/class/nvme/$controller/delete_controller"
    fi
    echo quit 1<>"$emu_state.$name.in"
    rm -f "$emu_state.$name".*
}

emu_stop_all() {
    local path

    for path in "$emu_state".*.in; do
        path=${path#"$emu_state".}
        emu_stop "${path%.in}"
    done
}

# load_module MODULE [PARAMETER]...
load_module() {
    modprobe -d "$GUEST_MODULES" "$@"
}

# qemu_namespace NSID [SERIAL]   prints its block node on one of QEMU's controllers
qemu_namespace() {
    local path serial nsid

    for path in /sys/block/nvme*; do
        read -r serial <"$path/device/serial"
        read -r nsid <"$path/nsid"
        [[ $serial != "${2:-qemu}" || $nsid != "$1" ]] || echo "/dev/${path##*/}"
    done
}

export DM_DISABLE_UDEV=1

# map_device NAME TABLE
map_device() {
    dmsetup create "$1" --table "$2"
    defer dmsetup remove --retry "$1"
}
