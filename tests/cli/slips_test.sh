# shellcheck shell=bash disable=SC2154
# Operands that are not what the user takes them for, and what is left on a target.

# Leaves their names in $containers.
wrap_disk() {
    local format

    truncate -s 8M disk
    mkfs.ext4 -q -d /usr/include/linux/netfilter disk
    containers=(disk.{xz,gz,bz2,zst,partclone,fixed,flat} ours.zst ours.nsc)
    for format in qcow2 vmdk vpc vhdx vdi; do
        qemu-img convert -O $format disk disk.$format
        containers+=("disk.$format")
    done
    qemu-img convert -O vpc -o subformat=fixed disk disk.fixed
    qemu-img convert -O vmdk -o subformat=monolithicFlat disk disk.flat
    xz -0k disk
    gzip -1k disk
    bzip2 -1k disk
    zstd -q disk
    partclone.ext4 -q -L log -c -s disk -o disk.partclone
    nsclone snapshot -q disk ours.zst
    nsclone snapshot -q --packed disk ours.nsc
}

test_a_container_never_overwrites_a_device() {
    local file command

    wrap_disk
    old_data old 40M
    cp old target
    attach target
    ln -s "$loop" link
    for file in "${containers[@]}"; do
        cat old >"$loop"
        exits 3 migrate_via '"$@"' -f "$file" host:link
        says "looks like" disk.raw
        exits 3 migrate_via 'exit 1' -f "$file" "host:$loop"
        exits 3 nsclone migrate -f --dry-run "$file" "$loop"
        exits 3 nsclone migrate -f --verify "$file" "$loop"
        cmp old "$loop"

        command=$(sed 's/.*run: //' err)
        [[ $file != *.partclone ]] || command+=" -L log"
        PATH=${NSCLONE%/*}:$PATH bash -c "$command"
        e2fsck -fn "$loop"
    done
}

test_a_container_is_copied_as_it_is_with_a_warning() {
    local file verb source

    wrap_disk
    for file in "${containers[@]}"; do
        rm -rf copy image folder remote
        for verb in "migrate $file copy" "snapshot $file image" "backup $file folder" "map $file" "probe $file" "verify image --against $file"; do
            # shellcheck disable=SC2086
            exits 0 nsclone $verb
            says "$file looks like"
        done
        exits 0 migrate_via '"$@"' "$file" host:remote
        says "$file looks like"
        cmp "$file" copy
        cmp "$file" remote
        restores_as image "$file"
    done
    exits 0 nsclone restore -f ours.zst disk.vdi
    says "disk.vdi looks like a vdi image"

    # A guest may write any header into its disk.
    truncate -s 8M disk.qcow2 target
    attach disk.qcow2
    source=$loop
    attach target
    exits 0 nsclone migrate --json "$source" "$loop"
    json '.warnings == []'
    cmp disk.qcow2 "$loop"

    nsclone snapshot -f disk.qcow2 image
    exits 0 nsclone restore -qf image "$loop"
    says "a file that looks like a qcow2 image"
}

test_swapped_operands_cost_no_disk() { # quick
    local verb

    make_image
    cp disk before
    for verb in snapshot migrate; do
        exits 3 nsclone $verb -f image disk
        says swapped "nsclone restore image disk"
    done
    exits 3 migrate_via '"$@"' -f image host:disk
    cmp before disk

    cp image older
    nsclone snapshot -f image older
}

test_a_place_on_another_host_is_not_made_here() {
    local name

    make_image
    for name in root@nas:backups nas:img.zst nas1:01.zst 192.0.2.1:img 192.0.2.15:01.zst root@NAS1:12.zst \
        '[::1]:img'; do
        exits 3 nsclone backup disk "$name"
        says "another host" ssh ./
        exits 3 nsclone snapshot disk "$name"
        exits 3 nsclone flatten image "$name"
        exits 3 nsclone restore image "$name"
        exits 3 nsclone restore "$name" copy
        says "another host"
        [[ ! -e $name ]]
    done
    for name in img-12:30:00.zst 2026-03-02T12:30.zst img202603021230:59.zst db@2026-03-02T12:30.zst \
        "old disk: a.zst" ./nas:img.zst; do
        nsclone snapshot disk "$name"
    done
    nsclone verify nas:img.zst
    mkdir nas:backups
    nsclone backup disk nas:backups
    nsclone backup disk nas:backups/db
}

test_old_signatures_in_the_tail_are_erased_and_nothing_else() {
    local type

    make_ext4 disk
    nsclone snapshot disk image
    for type in linux_raid_member isw_raid_member ddf_raid_member zfs_member gpt; do
        old_data target 100M
        if [[ $type == gpt ]]; then sfdisk -q target <<<$'label: gpt\n,'; else label_raid target $type; fi
        cp target before
        attach target
        wipefs "$loop" | grep $type >/dev/null

        exits 0 nsclone restore -f --dry-run image "$loop"
        says "$type" "would be erased"
        cmp before "$loop"
        exits 0 nsclone restore -f --verify image "$loop"
        says "$type" erased
        equal "$(wipefs -f --noheadings -O TYPE "$loop")" ext4
        mount_at mounted -o ro "$loop"
        umount mounted

        cmp -n 64M disk "$loop"
        cmp -li 64M before "$loop" >changed || true
        [[ -s changed ]]
        (($(wc -l <changed) <= 1024))
        empty "$(awk '$3 != 0' changed)"
        rm target
    done
}

test_a_saved_start_of_a_disk_leaves_the_rest_whole() {
    local bytes

    truncate -s 32M target
    sfdisk -q target <<<$'label: gpt\n,8M\n,'
    cp target before
    attach target
    for bytes in 512 1M; do
        head -c $bytes before >start
        nsclone snapshot -f start image
        exits 0 nsclone restore -f image "$loop"
        cmp before "$loop"
        says "gpt signature" stays
    done

    exits 0 prlimit --fsize=1000000 "$NSCLONE" restore -qf image "$loop"
    says "ulimit -f" wipefs
}

test_the_tail_is_cleared_by_every_way_of_writing() {
    local way

    truncate -s 64M disk
    sfdisk -q disk <<<$'label: gpt\n,'
    nsclone snapshot disk image
    for way in "restore --holes keep image target" "migrate --delta disk target" "migrate disk host:target"; do
        old_data target $(((64 << 20) + 5 * 512))
        sfdisk -q target <<<$'label: gpt\n,10M'
        cp target before
        # shellcheck disable=SC2086
        if [[ $way == *host* ]]; then exits 0 migrate_via '"$@"' -f ${way#* }; else exits 0 nsclone $way -f; fi
        says "old gpt signature" --relocate
        equal "$(stat -c %s target) $({ cmp -li 64M before target || true; } | wc -l)" "$(stat -c %s before) 8"
        equal "$(sfdisk --disk-id target 2>/dev/null)" "$(sfdisk --disk-id disk)"
    done
}

test_a_whole_disk_on_a_partition_is_pointed_out() {
    local label

    partitioned target
    for label in gpt dos; do
        truncate -s 64M $label
        sfdisk -q $label <<<"label: $label"$'\n,'
        exits 0 nsclone migrate -f --json $label "$part"
        json "any(.warnings[]; endswith(\"the whole disk is $loop\")) and all(.warnings[]; contains(\"sfdisk\") | not)"
    done
    make_ext4 disk
    exits 0 nsclone migrate -f --json disk "$part"
    json '.warnings == []'
}

test_two_attached_disks_with_the_same_uuids_get_a_warning() {
    local source

    make_ext4 disk
    attach disk
    source=$loop
    truncate -s 64M target
    attach target
    exits 0 nsclone migrate --json "$source" "$loop"
    json '.warnings | length == 1 and (.[0] | contains("same UUIDs"))'
    exits 0 nsclone migrate --json "$source" file
    json '.warnings == []'
}

test_a_pipe_as_source_and_a_size_limit_name_their_cause() { # quick
    make_image
    exits 3 nsclone snapshot - new <disk
    says "standard input" "cp --sparse"
    exits 1 prlimit --fsize=100000 "$NSCLONE" snapshot disk new
    says FAT32 split
    exits 1 prlimit --fsize=100000 "$NSCLONE" restore image new
    says FAT32
    absent new
}
