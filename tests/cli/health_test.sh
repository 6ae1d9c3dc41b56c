# shellcheck shell=bash disable=SC2016,SC2154
# What is known of a folder's health, and when it may be pruned.

# rot FILE POSITION   keeps its modification time
rot() {
    touch -r "$1" before-rot
    flip "$1" "$2"
    touch -r before-rot "$1"
}

test_rot_anywhere_in_a_chain_is_found_within_seven_runs() {
    local record run

    head -c 40M /dev/urandom >disk
    for _ in 1 2 3; do nsclone backup -q disk intact; done
    for record in 0 1 2 3 4 5 6 7 8 9; do
        rm -rf folder
        cp -a intact folder
        rot folder/00000001* $(((record << 22) + 2000000))
        for ((run = 1; run <= 7; run++)); do
            exits 0 nsclone backup -q disk folder
            [[ ! -s err ]] || break
            rm -f folder/.health
        done
        says 00000001 damaged "full backup"
        [[ $(states folder) == "damaged broken "*" ok" ]]
    done
    restores_as "$(newest folder)" disk
}

# bytes_read_from FOLDER ARGUMENT...
bytes_read_from() {
    rm -f trace.*
    strace -ffyo trace -s 0 -e trace=pread64,read "$NSCLONE" "${@:2}"
    cat trace.* | awk -v folder="/$1/0" 'index($0, folder) { sum += $NF } END { print sum }'
}

test_a_run_reads_about_a_seventh_of_what_verify_does() {
    local all bytes sum=0

    head -c 140M /dev/urandom >disk
    nsclone backup -q disk folder
    all=$(bytes_read_from folder verify -q folder)
    for _ in 1 2 3 4 5 6 7; do
        bytes=$(bytes_read_from folder backup -q disk folder)
        ((bytes < all / 5)) || die "read $bytes of $all bytes"
        sum=$((sum + bytes))
    done
    ((sum >= 140 << 20))
}

test_damage_that_verifying_or_pruning_would_meet_gives_a_full_backup() { # quick
    local option

    head -c 30M /dev/urandom >disk
    for option in --verify --keep-last=1; do
        rm -rf folder
        nsclone backup disk folder
        nsclone backup --full-every 1 disk folder
        rot folder/00000002* 29000000
        exits 0 nsclone backup -q --json $option disk folder
        says 00000002 damaged
        json '.kind == "full"'
        restores_as "$(newest folder)" disk
        [[ $(states folder) == *"damaged ok" ]]
    done
}

test_nothing_is_pruned_until_what_stays_has_been_read() {
    make_disk disk
    set -- -q --full-every 1 --keep-last 3 --metrics metrics disk folder
    for _ in 1 2 3; do nsclone backup "$@"; done
    nsclone verify folder
    rot folder/00000002* 100000
    exits 0 nsclone backup "$@"
    says 00000002 "nothing is pruned"
    equal "$(states folder) $(metric pruning_held)" "ok damaged ok ok 1"
    nsclone backup "$@"
    equal "$(states folder) $(metric pruning_held)" "damaged ok ok ok 0"

    # An old backup that displaces nothing is read once.
    rm -r folder
    for day in 01-31 03-01 03-02; do backup_on "2024-$day" --full-every 1; done
    rm folder/.health
    rot folder/00000001* 100000
    exits 0 backup_on 2024-03-03 --full-every 1 --keep-monthly 2
    says 00000001 "nothing is pruned"
}

