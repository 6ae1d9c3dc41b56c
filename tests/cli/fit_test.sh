# shellcheck shell=bash disable=SC2154
# --fit, and verify --against a disk of another size, on files.

# libfdisk does not move a backup that lies at the end already, or one sector past it.
test_both_copies_of_the_gpt_are_sound_at_each_size_near_a_limit() {
    local entries sectors least_sectors

    for entries in 4 128 132; do
        rm -f disk
        truncate -s 8M disk
        sfdisk -q disk <<<$'label: gpt\n'"table-length: $entries"$'\nstart=2048,size=2048'
        least_sectors=$((4096 + entries / 4 + 1))
        for sectors in $(seq "$least_sectors" $((least_sectors + 3))) 16382 16383 16385 16386; do
            rm -f target
            truncate -s $((sectors * 512)) target
            nsclone migrate -qf --fit disk target
            empty "$(sfdisk --dump target 2>&1 >/dev/null)"
            head -c 512 /dev/zero | put target 512
            equal "$(table_of target)" "$(table_of disk)"
        done
    done
}

test_a_fitted_disk_differs_only_in_its_table() {
    make_partitioned disk gpt
    poke disk 446 '\x80'
    nsclone snapshot -q disk image
    old_data target 35M
    nsclone restore -qf --fit image target
    cmp -i 1024 -n $((35 * MIB - 1024 - 33 * 512)) disk target
    cmp -n 458 disk target
    equal "$(peek target 458 4)" $((35 * 2048 - 1))
    equal "$(stat -c %s target)" $((35 * MIB))

    # A file that is new or empty, and a target of the same size, get an exact copy.
    restores_as image disk --fit
    : >restored
    nsclone restore -qf --fit image restored
    cmp disk restored
    exits 0 nsclone restore -f --fit --json image restored
    json '.left_out_bytes == 0 and (.gpt_moved | not)'
    cmp disk restored

    old_data odd $((35 * MIB + 100))
    nsclone restore -qf --fit --verify image odd
    cmp -n 35M target odd
    equal "$(tail -c 101 odd | tr -d '\0' | wc -c) $(stat -c %s odd)" "100 $((35 * MIB + 100))"
    nsclone verify image --against odd
}

test_a_hybrid_mbr_and_unusual_gpts_stay() {
    local size

    make_partitioned disk gpt
    sgdisk --move-main-table 1000 --resize-table 256 disk >/dev/null
    sgdisk --hybrid 1:2 disk >/dev/null
    noise loader 100K
    put disk 8192 <loader
    nsclone snapshot -q disk image
    for size in 35M 45M; do
        old_data target "$size"
        nsclone restore -qf --fit image target
        cmp -n 512 disk target
        cmp -i 8192:0 -n 100K target loader
        equal "$(table_of target)" "$(table_of disk)"
        sgdisk --verify target | grep -q "No problems found"
    done

    # A new primary would have its entries where the boot loader is.
    cp disk sound
    head -c 512 /dev/zero | put disk 512
    refuses target migrate -f --fit disk
    says "repair it with gdisk"
    head -c 512 /dev/zero | put sound $((1000 * 512))
    refuses target migrate -f --fit sound
    says "repair it with gdisk"
}

test_a_stale_gpt_is_not_revived_over_what_replaced_it() {
    truncate -s 32M disk
    echo ,8M | sfdisk -q -X gpt disk
    mkswap disk &>/dev/null
    old_data target 64M
    refuses target migrate -f --fit disk
    says swap
}

test_partitions_beside_a_file_system_at_the_start_are_not_cut() {
    truncate -s 64M sun
    sfdisk -q sun <<<$'label: sun\nstart=0,size=32130\nstart=32130,size=80325' &>/dev/null
    head -c 512 sun >label
    mkfs.ext2 -qF sun 8M
    put sun 0 <label
    old_data target 20M
    refuses target migrate -f --fit sun
    says "partition table of type sun"

    truncate -s 8M disk
    format vfat disk
    truncate -s 64M disk
    echo start=2048 | sfdisk -q -X dos --wipe never disk &>/dev/null
    refuses target migrate -f --fit disk
    says "shrink partition 1"
}

test_a_partition_that_only_a_hybrid_mbr_has_must_fit_too() {
    make_partitioned disk gpt
    poke disk $((446 + 16 + 4)) '\x83\0\0\0\0\x10\x01\0\0\x20\0\0'
    old_data target 35M
    refuses target migrate -f --fit disk
    says "at least $((38 * MIB + 33 * 512)) bytes"
}

