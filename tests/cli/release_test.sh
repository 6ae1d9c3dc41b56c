# shellcheck shell=bash disable=SC2016
# What a release promises: its format, its symbols, its package and its manual.

built=${NSCLONE%/*}

sum_of() {
    sha256sum <"$1" | cut -c 1-64
}

# expect_frozen_images_to_open FOLDER
expect_frozen_images_to_open() {
    local fixtures=$1 name sum digest

    while read -r name sum digest; do
        rm -f disk
        nsclone verify --identity "$fixtures/key" "$fixtures/$name"
        nsclone restore --identity "$fixtures/key" --drop-metadata "$fixtures/$name" disk
        equal "$name $(sum_of disk)" "$name $sum"
        equal "$(nsclone info --json --identity "$fixtures/key" "$fixtures/$name" | jq -r .digest)" "$digest"
        [[ $name != *.age ]] || continue

        equal "$(python3 "$ROOT/tests/format/reader.py" "$fixtures/$name" second metadata)" "$digest"
        cmp disk second
        [[ $name != metadata* ]] || equal "$(sum_of metadata)" "$(<"$fixtures/metadata.sha256")"
    done <"$fixtures/expected"
}

test_frozen_images_open_here_and_in_the_second_reader() {
    expect_frozen_images_to_open "$ROOT/tests/format/v1"
    expect_frozen_images_to_open "$ROOT/tests/format/v2"
}

# Each folder has a full image and an incremental that were merged, and children that were written before that.
test_frozen_merged_folders_open_and_go_on() { # quick
    local folder serial sum key=$ROOT/tests/format/v2/key

    cp -r "$ROOT"/tests/format/merged/* .
    equal "$(states encrypted)" "locked locked locked"
    for folder in plain encrypted; do
        nsclone verify --identity "$key" $folder
        while read -r serial sum; do
            nsclone restore -f --identity "$key" "$folder/$serial"* disk
            equal "$(sum_of disk)" "$sum"
        done <expected
    done
    python3 "$ROOT/tests/format/reader.py" "$(newest plain)" second
    cmp disk second

    echo change | put disk 4096
    nsclone backup --adopt disk plain
    equal "$(kinds plain)" fiii
    nsclone prune --merge --force --keep-last 1 plain
    equal "$(kinds plain)" f
    restores_as plain disk
}

# The images were frozen with their fingerprints, so a later release must compute the same ones.
test_a_frozen_chain_can_be_continued_page_by_page() { # quick
    cp "$ROOT"/tests/format/v2/* .
    nsclone restore grandchild.nsc disk
    echo change | put disk $((10 * 4096))
    exits 0 nsclone snapshot --json --parent grandchild.nsc disk next
    json '.data_bytes == 4096'
    restores_as next disk
}

test_fingerprints_are_those_that_openssl_computes() {
    local image

    need openssl
    for image in grandchild.nsc metadata.nsc; do
        python3 "$ROOT/tests/format/reader.py" --fingerprints "$ROOT/tests/format/v2/$image" disk
    done
}

test_the_second_reader_reads_what_is_written_now() { # quick
    make_image
    echo change | put disk 20000
    nsclone snapshot --parent image --live disk child --on-pause 'fallocate -p -o 9M -l 1M disk'
    python3 "$ROOT/tests/format/reader.py" child second
    cmp disk second
}

test_absurd_claims_are_refused_at_once_in_little_memory() {
    local claim

    cp "$ROOT"/tests/format/v1/* .
    mkdir v2
    cp "$ROOT"/tests/format/v2/* v2/
    while read -r claim; do
        # shellcheck disable=SC2086
        forge $claim
        exits 4 timeout 10 prlimit --as=700000000 "$NSCLONE" verify --threads 2 forged
    done <<CLAIMS
packed.nsc NSCH 32 8 0xffffffffffffffff
packed.nsc NSCH 32 8 0x0fffffffffff0000
plain.zst NSCH 80 4 0x80000000
metadata.zst NSCH 84 4 0xffffffff
child.nsc NSCH 896 4 0xffffffff
child.nsc NSCH 896 4 255
packed.nsc NSCR 12 4 0xffffffff
packed.nsc NSCR 16 4 0xffffffff
metadata.zst NSCR 24 4 0xffffffff
plain.zst NSCR 32 8 0x0fffffffffffffff
live.nsc NSCT 16 4 0xffffffff
live.nsc NSCT 0 8 0xffffffffffffffff
live.nsc NSCI 0 4 0xffffffff
v2/live.nsc NSCR 20 4 0xffffffff
v2/live.nsc NSCH 8 8 9
v2/full.zst NSCH 8 8 0
CLAIMS
}

test_the_library_exports_its_api_and_nothing_else() { # quick
    nm -D --defined-only "$built/libnsclone.so" | awk '$2 != "A" { print $3 }' | sort | diff - "$ROOT/tests/format/symbols"
    equal "$(grep -oE 'nsclone_[a-z_]+\(' "$ROOT/include/nsclone.h" | tr -d '(' | sort -u)" "$(cut -d @ -f 1 "$ROOT/tests/format/symbols" | sort)"
}

test_the_header_the_program_and_the_package_state_one_version() { # quick
    local version

    version=$(cc -E -P -include "$ROOT/include/nsclone.h" - <<<'NSCLONE_VERSION_MAJOR NSCLONE_VERSION_MINOR NSCLONE_VERSION_PATCH' |
        tail -n 1 | tr ' ' .)
    [[ $version =~ ^[0-9]+\.[0-9]+\.[0-9]+$ ]] || die "the header's version is '$version'"
    equal "$(nsclone --version | awk 'NR == 1 { print $2 }')" "$version"
    equal "$(pkg-config --modversion "$built/nsclone.pc")" "$version"
    [[ -e $built/libnsclone.so.$version ]]
}

test_a_program_built_against_the_first_header_keeps_working() { # quick
    make_disk disk
    "$built/tests/unit/released_caller" disk
    cmp disk copy
}

test_the_example_program_reports_and_can_be_cancelled() {
    make_image
    exits 0 "$built/progress" disk other
    grep -q "^reading: " out
    grep -q "digest $(nsclone info --json image | jq -r .digest)" out

    truncate -s 8T vast
    attach vast
    # shellcheck disable=SC2154
    exits 6 timeout --preserve-status -s INT 0.5 "$built/progress" "$loop" cancelled
    absent cancelled
}

completions() {
    bash -c 'source "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _nsclone "$1"; printf "%s\n" "${COMPREPLY[@]}"' \
        "$ROOT/src/cli/completion.bash" "$NSCLONE" "$@"
}

zsh_completions() {
    zsh -fc 'compadd() { print -l -- ${@:2}; }; _arguments() { print -l -- ${${${(M)@:#(\*|)--*}#\*}%%[=\[]*}; }
        words=("$@"); CURRENT=$#; complete() { source $1; }; complete $0' "$ROOT/src/cli/completion.zsh" "$NSCLONE" "$@"
}

test_help_manual_and_completions_are_in_step() {
    local verb verbs

    MANWIDTH=200 man --warnings -l "$ROOT/man/nsclone.1" "$ROOT/man/nbdkit-nsclone-plugin.1" 2>warnings >/dev/null
    empty "$(<warnings)"
    MANWIDTH=200 man -l "$ROOT/man/nsclone.1" >manual
    verbs=$(sed -n '/^SYNOPSIS/,/^[A-Z]/s/^ *nsclone \([a-z]\+\).*/\1/p' manual)
    equal "$(completions "" | grep -v ^-)" "$verbs"
    equal "$(zsh_completions "" | grep -v ^-)" "$verbs"

    for verb in $verbs; do
        nsclone "$verb" --help | sed '1,/^Options/d' | cut -c 1-26 | grep -oE -- '^ {2,6}(-., )?--[a-z-]+' | grep -oE -- '--[a-z-]+' >options
        equal "$(completions "$verb" -)" "$(<options)"
        equal "$(zsh_completions "$verb" -)" "$(<options)"
        cat options
    done >all
    equal "$(sort -u all)" "$(sed -n '/^OPTIONS/,/^JSON/p' manual | grep -E '^ {7}-' | grep -oE -- '^ {7}(-[a-z], )?(--[a-z-]+( [A-Za-z|-]+)?(, )?)+' |
        grep -oE -- '--[a-z-]+' | sort -u)"
    equal "$(completions restore --holes "" | xargs)" "zero discard keep"
}