test_the_note_of_damage_travels_with_the_folder_and_ends_with_the_damage() { # quick
    head -c 30M /dev/urandom >disk
    for _ in 1 2; do nsclone backup disk folder; done
    cp folder/00000001* good
    rot folder/00000001* 29000000
    exits 4 nsclone verify folder
    cp -r folder copy
    equal "$(states copy)" "damaged broken"
    exits 0 nsclone backup -q --metrics metrics disk copy
    says "full backup"
    equal "$(sed -n 's/^nsclone_backup_images{.*state="\(.*\)"} \([1-9]\)/\1=\2/p' metrics | xargs)" "ok=1 broken=1 damaged=1"

    cp good folder/00000001*
    equal "$(states folder)" "ok ok"
    head -c 3000 /dev/urandom >folder/.health
    nsclone backup disk folder
    equal "$(kinds folder) $(states folder)" "fii ok ok ok"
}

test_the_attribute_of_earlier_versions_still_counts() {
    make_disk disk
    nsclone backup disk folder
    python3 -c 'import os, struct, sys
time = struct.pack("qq", *divmod(os.stat(sys.argv[1]).st_mtime_ns, 10**9))
os.setxattr(sys.argv[1], "user.nsclone.damaged", time)' folder/00000001*
    equal "$(states folder)" damaged
    nsclone backup disk folder
    cp -r folder copy
    equal "$(kinds copy) $(states copy)" "ff damaged ok"
    nsclone verify folder
    equal "$(states folder)" "ok ok"
}

# btrfs answers rot with an I/O error, as a bad sector does.
test_an_image_that_cannot_be_read_stays_damaged() {
    local position

    python3 -c 'import os, sys
for _ in range(16384): sys.stdout.buffer.write(os.urandom(1024) + b"a" * 3072)' >disk
    for position in 4500000 8500000 12500000; do
        rm -f store
        truncate -s 120M store
        mkfs.btrfs -qM store >/dev/null
        mount_at mounted -o loop store
        nsclone backup disk mounted/folder
        dd if="$(echo mounted/folder/0*)" of=piece bs=64 skip="$position" iflag=skip_bytes count=1 status=none
        umount mounted
        flip store "$(python3 -c 'print(open("store", "rb").read().index(open("piece", "rb").read()))')"
        mount_at mounted -o loop store

        exits 1 nsclone verify mounted/folder
        nsclone backup disk mounted/folder
        equal "$(kinds mounted/folder) $(states mounted/folder)" "ff damaged ok"
        umount mounted
    done
}

test_intact_files_that_do_not_fit_together_cost_one_run() {
    local newest

    head -c 1M /dev/urandom >disk
    nsclone backup disk folder
    change_pages disk 3
    nsclone backup disk folder
    newest=$(newest folder)
    forge "$newest" NSCT 80 8 1
    mv forged "$newest"
    exits 4 nsclone backup disk folder
    exits 0 nsclone backup disk folder
    equal "$(kinds folder) $(states folder)" "fif ok damaged ok"
}

test_a_chain_that_ends_early_is_read_to_its_end() { # quick
    local length run

    head -c 30M /dev/urandom >disk
    for length in 1 3; do
        nsclone backup disk $length
        rot $length/00000001* 29000000
        for ((run = 1; run <= length; run++)); do exits 0 nsclone backup -q --full-every $length disk $length; done
        says 00000001 damaged
    done
}

test_lost_backups_are_reported_in_spite_of_quiet() {
    echo data >disk
    for _ in 1 2 3; do nsclone backup --full-every 2 disk folder; done
    truncate -s -1 folder/00000001*
    exits 0 nsclone backup -q disk folder
    says "2 of the images" "cannot be restored"

    make_key key
    set -- backup -q --recipient "$recipient" --identity key disk encrypted
    for _ in 1 2; do nsclone "$@"; done
    spoil_age_header encrypted/00000001*
    exits 0 nsclone "$@"
    says 00000001 "full backup"
}

test_pruning_does_not_read_every_kept_backup_each_time() {
    local sum=0

    head -c 4M /dev/urandom >disk
    set -- backup -q --full-every 1 --keep-last 16 disk folder
    for _ in {1..23}; do nsclone "$@"; done
    for _ in {1..7}; do sum=$((sum + $(bytes_read_from folder "$@"))); done
    ((sum < 7 * 8 * (4 << 20))) || die "read $sum bytes"

    # None goes unread for more than seven runs.
    rot folder/00000028* 100000
    for _ in {1..7}; do nsclone "$@"; done
    [[ $(states folder) == *damaged* ]]
}

