# shellcheck shell=bash disable=SC2034,SC2154
# Partitioned disks, and what sfdisk, sgdisk and the file systems' checkers say of their copies.

MIB=$((1 << 20))

# with_sectors FILE SECTOR-SIZE   sets $node to something on which the tools use that sector size
with_sectors() {
    node=$1
    ((${2:-512} == 512)) || { attach "$1" --sector-size "$2" && node=$loop; }
}

# places NODE   a line for each partition but an extended one: its number, its start and its length in bytes
places() {
    sfdisk --json "$1" 2>/dev/null | jq -r '.partitiontable | .sectorsize as $size | .partitions[] | select(.type != "5")
        | "\(.node | match("[0-9]+$").string) \(.start * $size) \(.size * $size)"'
}

# extract NODE NUMBER FILE
extract() {
    local start length

    read -r _ start length < <(places "$1" | grep "^$2 ")
    dd if="$1" of="$3" bs=1M skip="$start" count="$length" iflag=skip_bytes,count_bytes status=none
}

# The type of the file system in partition 1, 2 and so on, of those that make_partitioned fills.
type_in() {
    local types=(- vfat ext4 ext4 - ext4 ntfs)

    echo "${types[$1]}"
}

# make_partitioned FILE gpt|dos [SECTOR-SIZE]   40 MiB with boot code and stale data. The last partition ends at 30 MiB
# and one sector. Sets $node, and $least to the size of the smallest target that holds it.
make_partitioned() {
    local sector=${3:-512} number start length
    local mib=$((MIB / sector))

    old_data "$1" 40M
    head -c 440 /dev/urandom | put "$1" 0
    head -c 72 /dev/zero | put "$1" 440
    with_sectors "$1" "$sector"
    if [[ $2 == gpt ]]; then
        sfdisk -q --no-reread --no-tell-kernel "$node" <<EOF
label: gpt
first-lba: $((2 + 16384 / sector))
start=$mib, size=$((8 * mib)), type=U, name="EFI système", attrs="RequiredPartition,LegacyBIOSBootable"
start=$((9 * mib + 3)), size=$((8 * mib)), name="off a leaf", attrs="GUID:60"
start=$((20 * mib)), size=$((10 * mib + 1))
EOF
        least=$((30 * MIB + sector + 16384 + sector))
    else
        sfdisk -q --no-reread --no-tell-kernel "$node" <<EOF
label: dos
start=63, size=$((8 * mib)), type=c, bootable
start=$((9 * mib)), size=$((4 * mib))
part4: start=$((13 * mib)), size=$((17 * mib + 1)), type=5
start=$((14 * mib)), size=$((5 * mib))
start=$((20 * mib)), size=$((10 * mib + 1)), type=7
EOF
        least=$((30 * MIB + sector))
    fi
    while read -r number start length; do
        rm -f part
        truncate -s "$length" part
        case $(type_in "$number") in
        vfat) format vfat part -n BOOT -S "$sector" ;;
        ntfs) format ntfs part -L windows -s "$sector" ;;
        *) format ext4 part -L "data$number" -d /usr/include/linux/netfilter ;;
        esac
        put "$node" "$start" <part
    done < <(places "$node")
    sync "$node"
}

# Each partition's number, place, type, GUID, name and attributes, and the disk's identifier.
table_of() {
    sfdisk --json "$1" 2>/dev/null | jq -c '.partitiontable | del(.device, .lastlba, .grain) | .partitions[].node |= match("[0-9]+$").string'
}

# expect_fitted ORIGINAL COPY   has the same partitions, sound file systems, and a table without fault
expect_fitted() {
    local number report sectors

    equal "$(table_of "$2")" "$(table_of "$1")"
    cmp -n 446 "$1" "$2"
    sfdisk --verify "$2" >verify.log 2>&1
    ! grep -iE 'corrupt|mismatch|not on the end|warning|overlap' verify.log || die "sfdisk: $(<verify.log)"
    if [[ $(table_of "$1") == *'"gpt"'* ]]; then
        report=$(sgdisk --verify "$2" 2>&1)
        [[ $report == *"No problems found"* && $report != *[Ww]arning* && $report != *invalid* ]] || die "sgdisk: $report"
        read -r _ _ sectors _ < <(sgdisk --print "$2" | grep "^Disk $2")
        json ".partitiontable | .lastlba == $sectors - 2 - 16384 / .sectorsize" <(sfdisk --json "$2")
    fi
    for number in $(places "$1" | cut -d " " -f 1); do
        extract "$1" "$number" original.part
        extract "$2" "$number" copy.part
        cmp original.part copy.part
        check_fs "$(type_in "$number")" copy.part
    done
}

# refuses TARGET ARGUMENT...   with exit 3, and leaves the target as it was
refuses() {
    local before

    before=$(cksum <"$1")
    exits 3 nsclone "${@:2}" "$1"
    equal "$(cksum <"$1")" "$before"
}

# piped IMAGE COMMAND...   gives it a pipe, since a redirected file could be read out of order
piped() {
    "${@:2}" < <(cat "$1")
}

# label_raid FILE TYPE   as a used disk has it at its end
label_raid() {
    python3 "$ROOT/tests/cli/old_labels.py" "$@"
}
