# shellcheck shell=bash disable=SC2016,SC2154
# Migration, on this host and to another. Scripts in single quotes run in the remote shell.

test_a_local_migration_is_exact_and_thin() {
    make_image
    old_data target 64M
    exits 3 nsclone migrate disk target
    exits 0 nsclone migrate --json --verify -f disk target
    json ".verified and .digest == $(nsclone info --json image | jq .digest)"
    cmp disk target
    (($(allocated_kib target) < 12000))

    exits 3 nsclone migrate -f disk disk
    attach disk
    exits 3 nsclone migrate -f "$loop" disk
    : >empty
    nsclone migrate empty also-empty
    migrate_via '"$@"' empty host:remotely-empty
    cmp also-empty remotely-empty
}

test_the_name_of_the_target_never_meets_a_shell() { # quick
    local name='a b;$(touch caught)`touch caught`'\''"*'

    make_disk disk
    exits 0 migrate_via 'echo "$*" >asked; sh -c "$*"' --json disk "user@[::1]:$name"
    json '.host == "user@::1" and .sent_bytes < 3000000'
    cmp disk "$name"
    equal "$(<asked)" "$NSCLONE receive"

    for name in -oProxyCommand=x:t user@-x:t 'a;b:t' ::1:t host:; do
        exits 2 nsclone migrate --rsh 'touch caught' -- disk "$name"
    done
    [[ ! -e caught ]]
}

test_the_receivers_refusals_come_back_before_any_data() {
    make_disk disk
    old_data small 8M
    attach small
    exits 3 migrate_via 'tee sent | "$@"' disk "host:$loop"
    says "host: " "too small"
    (($(stat -c %s sent) < 4096))
    old_data existing 8M
    exits 3 migrate_via '"$@"' disk host:existing
    says --force
    exits 3 migrate_via '"$@"' -f disk host:disk
    exits 0 migrate_via '"$@"' -n disk host:new
    absent new

    on_terminal y migrate --rsh ./rsh --remote-nsclone "$NSCLONE" disk host:existing >out
    grep -q "host: existing .* exists" out
    cmp disk existing
}

test_allow_confines_the_receiver() { # quick
    make_disk disk
    mkdir place
    exits 3 migrate_via '"$@" --allow place/target' -f disk host:place/../other
    says "not allowed"
    absent other
    migrate_via '"$@" --allow x --allow place/target' disk host:place/target
    cmp disk place/target
}

test_what_keeps_the_receiver_from_answering_is_named() {
    make_disk disk
    exits 3 migrate_via 'sh -c "$*"' --remote-nsclone /nowhere/nsclone disk host:target
    says "not found on host" --remote-nsclone
    exits 3 migrate_via 'echo "Welcome to the host"; "$@"' disk host:target
    says "Welcome to the host" banner
    exits 1 migrate_via 'echo "Permission denied" >&2; exit 255' disk host:target
    says "Permission denied" 255
    exits 1 migrate_via 'exec sleep 100' --timeout 500ms disk host:target
    says stalled
    absent target

    migrate_via 'yes noise | head -c 3M >&2; "$@"' disk host:target
    cmp disk target
}

test_a_receiver_survives_whatever_it_is_sent() {
    local position status

    head -c 70000 /dev/urandom >disk
    migrate_via 'tee sent | "$@"' disk host:target
    for position in 0 16 20 24 28 60 70 150 200 1400 1600 40000 71000; do
        rm -f target
        cp sent changed
        flip changed $position
        status=0
        { cat changed; sleep 0.1; } | nsclone receive --allow target >/dev/null 2>&1 || status=$?
        ((status < 5))
        if [[ -e target ]]; then cmp disk target; else ((status > 0)); fi
    done
}

test_delta_sends_only_the_differences() { # quick
    local how

    head -c 40M /dev/urandom >disk
    truncate -s 100000001 disk
    for how in local host:; do
        cp disk target
        echo change | put disk $((RANDOM * 512))
        fallocate -p -o $((RANDOM * 512 + (20 << 20))) -l 300K disk
        echo junk | put target $((90 << 20))
        [[ $how == local ]] || truncate -s 95000001 target

        exits 0 migrate_via '"$@"' --json -f --verify --delta disk "${how#local}target"
        json '.written_bytes < 400000 and (.sent_bytes // 0) < 400000'
        cmp disk target
    done
    migrate_via '"$@"' --delta disk host:new
    cmp disk new
}

# A cut in either direction: in the greeting, the request, the header, the data and the trailer.
test_a_cut_link_fails_and_delta_resumes() {
    local total cut linger

    head -c 20M /dev/urandom >disk
    exits 0 migrate_via '"$@"' --json disk host:whole
    total=$(jq .sent_bytes out)
    for cut in 5 60 600 5000 15000000 $((total - 400)); do
        old_data target 20M

        # A receiver drops what it has not written when it sees the cut, so a late cut waits for some writing.
        linger=true
        ((cut < 15000000)) || linger="timeout 20 sh -c 'until cmp -s -n 4M disk target; do sleep 0.05; done'"
        exits 1 migrate_via "{ stdbuf -o0 head -c $cut; $linger; } | \"\$@\"" -f disk host:target
        ((cut < 5000)) || says --delta
        exits 0 migrate_via '"$@"' --json -f --delta disk host:target
        ((cut < 15000000)) || json '.sent_bytes < 18000000'
        cmp disk target
    done
    for cut in 5 30 150; do
        old_data target 20M
        exits 1 migrate_via "exec 3<&0; \"\$@\" <&3 | stdbuf -o0 head -c $cut & exec >&-; wait" --timeout 2 -f disk host:target
        migrate_via '"$@"' -f --delta disk host:target
        cmp disk target
    done
}

