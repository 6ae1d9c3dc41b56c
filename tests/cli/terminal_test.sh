# shellcheck shell=bash disable=SC2154
# The list of disks, suggestions for slips, and what a terminal of 80 columns shows.

# narrow ARGUMENT...   leaves in `shown` what a terminal of 80 columns gets, less the progress bar
narrow() {
    script -qec "stty cols 80; $(printf '%q ' "$NSCLONE" "$@")" /dev/null </dev/null | sed 's/\r$//; s/.*\r\x1b\[K//' >shown
    empty "$(awk 'length > 80' shown)"
}

# Without the lines' breaks and padding.
words() {
    tr -s ' \n' '\n' | grep .
}

# own_dev COMMAND...   with a /dev that has no disk but $loop, so that the machine's own cannot be opened
own_dev() {
    mkdir -p dev
    cp -a /dev/null "$loop" dev/
    # shellcheck disable=SC2016
    unshare -m sh -c 'mount --bind dev /dev && exec "$@"' - "$@"
}

test_probe_lists_the_disks() {
    local other

    truncate -s 16M idle
    attach idle
    other=$loop
    make_ext4 disk
    attach disk
    mount_at $'a \e[2J place' "$loop"
    exits 0 own_dev "$NSCLONE" probe --json
    json "map(select(.device == \"$loop\")) == [{device: \"$loop\", size_bytes: $((64 * MIB)), map: \"full\",
        used_by: \"$PWD/a \\u001b[2J place\"}]"
    json "map(select(.device == \"$other\")) == [{device: \"$other\", size_bytes: $((16 * MIB))}]"
    exits 0 own_dev "$NSCLONE" probe
    grep -qE "^$loop +64.0 MiB +- +- +full +$PWD/a .x1b.2J place$" out

    cp "$NSCLONE" program
    chmod 755 .
    exits 0 own_dev setpriv --reuid 65534 --regid 65534 --clear-groups ./program probe --json
    json "map(select(.device == \"$loop\"))[0] | .size_bytes == $((64 * MIB)) and has(\"used_by\") and (has(\"map\") | not)"
    says "without root"

    exits 0 nsclone probe --json disk
    json '.type == "file"'
    exits 2 own_dev "$NSCLONE" probe --map fs
    exits 2 nsclone probe ""
}

test_a_slip_gets_the_nearest_verb_or_option() { # quick
    local typed meant

    while read -r meant typed; do
        # shellcheck disable=SC2086
        exits 2 nsclone $typed
        says "did you mean $meant?"
    done <<EOF
restore restor a b
snapshot snapshto a b
snapshot snap a b
migrate Migrate a b
list lsit
--verify restore --verfiy a b
--dry-run restore --dryrun a b
--dry-run restore --dry_run a b
--partition restore --part=2 a b
--partition restore a b --partitions 2
--keep-daily backup --keep-dialy 7 a b
--force restore --Force a b
--version --verison
EOF
    for typed in frobnicate "list --xyzzy" "info --forc" "list -x"; do
        # shellcheck disable=SC2086
        exits 2 nsclone $typed
        [[ $(<err) != *"did you mean"* ]] || die "$(<err)"
    done
}

test_summaries_and_lists_fit_80_columns() {
    local folder=backups/of/the/database/server/on/the/second/floor source=a-source-with-a-rather-long-name.raw

    make_partitioned "$source" gpt
    mkdir -p "$folder"
    narrow snapshot --verify --map fs "$source" "$folder.zst"
    (($(wc -l <shown) > 1))
    grep -qF " $folder.zst" shown
    narrow restore --verify "$folder.zst" a-target-with-a-rather-long-name.raw
    narrow restore -f --dry-run "$folder.zst" a-target-with-a-rather-long-name.raw
    equal "$(words <shown)" "$(nsclone restore -f --dry-run "$folder.zst" a-target-with-a-rather-long-name.raw 2>&1 | words)"
    narrow verify "$folder.zst" --against "$source"
    narrow migrate -f "$source" a-target-with-a-rather-long-name.raw
    narrow info "$folder.zst"
    equal "$(words <shown)" "$(nsclone info "$folder.zst" | words)"
    narrow probe "$source"

    nsclone backup -q "$source" short
    narrow backup "$source" short
    narrow prune --dry-run --keep-last 1 short
    narrow list short
    equal "$(words <shown)" "$(nsclone list short | words)"
    equal "$(nsclone list short | wc -l)" 3
    cp short/0* "$folder"
    narrow list "$folder"
    equal "$(grep -c '^    0000000[12]-' shown)" 2
}

test_the_output_of_a_hook_does_not_run_into_the_progress() {
    head -c 4M /dev/urandom >disk
    narrow migrate --quiet --progress --live --rate 16M --verify disk copy \
        --on-pause 'echo first; sleep 0.3; echo second' --on-resume 'echo third'
    equal "$(grep -E 'first|second|third' shown | xargs)" "first second third"
    cmp disk copy
}

test_the_picture_of_a_map_has_the_partitions_beside_it() {
    make_partitioned disk dos
    narrow map disk
    grep -qE '^ +0 B  [-.+#]+ +1: 8.0 MiB vfat BOOT$' shown
    grep -qE '^ +12.0 MiB  [-.+#]+ +4: 17.0 MiB Extended$' shown
    grep -qE '^ +5: 5.0 MiB ext4 data5$' shown
    grep -qE '^ +20.0 MiB  [-.+#]+ +6: 10.0 MiB ntfs windows$' shown
}
