# shellcheck shell=bash disable=SC2154,SC2016
# The nbdkit plugin. Commands in single quotes run under nbdkit, which sets $uri.

# serve IMAGE COMMAND [PARAMETER...]
serve() {
    nbdkit -r -U - "${NSCLONE%/*}/nbdkit-nsclone-plugin.so" "$1" "${@:3}" --run "$2"
}

serves_disk() {
    rm -f copy
    serve "$1" 'nbdcopy -C 4 -T 4 --request-size 65536 "$uri" copy && qemu-img compare -q -f raw -F raw disk "$uri" &&
        nbdinfo --map --json "$uri" >map' "${@:2}"
    cmp disk copy
}

test_every_kind_of_image_is_served() {
    make_disk disk
    head -c 40M /dev/urandom | put disk $((20 << 20))
    head -c 1M /dev/zero | put disk $((61 << 20))
    nsclone snapshot disk plain
    serves_disk plain
    equal "$(jq -c 'map([.offset, .length, .type])' map)" \
        "$(nsclone info --extents --json plain | jq -c 'map([.start, .length, {data: 0, zero: 2, hole: 3}[.kind]])')"

    nsclone snapshot --packed disk packed
    serves_disk packed
    echo change | put disk $((25 << 20))
    nsclone snapshot --parent packed --live disk live --on-pause 'fallocate -p -o 30M -l 100K disk; echo x | dd of=disk conv=notrunc'
    serves_disk live

    age-keygen -o key 2>/dev/null
    nsclone snapshot --parent live --recipient "$(age-keygen -y key)" disk encrypted
    serves_disk encrypted identity=key
    exits 1 serve encrypted true
    says encrypted
}

test_damage_fails_its_own_range_alone() {
    local key

    head -c 20M /dev/urandom >disk
    age-keygen -o key 2>/dev/null
    for key in "" "--recipient=$(age-keygen -y key)"; do
        nsclone snapshot -f ${key:+"$key"} disk image
        flip image $((10 << 20))
        exits 1 serve image 'qemu-io -r -f raw -c "read 9M 2M" "$uri"' identity=key
        grep -q "Input/output error" out
        serve image 'qemu-io -r -f raw -c "read 9M 2M" "$uri"; qemu-io -r -f raw -c "read 0 8M" -c "read 12M 8M" "$uri"' identity=key
    done
}

test_a_chain_of_single_pages_is_served() {
    local day

    head -c 10M /dev/urandom >disk
    for day in {1..12}; do
        change_pages disk $((day * 20))
        nsclone backup disk folder
    done
    serve "$(newest folder)" 'nbdcopy "$uri" copy'
    cmp disk copy
}

test_the_first_read_of_a_vast_image_is_no_scan() {
    local index

    truncate -s 1T disk
    head -c 3M /dev/urandom >piece
    for index in {0..39}; do
        put disk $((index * 25 << 30)) <piece
    done
    nsclone snapshot disk image
    strace -f -o trace -P image -e trace=pread64,read nbdkit -r -U - "${NSCLONE%/*}/nbdkit-nsclone-plugin.so" image \
        --run 'qemu-io -r -f raw -c "read 750G 4K" "$uri"'
    (($(awk '{ sum += $NF } END { printf "%d", sum }' trace) < 16 << 20))
}

test_the_example_takes_one_file_out() {
    truncate -s 70M disk
    sfdisk -q disk <<<2048,131072
    mkfs.ext4 -q -d /usr/include/linux -E offset=1048576 disk 64M
    nsclone snapshot disk image
    export PLUGIN=${NSCLONE%/*}/nbdkit-nsclone-plugin.so
    [[ -c /dev/fuse ]] || skip "no FUSE"
    "$ROOT/examples/get-file.sh" image /fs.h fetched 1
    cmp /usr/include/linux/fs.h fetched
    exits 1 "$ROOT/examples/get-file.sh" image /missing other 1
}
