# shellcheck shell=bash disable=SC2016,SC2154
# Where operators keep their images, and what starts their backups.

# Takes the folder through its life: backups, damage, a full backup, pruning, and a failure.
expect_a_home_for_images() {
    local place=$1

    make_disk disk
    nsclone snapshot --verify disk "$place/image"
    nsclone snapshot -f disk "$place/image"
    zstd -dc "$place/image" | cmp - disk
    for _ in 1 2 3; do
        change
        nsclone backup --verify --full-every 2 --keep-last 1 disk "$place/folder"
    done
    equal "$(kinds "$place/folder")" f
    restores_as "$(newest "$place/folder")" disk

    cp "$place"/folder/0* damaged
    flip damaged $(($(stat -c %s damaged) - 5000))
    cp damaged "$(newest "$place/folder")"
    exits 4 nsclone verify "$place/folder"
    equal "$(states "$place/folder")" damaged
    nsclone backup disk "$place/folder"
    equal "$(kinds "$place/folder")" ff

    head -c 20M /dev/urandom >noise
    exits 1 prlimit --fsize=9000000 "$NSCLONE" snapshot noise "$place/cut"
    absent "$place/cut"
}

test_images_on_exfat() {
    truncate -s 100M stick
    mkfs.exfat stick >/dev/null
    attach stick
    mount_at mounted -t exfat-fuse "$loop"
    expect_a_home_for_images mounted
    umount mounted
    fsck.exfat -n "$loop"
}

test_images_on_an_rclone_mount() {
    need_root
    mkdir remote mounted
    RCLONE_CONFIG=/dev/null in_background rclone mount --cache-dir "$PWD/cache" "$PWD/remote" mounted
    defer umount -ql "$PWD/mounted"
    await mountpoint -q mounted
    expect_a_home_for_images mounted
    absent remote/cut
    equal "$(states remote/folder)" "damaged ok"
}

# cron_at TIME   runs a real cron from then until it has sent a mail. It has an /etc, a /usr/local/bin, a bpffs, a
# mailer and processes of its own.
cron_at() {
    rm -f mail
    unshare --mount --pid --kill-child bash -ec '
        mount -t overlay -o "lowerdir=/etc,upperdir=$PWD/upper,workdir=$PWD/work" etc /etc
        mount -t overlay -o "lowerdir=$PWD/sbin:/usr/sbin" sbin /usr/sbin
        mount --bind cron.d /etc/cron.d
        mount --bind bin /usr/local/bin
        mount -t bpf bpf /sys/fs/bpf
        for directory in /run /dev/shm /var/spool/cron; do mount -t tmpfs tmpfs $directory; done
        faketime -m -f "@$0" cron -f &
        until [[ -e mail ]] || ((SECONDS > 100)); do sleep 0.1; done' "$1"
}

test_the_crontab_example_under_a_real_cron() {
    make_ext4 disk
    attach disk
    mount_at mounted "$loop"
    mkdir upper work sbin bin cron.d
    : >upper/crontab
    cp "$NSCLONE" bin/
    # Newer versions of cron break long lines, as quoted-printable.
    printf '#!/bin/sh\nsed -z "s/=\\n//g" >"%s/draft" && mv "%s/draft" "%s/mail"\n' "$PWD" "$PWD" "$PWD" >sbin/sendmail
    chmod +x sbin/sendmail
    sed "s|/dev/nvme0n1|$loop|; s|/backup/db|$PWD/folder|" "$ROOT/examples/nsclone.cron" >cron.d/nsclone

    cron_at "2024-03-02 02:29:58"
    grep -q "new folder" mail
    exits 0 nsclone backup -q --live "$loop" folder
    empty "$(cat out err)"

    flip folder/00000002* 100
    cron_at "2024-03-03 04:29:58"
    grep -q "00000002.* is damaged" mail
    cron_at "2024-03-04 02:29:58"
    grep -q "damaged; making a full backup" mail
    equal "$(states folder)" "ok damaged ok"
}

test_the_systemd_units() {
    local unit

    make_ext4 disk
    attach disk
    mount_at mounted "$loop"
    cp "$ROOT"/examples/systemd/*.timer .
    for unit in backup verify; do
        sed "s|@NSCLONE_PROGRAM@|$NSCLONE|" "$ROOT/examples/systemd/nsclone-$unit@.service.in" >nsclone-$unit@.service
        systemd-analyze verify --man=no ./nsclone-$unit@db.timer ./nsclone-$unit@db.service
        equal "$(sed -n 's/%i/db/; s/^RequiresMountsFor=/FOLDER=/p' nsclone-$unit@.service)" "$(grep ^FOLDER "$ROOT/examples/systemd/db.conf")"
        sed -n 's/^ExecStart=//p' nsclone-$unit@.service >$unit
    done
    exits 0 unshare --mount sh -ec "mount -t bpf bpf /sys/fs/bpf; . $ROOT/examples/systemd/db.conf; SOURCE=$loop FOLDER=folder
        . ./backup; . ./backup; . ./verify"
    says "map fs, tracked" "all 2 images"
}