is_gone() {
    [[ ! -e /proc/$1 || $(<"/proc/$1/stat") == *") Z "* ]]
}

test_a_kill_of_either_side_ends_the_other_and_delta_resumes() {
    local victim delay status

    head -c 24M /dev/urandom >disk
    for victim in sender receiver; do
        for delay in 0 0.05 0.3 0.5; do
            old_data target 24M
            rm -f receiver
            replace_shell=1 in_background migrate_via 'echo $$ >receiver; exec "$@"' --rate 30M -f disk host:target
            await test -s receiver
            sleep $delay
            if [[ $victim == sender ]]; then kill -9 "$pid"; else kill -9 "$(<receiver)"; fi
            status=0
            wait "$pid" || status=$?
            ((status == 137 || status == 1))
            await is_gone "$(<receiver)"
            migrate_via '"$@"' -f --delta disk host:target
            cmp disk target
        done
    done
}

test_a_slow_source_is_no_stall() {
    head -c 4M /dev/urandom >disk
    migrate_via '"$@"' --rate 2M --timeout 1 disk host:target
    cmp disk target
}

# ssh finds its configuration through the user's entry in passwd, so a script in front of it gives it one. As in ssh
# itself, the last -F counts.
test_the_default_ssh_prefers_aes_unless_ciphers_were_chosen() {
    local preferred=chacha20-poly1305@openssh.com

    ! grep -qw aes /proc/cpuinfo || preferred=aes128-gcm@openssh.com
    two_hosts
    make_disk disk
    mkdir bin .ssh
    ln -s ../config .ssh/config
    printf '#!/bin/sh\nexec /usr/bin/%s -F %s -v -E %s "$@"\n' "$ssh" "$PWD/config" "$PWD/ssh.log" >bin/ssh
    chmod +x bin/ssh

    cipher_used() {
        : >ssh.log
        HOME=$PWD PATH=$PWD/bin:$PATH near "$NSCLONE" migrate -qf "$@" disk "192.0.2.2:$PWD/target"
        cmp disk target
        sed -n 's/.*client->server cipher: \([^ ]*\).*/\1/p' ssh.log
    }
    printf 'Host elsewhere\nCiphers aes256-ctr\n' >config
    equal "$(cipher_used)" $preferred
    equal "$(cipher_used --rsh ssh)" chacha20-poly1305@openssh.com
    printf 'Host 192.0.2.2\nCiphers aes256-ctr,aes128-gcm@openssh.com\n' >config
    equal "$(cipher_used)" aes256-ctr

    printf 'Match exec "echo ran >>%s/hook"\n' "$PWD" >config
    equal "$(cipher_used)" chacha20-poly1305@openssh.com
    equal "$(<hook)" ran
}

# The link takes 3 MB a second, and a core compresses many times as much.
test_a_slow_link_raises_the_level_unless_one_is_given() { # long
    local fixed

    find /usr/include -type f -name '*.h' -size +8k -exec cat {} + >headers
    cat headers headers headers headers >disk
    truncate -s 96M disk
    two_hosts
    # So slow that it is the limit even while other tests take most of the CPUs.
    near tc qdisc add dev wire root tbf rate 6mbit burst 64kb latency 20ms
    exits 0 near "$NSCLONE" migrate --json --threads 2 --level 1 --rsh "$ssh" disk "192.0.2.2:$PWD/fixed"
    fixed=$(gojq .sent_bytes out)
    exits 0 near "$NSCLONE" migrate --json --threads 2 --rsh "$ssh" disk "192.0.2.2:$PWD/adapted"
    json ".sent_bytes < 0.92 * $fixed"
    cmp disk adapted
}

test_migration_over_real_ssh() {
    two_hosts
    make_ext4 disk
    near "$NSCLONE" migrate --rsh "$ssh" disk "root@192.0.2.2:$PWD/target"
    cmp disk target

    head -c 24M /dev/urandom >noise
    (await cmp -s -n 1M noise disk && ip -n "$far" link set wire down) &
    exits 1 near "$NSCLONE" migrate --rsh "$ssh" --rate 8M --timeout 4 -f noise "192.0.2.2:$PWD/disk"
    says stalled --delta
    ip -n "$far" link set wire up

    echo "restrict,command=\"nsclone receive --allow $PWD/disk\" $(<user-key.pub)" >authorized
    exits 3 near "$NSCLONE" migrate --rsh "$ssh" noise "192.0.2.2:$PWD/other"
    await near "$NSCLONE" migrate --rsh "$ssh" --delta -f noise "192.0.2.2:$PWD/disk"
    cmp -n 24M noise disk
}