as_nobody() {
    setpriv --reuid 65534 --regid 65534 --clear-groups env -i PATH=/usr/bin:/bin HOME="$PWD" "$@"
}

test_the_package_is_whole_and_runs_for_anybody() {
    local file

    need_root
    cpack -G DEB --config "$built/CPackConfig.cmake" -B packages >log 2>&1 || die "$(<log)"
    apt-get install --simulate ./packages/nsclone_*.deb >/dev/null
    dpkg-deb -f packages/nsclone_*.deb Depends >depends
    for file in libnvme liburing libzstd libssl libblkid libfdisk libjson-c libbpf libext2fs; do
        grep -q $file depends || die "no dependency on $file"
    done

    dpkg-deb -x packages/nsclone_*.deb root
    for file in libnsclone.so.1 nsclone.h nsclone.pc nsclone.1 nbdkit-nsclone-plugin.1 _nsclone nsclone-{backup,verify}@.timer; do
        [[ -n $(find root -name "$file") ]] || die "$file is missing"
    done
    equal "$(cd root/usr/share/doc/nsclone/examples && echo *.sh systemd/*)" "get-file.sh move.sh split.sh systemd/db.conf"
    grep -q '^ExecStart=/usr/bin/nsclone ' root/usr/lib/systemd/system/nsclone-backup@.service
    grep -q '^ExecStart=/usr/bin/nsclone verify ' root/usr/lib/systemd/system/nsclone-verify@.service
    readelf -d root/usr/bin/nsclone | grep 'FLAGS_1.*NOW PIE' >/dev/null
    nm -D root/usr/bin/nsclone | grep -cE '__stack_chk_fail|__snprintf_chk' | grep -qx 2

    chmod 777 .
    make_disk disk
    as_nobody root/usr/bin/nsclone snapshot disk image
    as_nobody nbdkit -r -U - "$PWD/root$(pkg-config --variable=plugindir nbdkit)/nbdkit-nsclone-plugin.so" image --run 'nbdcopy "$uri" copy'
    cmp disk copy
}

