#!/bin/bash
# Lists the Debian packages of the named sets that are missing, and then installs them.
#
#   usage: packages.sh build|examples|quick|guest|tests|long|bench...
set -euo pipefail

declare -A sets=(
    [build]="gcc libc6-dev make cmake pkg-config libnvme-dev liburing-dev libzstd-dev libssl-dev libblkid-dev
             libfdisk-dev libjson-c-dev clang libbpf-dev libext2fs-dev libxxhash-dev nbdkit-plugin-dev"
    [examples]="e2fsprogs zstd"
    [quick]="libcmocka-dev clang-format gojq zstd python3 age"
    [guest]="qemu-system-x86 busybox-static cpio kmod xz-utils nvme-cli gojq"
    [tests]="libcmocka-dev clang-format clang-tidy shellcheck qemu-utils fdisk gdisk util-linux util-linux-extra mount strace time
             man-db python3 gzip bsdutils partclone gddrescue rclone faketime
             openssh-server openssh-client iproute2 xfsprogs fio psmisc procps systemd dmsetup lvm2 mdadm sg3-utils
             btrfs-progs ntfs-3g mtools thin-provisioning-tools cryptsetup-bin
             f2fs-tools genisoimage exfatprogs exfat-fuse cron bzip2 nbdkit libnbd-bin fuse3 dosfstools dpkg-dev file git zsh libclang-rt-dev
             gcc-aarch64-linux-gnu libc6-dev-arm64-cross postgresql"
    [long]="ovmf systemd-boot-efi"
    [bench]="jq faketime libnbd-bin qemu-utils partclone fio zstd e2fsprogs time python3 rsync restic borgbackup openssh-server"
)

if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian or Ubuntu, so install the equivalents of these yourself:" >&2
    for name in "$@"; do xargs <<<"${sets[$name]}" >&2; done
    exit 0
fi

missing=()
for name in "$@"; do
    for package in ${sets[$name]}; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
done
((${#missing[@]} > 0)) || exit 0

as_root=(env DEBIAN_FRONTEND=noninteractive)
((EUID == 0)) || as_root=(sudo "${as_root[@]}")
echo "These packages are missing, and apt-get will now install them with what they depend on:" >&2
fold -s -w 100 <<<"${missing[*]}" | sed 's/^/    /' >&2
"${as_root[@]}" apt-get update -qq

# The tests start a PostgreSQL of their own. Without this setting, the package would create and start one for the system.
if [[ " ${missing[*]} " == *" postgresql "* ]]; then
    setting=/etc/postgresql-common/createcluster.d/nsclone-tests.conf
    "${as_root[@]}" install -D -m 644 /dev/stdin "$setting" <<<"create_main_cluster = false"
    trap '"${as_root[@]}" rm -f "$setting"' EXIT
fi
"${as_root[@]}" apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null