test_the_metrics_know_the_images_that_a_passphrase_opens() {
    echo data >disk
    echo secret >phrase
    for _ in 1 2; do nsclone backup --passphrase-file phrase --metrics metrics disk folder; done
    grep -q 'state="ok"} 2$' metrics
}

test_only_what_can_be_restored_is_listed_as_ok() {
    local name

    make_ext4 disk
    attach disk
    for _ in 1 2 3; do nsclone backup "$loop" folder; done
    name=$(echo folder/00000002*)
    mv "$name" second
    equal "$(states folder)" "ok broken"
    nsclone snapshot "$loop" "$name"
    equal "$(states folder)" "ok ok broken"
    mv second "$name"
    truncate -s -1 folder/00000001*
    equal "$(states folder)" "damaged broken broken"

    mount_at mounted "$loop"
    exits 0 nsclone backup -qf "$loop" forced
    says inconsistent
    equal "$(states forced)" inconsistent
    exits 0 nsclone verify -q --json forced
    says inconsistent
    json '.images[0].state == "inconsistent"'
}

test_a_backup_with_lost_blocks_is_partial_even_without_its_key() {
    make_key key
    head -c 64K /dev/urandom >backing
    attach backing
    local failing=(strace -fo trace -P "$loop" -e inject=pread64:error=EIO)

    for _ in 1 2; do
        exits 5 "${failing[@]}" "$NSCLONE" backup --rescue --io sync --recipient "$recipient" --identity key "$loop" folder
    done
    equal "$(states --identity key folder)" "partial partial"
    exits 0 nsclone verify -q --identity key folder
    says "lacks blocks"

    exits 5 "${failing[@]}" "$NSCLONE" backup --rescue --io sync --recipient "$recipient" "$loop" keyless
    equal "$(states keyless)" partial
}

test_a_key_that_does_not_fit_costs_no_readable_backup() {
    local other

    make_key other
    other=$recipient
    make_key key
    echo data >disk
    set -- -q --identity key --full-every 1 --keep-last 3 disk folder
    for _ in 1 2 3; do nsclone backup --recipient "$recipient" "$@"; done
    for _ in 1 2 3; do
        exits 0 nsclone backup --recipient "$other" "$@"
        says "cannot open" "nothing is pruned"
    done
    nsclone backup --recipient "$recipient" "$@"
    equal "$(states --identity key folder)" "ok ok locked locked locked ok"

    echo first >old
    echo second >new
    nsclone backup --passphrase-file old disk phrases
    nsclone backup --passphrase-file new --full-every 1 --keep-last 1 disk phrases
    equal "$(kinds phrases)" ff
}

test_without_a_key_the_new_backup_is_read_back_before_pruning() {
    make_key key
    make_disk disk
    set -- backup -q --recipient "$recipient" --full-every 1 --keep-last 1 disk folder
    nsclone "$@"
    nsclone "$@"
    grep -q '^intact .* 00000002' folder/.health
    equal "$(kinds folder)" f
}

test_without_a_key_damage_to_older_backups_still_costs_no_good_one() {
    make_key key
    make_disk disk
    set -- backup -q --recipient "$recipient" --full-every 1 --keep-last 3 disk folder
    for _ in 1 2 3; do nsclone "$@"; done
    cp folder/00000003* good
    rot folder/00000002* 100000
    truncate -s 1000 folder/00000003*
    for _ in 1 2; do
        exits 0 nsclone "$@"
        says "cannot be restored"
    done
    equal "$(states folder)" "locked damaged damaged locked locked"
    cp good folder/00000003*
    equal "$(states folder)" "locked damaged locked locked locked"

    rm folder/.health folder/00000002*
    nsclone "$@"
    equal "$(states --identity key folder)" "ok ok ok"
}