test_a_clone_builds_without_the_optional_parts_and_runs_from_any_prefix() {
    local prefix="$PWD/a prefix"

    need_root
    git init -q --bare origin
    git --git-dir=origin --work-tree="$ROOT" add -A
    git --git-dir=origin --work-tree="$ROOT" -c user.name=test -c user.email=test@invalid commit -qm copy
    chown -R 65534 .
    as_nobody git clone -q "file://$PWD/origin" clone
    as_nobody cmake -S clone -B build -DCMAKE_BUILD_TYPE=Debug -DNSCLONE_WERROR=ON -DNSCLONE_{BPF,EXT2FS,XXHASH,NBDKIT}=OFF >/dev/null
    as_nobody cmake --build build -j "$(nproc)" >/dev/null
    as_nobody cmake --install build --prefix "$prefix" >/dev/null
    rm -rf build
    mv "$prefix" moved

    make_disk disk
    moved/bin/nsclone --version | grep "no optional part"
    as_nobody moved/bin/nsclone snapshot --live --on-pause true --map fs disk image
    restores_as image disk
    # shellcheck disable=SC2046
    cc clone/examples/progress.c $(PKG_CONFIG_PATH=$PWD/moved/lib/pkgconfig pkg-config --cflags --libs nsclone) -Wl,-rpath,"$PWD/moved/lib"
    ./a.out disk other >/dev/null
}
