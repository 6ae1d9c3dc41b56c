# shellcheck shell=bash disable=SC2154
# The age format, against the age command.

test_age_and_nsclone_read_each_other() {
    local first

    make_key key
    first=$recipient
    make_key second
    make_image
    head -c 9M /dev/urandom | put disk $((40 << 20))
    nsclone snapshot --verify --recipient "$first" --recipient "$recipient" --identity key disk ours
    age -d -i second ours | zstd -dc | cmp - disk
    nsclone snapshot --recipient "$first" disk - | age -d -i key | zstd -dc | cmp - disk

    nsclone snapshot disk - | age -r "$first" >theirs
    restores_as theirs disk --identity second --identity key
    restores_as - disk --identity key < <(cat theirs)
    exits 0 nsclone info --json --identity key theirs
    json .encrypted
}

# The last chunk is full for one of these, and holds one byte for the next.
test_images_that_end_on_a_chunk_are_whole() {
    local length

    make_key key
    head -c 120000 /dev/urandom >disk
    nsclone snapshot --recipient "$recipient" disk image
    length=$((120000 + 131072 - $(age -d -i key image | wc -c)))
    for length in $length $((length + 1)); do
        head -c "$length" /dev/urandom >disk
        nsclone snapshot -f --recipient "$recipient" disk image
        age -d -i key image >inner
        (($(stat -c %s inner) / 2 == 65536))
        restores_as image disk --identity key
        restores_as - disk --identity key < <(cat image)
    done
}

test_passphrases_work_both_ways_and_their_cost_is_capped() {
    make_image
    printf '\xef\xbb\xbfpass phrase\r\n' >passphrase
    nsclone snapshot --passphrase-file passphrase disk ours
    script -qec "age -d -o inner ours" /dev/null <<<"pass phrase" >/dev/null
    zstd -dc inner | cmp - disk
    script -qec "age -p -o theirs image" /dev/null <<<$'pass phrase\npass phrase' >/dev/null
    restores_as theirs disk --passphrase-file passphrase

    echo other >wrong
    exits 3 nsclone verify --passphrase-file wrong ours
    says wrong
    sed -i '2s/18$/40/' ours
    exits 3 nsclone verify --passphrase-file passphrase ours
    says 2^40
}

test_a_wrong_key_is_told_from_damage() {
    local size position

    make_key other
    make_key key
    make_image --recipient "$recipient"
    exits 3 nsclone verify image
    says --identity
    exits 3 nsclone verify --identity other image
    says "wrong key"

    size=$(stat -c %s image)
    for position in 20 150 175 200 100000 $((size - 1)); do
        cp image damaged
        flip damaged $position
        exits 4 nsclone verify --identity key damaged
        exits 4 nsclone verify --identity key - < <(cat damaged)
    done
    for position in 30 184 $((184 + 65552)) $((size - 1)); do
        head -c $position image >damaged
        exits 4 nsclone verify --identity key damaged
        exits 4 nsclone verify --identity key - < <(cat damaged)
    done
    echo >>image
    exits 4 nsclone verify --identity key image
}

test_key_files_as_people_save_them() {
    local secret

    make_key key
    secret=$(tail -n 1 key)
    printf '\xef\xbb\xbf# mine\r\n\r\n  %s \t\r\n' "$recipient" >recipients
    make_image --recipients-file recipients
    printf '%s' "$secret  " >bare
    sed 's/$/\r/' key | iconv -t UTF-16 >windows
    nsclone verify --identity bare image
    nsclone verify --identity windows image

    exits 2 nsclone snapshot --recipient "$secret" disk new
    says "secret key"
    cp err said
    exits 2 nsclone verify --identity "$secret" image
    cat err >>said
    echo "${secret%?}!" >mistyped
    exits 2 nsclone verify --identity mistyped image
    says "line 1"
    if grep -qiF "${secret:20:20}" said err; then die "a secret is shown"; fi

    ssh-keygen -qt ed25519 -N "" -f ssh-key
    exits 2 nsclone snapshot --recipients-file ssh-key.pub disk new
    says ssh-ed25519
    : >empty
    exits 2 nsclone snapshot --recipients-file empty disk new
    absent new
    age -R ssh-key.pub -o foreign disk
    exits 3 nsclone verify --identity key foreign
    says ssh-ed25519
}

test_an_encrypted_chain_never_continues_in_the_clear() {
    make_key key
    make_image --recipient "$recipient"
    exits 3 nsclone snapshot --parent image --recipient "$recipient" disk child
    says --identity "parent's digests"
    exits 3 nsclone snapshot --parent image --identity key disk child
    says "in the clear"
    absent child

    set -- --recipient "$recipient" --keep-last 2 disk folder
    nsclone backup "$@"
    exits 0 nsclone backup --state-dir empty "$@"
    says --identity "full backup"
    echo change | put disk 0
    nsclone backup --identity key "$@"
    exits 3 nsclone backup --identity key disk folder
    exits 0 nsclone list --json folder
    json 'map(.kind, .state) == ["full", "locked", "incremental", "locked"]'
    restores_as "$(jq -r '.[1].path' out)" disk --identity key
    nsclone verify --identity key folder
    exits 3 nsclone verify folder
}

test_an_encrypted_image_is_salvaged_from_a_pipe() {
    make_key key
    head -c 9M /dev/urandom >disk
    nsclone snapshot --recipient "$recipient" disk image
    flip image $((5 << 20))
    exits 5 nsclone restore --json --salvage --identity key - target < <(head -c -1000 image)
    json '.lost_bytes == 65536 and .data_bytes == 9 * 1048576 - 65536'
    cmp -n 4M disk target
    cmp -i 6M disk target
}

test_encrypted_folders_are_pruned_and_checked_with_care() {
    make_key key
    make_disk disk
    exits 2 nsclone snapshot --identity key disk image
    nsclone backup --recipient "$recipient" disk folder
    nsclone snapshot --recipient "$recipient" --identity key --parent folder/0* disk folder/mine
    nsclone backup --recipient "$recipient" --full-every 1 --keep-last 1 disk folder
    nsclone backup --recipient "$recipient" --identity key --full-every 1 --keep-last 1 disk folder
    restores_as folder/mine disk --identity key
    truncate -s -20 folder/mine
    exits 4 nsclone verify --identity key folder

    make_key new
    exits 0 nsclone backup --json --recipient "$recipient" --identity key disk folder
    json '.kind == "full"'
}