test_a_gap_that_pruning_has_left_is_no_leap_of_the_clock() {
    local day

    echo data >disk
    set -- --keep-daily 2 --full-every 1
    backup_on 2024-01-01 "$@"
    truncate -s -1 folder/00000001*
    for day in 2024-06-01 2025-03-01 2025-03-02 2025-03-03 2025-03-04; do backup_on $day "$@"; done
    equal "$(states folder)" "damaged ok ok"
}

test_a_wrong_clock_holds_pruning_until_it_is_mended() {
    local year day

    echo data >disk
    for year in 2019 2031; do
        rm -rf folder
        for day in 01 02 03; do backup_on "2024-03-$day" --keep-daily 3 --full-every 1; done
        for day in 04 05 06; do
            exits 0 backup_on "$year-03-$day" --keep-daily 3 --full-every 1
            says clock "nothing is pruned"
        done
        exits 0 backup_on 2024-03-07 --keep-daily 3 --full-every 1
        says "To go on"
        equal "$(kinds folder)" fffffff

        rm folder/*-"$year"*
        exits 0 backup_on 2024-03-08 --keep-daily 3 --full-every 1
        empty "$(<err)"
        equal "$(listed folder | grep -oP -- '-2024\K....' | xargs)" "0303 0307 0308"
    done

    # Neither a step of a few hours nor a long rest holds it for good.
    backup_on "2024-03-07 20:00" --keep-daily 3 --full-every 1
    equal "$(kinds folder)" fff
    for day in 1 2 3 4 5 6 7 8; do backup_on "2027-01-0$day" --keep-daily 3 --full-every 1; done
    equal "$(kinds folder)" fff
}

# with_fstab COMMAND...   in a mount namespace whose /etc/fstab is the file fstab
with_fstab() {
    need_root
    mkdir -p upper work
    cp fstab upper/
    unshare -m sh -c 'mount -t overlay -o "lowerdir=/etc,upperdir=$PWD/upper,workdir=$PWD/work" etc /etc && exec "$@"' sh "$@"
}

test_a_backup_disk_that_is_not_mounted_is_noticed() {
    local folder

    make_disk disk
    exits 3 nsclone backup --existing disk folder
    absent folder
    exits 0 nsclone backup -q disk folder
    says "new folder"
    exits 0 nsclone backup -q --existing disk folder
    empty "$(<err)"

    mkdir -p "usb disk/old"
    ln -s "usb disk" link
    printf '# a comment\r\n\n/swap none swap sw 0 0\nLABEL=usb\t%s/usb\\040disk/ ext4 noauto 0 0\n' "$PWD" >fstab
    for folder in "usb disk/db" "usb disk" link/old; do
        exits 3 with_fstab "$NSCLONE" backup disk "$folder"
        says fstab "$PWD/usb disk"
    done
    echo "LABEL=usb $PWD/link ext4 defaults 0 0" >fstab
    exits 3 with_fstab "$NSCLONE" backup disk "usb disk/db"
    equal "$(find "usb disk" -mindepth 1)" "usb disk/old"
    exits 0 with_fstab "$NSCLONE" snapshot -q disk link/image
    says fstab

    mount_at "usb disk" -t tmpfs tmpfs
    with_fstab "$NSCLONE" backup disk "usb disk/db"
}

# spoil_age_header FILE   so that it still parses
spoil_age_header() {
    local letter=A

    [[ $(head -c 41 "$1" | tail -c 1) != A ]] || letter=B
    printf %s "$letter" | put "$1" 40
}

test_a_flipped_bit_in_the_age_header_is_not_only_a_wrong_key() {
    make_key key
    make_image --recipient "$recipient"
    spoil_age_header image
    exits 3 nsclone verify --identity key image
    says "wrong key" damaged
}