test_a_damaged_primary_gpt_is_made_from_the_backup() {
    local damage size

    make_partitioned good gpt
    for damage in header entries; do
        cp good disk
        if [[ $damage == header ]]; then head -c 512 /dev/zero | put disk 512; else flip disk 1100; fi
        nsclone snapshot -qf disk image
        for size in "$least" 45M; do
            old_data target "$size"
            piped image refuses target restore -f --fit -
            says "primary GPT is damaged" "as a file"
            exits 0 nsclone restore -f --fit --verify image target
            says "made from the backup"
            expect_fitted good target
            nsclone verify image --against target
        done
    done
    old_data target "$least"
    migrate_via '"$@"' -qf --fit disk host:target
    expect_fitted good target

    flip disk $((40 * MIB - 500))
    refuses target migrate -f --fit disk
    says "damaged in both copies"

    cp good disk
    flip disk $((40 * MIB - 500))
    old_data target 45M
    nsclone migrate -qf --fit disk target
    expect_fitted good target
}

test_what_has_no_known_end_is_not_cut() {
    old_data target 60M
    make_image
    refuses target restore -f --fit image
    says "all of it may be in use"

    truncate -s 64M luks
    cryptsetup luksFormat -q --type luks1 --pbkdf-force-iterations 1000 luks - <<<secret
    refuses target migrate -f --fit luks
    says "crypto_LUKS"

    truncate -s 64M empty
    sfdisk -q empty <<<"label: gpt"
    refuses target migrate -f --fit empty

    old_data target 70M
    nsclone restore -qf --fit image target
    cmp -n 64M disk target
}

test_a_file_system_that_is_larger_than_its_partition_is_not_cut() {
    make_partitioned disk gpt
    sfdisk -q -N 3 disk <<<",4M"
    nsclone snapshot -q disk image
    old_data target 26M
    refuses target restore -f --fit image
    says "shrink the ext4 in partition 3"

    # A pipe shows it too late for a refusal, but it is no success.
    piped image exits 1 nsclone restore -f --fit - target
    says "proves not to fit" "shrink the ext4 in partition 3" "must not be used"
    [[ $(<err) != *resume* ]]

    exits 0 nsclone restore -q --partition 3 image three
    says "larger than that partition"

    # libblkid knows NTFS only by its Master File Table, which a pipe has not kept.
    truncate -s 14M part
    format ntfs part -c 65536
    put disk $((20 * MIB)) <part
    nsclone snapshot -qf disk image
    piped image exits 1 nsclone restore -f --fit - target
    says "shrink the ntfs in partition 3"
}

test_a_signature_at_the_end_is_not_left_out() {
    local type

    make_partitioned plain dos
    truncate -s 80M plain
    old_data target 35M
    for type in linux_raid_member isw_raid_member ddf_raid_member zfs_member; do
        cp plain disk
        label_raid disk "$type"
        nsclone snapshot -qf disk image
        refuses target restore -f --fit image
        says "$type"
        piped image refuses target restore -f --fit -
        says "as a file"
    done
    cp plain disk
    poke disk $((80 * MIB - 512)) GEOM::MIRROR
    refuses target migrate -f --fit disk
    says GEOM
    cp plain disk
    poke disk $((446 + 16 + 4)) '\x42'
    refuses target migrate -f --fit disk
    says "dynamic disk"

    # The members of a mirror with its superblock at the end look like the array: a file system, or a GPT.
    make_ext4 member
    truncate -s +8M member
    label_raid member linux_raid_member
    old_data target 68M
    refuses target migrate -f --fit member
    says linux_raid_member
    make_partitioned member gpt
    truncate -s +1M member
    label_raid member linux_raid_member
    refuses target migrate -f --fit member
    says linux_raid_member
    nsclone snapshot -qf member image
    piped image refuses target restore -f --fit -
}

test_fitting_from_a_pipe_a_chain_and_a_folder() {
    local size

    make_partitioned disk gpt
    make_key key
    nsclone backup -q disk folder
    noise stale 1M
    put disk $((33 * MIB - 5000)) <stale
    nsclone backup -q disk folder
    nsclone snapshot -q --recipient "$recipient" disk image
    nsclone snapshot -q --live --on-pause 'echo late | dd of=disk bs=1M seek=19 conv=notrunc status=none' disk live
    nsclone backup -q disk folder
    nsclone snapshot -qf --recipient "$recipient" disk image

    for size in $((33 * MIB + 1536)) $((44 * MIB)); do
        old_data expected "$size"
        nsclone restore -qf --fit --verify folder expected
        expect_fitted disk expected
        old_data target "$size"
        piped image nsclone restore -q --fit --dry-run --verify --force --identity key - target
        cmp target <(head -c "$size" /dev/zero | tr '\0' o)
        piped image nsclone restore -qf --fit --verify --identity key - target
        cmp expected target
        piped image nsclone verify - --identity key --against target
        old_data target "$size"
        nsclone restore -qf --fit --verify --identity key - target <image
        cmp expected target
        old_data target "$size"
        nsclone restore -qf --fit --verify live target
        cmp expected target
    done
    old_data target 44M
    piped live nsclone restore -qf --fit --verify - target
    cmp expected target
    old_data target 35M
    piped live refuses target restore -f --fit -
    says "live image"
}

test_fitting_goes_with_delta_and_each_kind_of_holes() {
    local size holes

    make_partitioned disk gpt
    fallocate -p -o $((18 * MIB)) -l 1M disk
    fallocate -p -o $((32 * MIB)) -l 4M disk
    nsclone snapshot -q disk image
    for size in "$least" $((33 * MIB + 1536)) $((44 * MIB)); do
        rm -f expected
        truncate -s "$size" expected
        nsclone restore -qf --fit image expected
        for holes in zero discard keep; do
            cp expected target
            noise page 4K
            put target $((30 * MIB - 4096)) <page
            flip target $((size - 100))
            exits 0 nsclone restore -f --fit --delta --verify --holes "$holes" --json image target
            json '.written_bytes < 128 * 1024'
            [[ $(<err) != *"old gpt"* ]]
            cmp expected target

            put target $((30 * MIB - 4096)) <page
            exits 0 migrate_via '"$@"' -f --fit --delta --verify --holes "$holes" --json disk host:target
            json '.written_bytes < 128 * 1024'
            cmp expected target
        done
        flip target $((25 * MIB))
        piped image nsclone restore -qf --fit --delta - target
        cmp expected target
        flip target $((25 * MIB))
        nsclone migrate -qf --fit --delta --verify disk target
        cmp expected target
    done
}

test_a_table_that_changes_during_a_live_migration_fails_it() {
    make_partitioned good gpt
    old_data target 35M
    cp good disk
    exits 1 nsclone migrate -f --fit --live --on-pause 'echo ,+ | sfdisk -q -N 3 disk' disk target
    says "proves not to fit" "shrink partition 3"

    cp good disk
    exits 1 migrate_via '"$@"' -f --fit --live --on-pause 'sfdisk -q --part-label disk 3 new' disk host:target
    says "changed during the copy" "--delta"
    migrate_via '"$@"' -qf --fit --delta disk host:target
    expect_fitted disk target
}

test_verify_finds_a_fault_in_a_fitted_disk() {
    local size offset

    make_partitioned disk gpt
    nsclone snapshot -q disk image
    for size in $((35 * MIB)) $((45 * MIB)); do
        old_data target "$size"
        nsclone restore -qf --fit image target
        exits 0 nsclone verify image --against target
        says "fitted copy"
        # Boot code, the MBR, both headers and both lists of entries, a partition, and the gap before a backup.
        for offset in 10 460 530 1100 20000 $((25 * MIB)) $((35 * MIB - 33 * 512 - 1)) $((size - 32 * 512)) $((size - 500)); do
            flip target "$offset"
            exits 4 nsclone verify image --against target
            flip target "$offset"
        done
    done

    # As dd leaves it.
    head -c 35M disk >target
    exits 4 nsclone verify image --against target
    says "its GPT"
}

test_a_salvage_is_fitted() {
    make_partitioned disk gpt
    noise data 2M
    put disk $((17 * MIB + 8192)) <data
    nsclone snapshot -q disk image
    flip image $(($(stat -c %s image) / 2))
    old_data target 35M
    exits 5 nsclone restore -f --fit --salvage --verify image target
    equal "$(table_of target)" "$(table_of disk)"
    cmp -i 20M -n 14M disk target
}
