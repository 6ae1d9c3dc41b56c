# shellcheck shell=bash
# Checks the model controller against two readers of the specifications that owe it nothing: nvme-cli and
# the Linux driver. The runner sources lib.sh first.

model_expect() {
    local what=$1 wanted=$2 got=$3

    [[ $got == "$wanted" ]] && return
    echo "$what: wanted '$wanted', got '$got'" >&2
    return 1
}

# model_expect_counters NAME COUNTER=VALUE...
model_expect_counters() {
    local name=$1 pair
    shift

    for pair; do
        model_expect "${pair%=*}" "${pair#*=}" "$(emu "$name" get "${pair%=*}")"
    done
}

# model_expect_fields OUTPUT FIELD=VALUE...   for the "field : value" lines of nvme-cli
model_expect_fields() {
    local output=$1 pair pattern
    shift

    for pair; do
        pattern=$'\n'"${pair%=*} *: ([^[:space:]]*)"
        [[ $'\n'$output =~ $pattern ]] || model_expect "${pair%=*}" "${pair#*=}" "no such field"
        model_expect "${pair%=*}" "${pair#*=}" "${BASH_REMATCH[1]}"
    done
}

# model_expect_sysfs DEVICE FILE=VALUE...
model_expect_sysfs() {
    local device=$1 pair value
    shift

    for pair; do
        read -r value <"/sys/block/${device#/dev/}/${pair%=*}"
        model_expect "${pair%=*}" "${pair#*=}" "$value"
    done
}

# model_expect_status STATUS NVME-CLI-ARG...
model_expect_status() {
    local status=$1 output
    shift

    output=$(nvme "$@" 2>&1) || true
    [[ $output == *"($status)"* ]] || model_expect "nvme $*" "status $status" "$output"
}

# model_words DEVICE BYTES ADMIN-PASSTHRU-ARG...   prints the reply as 32-bit numbers
model_words() {
    local device=$1 bytes=$2 words
    shift 2

    nvme admin-passthru "$device" -n 1 --read --raw-binary --data-len="$bytes" "$@" >reply 2>reply.log
    read -r -a words < <(od -An -v -tu4 -w"$bytes" reply)
    echo "${words[*]}"
}

# model_map DEVICE LBA RANGE-LENGTH [ACTION]   prints "CMPC: LBA+BLOCKS ..." from a reply with room for 3
# descriptors, with "/STATUS" where that is not "allocated"
model_map() {
    local words i text

    read -r -a words < <(model_words "$1" 56 --opcode=0x86 --cdw10=$(($2 & 0xffffffff)) \
        --cdw11=$(($2 >> 32)) --cdw12=13 --cdw13=$((${4:-2} << 24 | $3)))
    text=${words[1]}:
    for ((i = 2; i < 2 + 4 * words[0]; i += 4)); do
        text+=" $((words[i + 1] << 32 | words[i]))+$((words[i + 2] + 1))"
        ((words[i + 3] == 2 << 8)) || text+=/$((words[i + 3] >> 8))
    done
    echo "$text"
}

# model_write DEVICE LBA BLOCKS [ARG...]   writes noise and keeps it in the file "written"
model_write() {
    head -c $(($3 * 512)) /dev/urandom >written
    nvme write "$1" -s "$2" -c $(($3 - 1)) -z $(($3 * 512)) -d written "${@:4}" &>write.log
}

test_model_identifies_itself_to_nvme_cli_and_the_kernel() { # long
    local device words

    emu_start model odd,capacity=100000,mdts=128K,wzsl=256K,dmrl=7,dmrsl=4800,dmsl=9600,nabsn=96,nabo=12,\
npdgl=72,npdal=144,nprg=6,npra=3,nors=60,serial=S123
    device=$(emu_device model)

    model_expect_fields "$(nvme id-ctrl "$device")" sn=S123 mdts=5 oncs=0xc vwc=0x7
    model_expect_fields "$(nvme nvm-id-ctrl "$device")" wzsl=6 dmrl=7 dmrsl=4800 dmsl=9600
    model_expect_fields "$(nvme id-ns "$device")" nsze=0x20000 ncap=0x186a0 nuse=0 nsfeat=0xb3 dlfeat=9 \
        nabsn=95 nabo=12 noiob=240 npwg=11 npwa=11 npdg=23 npda=23 nows=47
    model_expect_sysfs "$device" size=131072 queue/logical_block_size=512 queue/max_hw_sectors_kb=128 \
        queue/minimum_io_size=6144 queue/optimal_io_size=24576 queue/write_zeroes_max_bytes=262144 \
        queue/max_discard_segments=7 "queue/write_cache=write back"

    # These fields are newer than nvme-cli 2.3.
    read -r -a words < <(model_words "$device" 4096 --opcode=6 --cdw10=5)
    model_expect "NPDGL to TLBAAG" "72 5 2 59 144 0 24" "${words[*]:268/4:7}"
    read -r -a words < <(model_words "$device" 4096 --opcode=6 --cdw10=6)
    model_expect RALBAS 1 $((words[16 / 4] >> 16))
    emu_stop model
}

test_model_maps_whole_units_a_page_at_a_time() { # long
    local device far=$((24 << 32))

    emu_start model odd,size=1P
    device=$(emu_device model)
    model_write "$device" 30 20
    model_write "$device" 100 1
    model_write "$device" 240 12
    model_write "$device" $((far + 5)) 1

    model_expect "first page" "1: 24+48 96+24 240+24" "$(model_map "$device" 0 0)"
    model_expect "last page" "2: $far+24" "$(model_map "$device" 264 0)"
    emu model set map_cmpc0,map_split
    model_expect "split range" "0: 40+8 48+24 96+4" "$(model_map "$device" 40 60)"
    model_expect_counters model map_commands=3 allocated_blocks=34 misaligned_writes=3
    emu_stop model
}

test_model_keeps_only_what_was_made_durable() { # long
    local device

    emu_start model odd,size=1M
    device=$(emu_device model)
    model_write "$device" 0 12
    nvme flush "$device" >flush.log
    model_write "$device" 228 24 --force-unit-access
    nvme write-zeroes "$device" -s 0 -c 11 --deac >zeroes.log
    nvme write-zeroes "$device" -s 480 -c 4 >zeroes.log
    model_expect_counters model allocated_blocks=29 unflushed=2 across_noiob=1 misaligned_writes=0

    emu model power-cut
    nvme read "$device" -s 228 -c 23 -z 12288 -d back &>read.log
    cmp written back
    model_expect_counters model allocated_blocks=36 blocks_read=24 blocks_read_unallocated=0
    emu_stop model
}

test_model_deallocates_as_badly_as_it_is_told_to() { # long
    local device

    emu_start model ragged,size=1M,deallocated=ff
    device=$(emu_device model)
    model_expect_sysfs "$device" queue/write_zeroes_max_bytes=0
    emu model fill-old

    nvme dsm "$device" -d -s 10,1024 -b 200,64 >dsm.log
    model_expect "after ragged" "2: 0+64 192+832 1088+960" "$(model_map "$device" 0 0)"
    nvme read "$device" -s 191 -c 1 -z 1024 -d back &>read.log
    model_expect "across the edge" " ff a5" "$(od -An -tx1 -j511 -N2 back)"

    emu model set dsm=ignored
    nvme dsm "$device" -d -s 0 -b 2048 >dsm.log
    model_expect_counters model allocated_blocks=1856 misaligned_deallocates=1 blocks_read_unallocated=1
    emu_stop model
}

test_model_fails_with_the_statuses_of_a_drive() { # long
    local device

    emu_start model dulbe,size=1M,capacity=16,wzsl=16K,dmrl=1
    device=$(emu_device model)
    model_expect_status 0x4287 read "$device" -s 0 -z 512 -d back
    model_expect_status 0x4080 write-zeroes "$device" -s 2047 -c 1
    model_expect_status 0x4081 write-zeroes "$device" -s 0 -c 16
    model_expect_status 0x4002 write-zeroes "$device" -s 0 -c 32
    model_expect_status 0x4183 dsm "$device" -d -s 0,8 -b 1,1

    emu model set fail_opcode=0,fail_count=1,fail_status=0x280
    model_expect_status 0x280 flush "$device"
    nvme flush "$device" >flush.log
    model_expect_counters model errors=6 over_limit=2
    emu_stop model
}

test_model_serves_several_block_devices_at_once() { # long
    emu_start first 4k,size=4M,multipath,bogus_ids
    emu_start second old,size=4M,deallocated=unreported,bogus_ids
    model_expect_sysfs "$(emu_device first)" queue/logical_block_size=4096

    emu first fill 1
    emu first dump first.raw
    dd if="$(emu_device first)" of="$(emu_device second)" bs=1M iflag=direct oflag=direct conv=fsync \
        status=none
    emu second power-cut
    emu second dump second.raw
    cmp first.raw second.raw
    model_expect_counters second blocks_written=8192 unflushed=0 errors=0
    emu_stop_all
}

test_model_creates_and_deletes_namespaces() { # long
    local controller device words

    emu_start model management,empty,thin,total_capacity=20G,size_granularity=1M,lbaf0=512,\
lbaf2=4096:rp=2:metadata_size=8,lbaf17=4096:tlbaag=6:capacity_granularity=8G:unique
    controller=$(emu_controller model)
    model_expect_fields "$(nvme id-ctrl "$controller")" oacs=0xa ctratt=0x8080 unvmcap=21474836480
    model_expect_fields "$(nvme id-ns "$controller" -n 0xffffffff)" nlbaf=16 nulbaf=1 mc=0x3 dpc=0x1f
    read -r -a words < <(model_words "$controller" 4096 -n 0 --opcode=6 --cdw10=0x0a --cdw11=17)
    model_expect TLBAAG 6 "${words[292 / 4]}"
    read -r -a words < <(model_words "$controller" 4096 -n 0 --opcode=6 --cdw10=0x16)
    model_expect granularities "1 17 1048576 0 0 2" "${words[*]:0:2} ${words[*]:8+17*4:4}"

    model_expect_status 0x410a create-ns "$controller" -s 8 -c 8 -f 1
    model_expect_status 0x4115 create-ns "$controller" -s 0x4000000 -c 0x4000000 -f 0
    nvme create-ns "$controller" -s 2048 -c 2048 -f 0 >create.log
    nvme create-ns "$controller" -s 4096 -c 1024 -f 0x21 >create.log
    model_expect_status 0x411c attach-ns "$controller" -n 2 -c 7
    nvme attach-ns "$controller" -n 2 -c 1 >attach.log
    emu_rescan model
    device=$(emu_device model 2)
    model_expect_sysfs "$device" nsid=2 size=32768 queue/logical_block_size=4096
    model_expect_fields "$(nvme id-ns "$device")" ncap=0x400 flbas=0x21 nvmcap=8589934592

    emu model on 2 fill 1
    emu model on 2 dump second.raw
    dd if="$device" bs=1M iflag=direct status=none | cmp - second.raw

    emu model set admin_fault_opcode=0x0d,admin_fault_count=1
    model_expect_status 0x4006 delete-ns "$controller" -n 1
    nvme delete-ns "$controller" -n 1 >delete.log
    model_expect namespaces 2 "$(emu model namespaces)"
    model_expect_counters model creates=4 attaches=2 deletes=2 changes=8 unallocated_bytes=$((12 << 30))
    emu_stop model
}

# The guards are those that the NVM command set gives for 4 KiB of zeros.
test_model_generates_and_checks_protection_information() { # long
    local device pract=$((1 << 29)) check_all=$((7 << 26))
    local -a read_one=(-n 1 --opcode=2 --read --raw-binary --data-len=4112 --cdw10=5)

    emu_start model block_size=4096,size=1M,metadata_size=16,extended,protection=1,guard=64
    device=$(emu_generic model)
    model_expect_fields "$(nvme id-ns "$device" -n 1)" flbas=0x10 dps=0x1
    nvme io-passthru "$device" "${read_one[@]}" --cdw12=$check_all --cdw14=5 >back 2>read.log
    model_expect deallocated " ffffffffffffffff ffffffffffffffff" "$(od -An -tx8 -j4096 back)"

    nvme io-passthru "$device" -n 1 --opcode=8 --cdw10=5 &>zeroes.log
    model_expect_status 0x4282 io-passthru "$device" "${read_one[@]}" --cdw12=$check_all --cdw14=5
    model_expect_status 0x4181 io-passthru "$device" "${read_one[@]}" --cdw12=$check_all --cdw14=6

    nvme io-passthru "$device" -n 1 --opcode=8 --cdw10=5 --cdw12=$pract --cdw14=5 --cdw15=0x1234 &>zeroes.log
    nvme io-passthru "$device" "${read_one[@]}" --cdw12=$check_all --cdw14=5 >back 2>read.log
    model_expect CRC-64 " 6482d367eb22b64e 1234000000000005" "$(od -An --endian=big -tx8 -j4096 back)"

    emu model set guard=32
    nvme io-passthru "$device" -n 1 --opcode=8 --cdw10=5 --cdw12=$pract --cdw14=5 &>zeroes.log
    nvme io-passthru "$device" "${read_one[@]}" --cdw12=$check_all --cdw14=5 >back 2>read.log
    model_expect CRC-32C " 98f9418900000000 0000000000000005" "$(od -An --endian=big -tx8 -j4096 back)"

    emu model fill 1
    model_expect_counters model misprotected_blocks=0
    emu_stop model
}

test_model_has_zones_that_the_kernel_accepts() { # long
    local device

    emu_start model size=768K,zone_blocks=256,zone_capacity=192,max_open=1,max_active=2
    device=$(emu_device model)
    model_expect_sysfs "$device" queue/zoned=host-managed queue/nr_zones=6 queue/chunk_sectors=256 \
        queue/max_open_zones=1 queue/max_active_zones=2 ro=0

    model_write "$device" 0 8
    model_expect_status 0x41bc write-zeroes "$device" -s 16 -c 0
    model_expect_status 0x41b8 write-zeroes "$device" -s 8 -c 184
    model_expect_status 0x41be write-zeroes "$device" -s 256 -c 0
    blkzone close -c 1 "$device"
    nvme zns zone-append "$device" -s 256 -z 4096 -d written >append.log
    blkzone close -o 256 -c 1 "$device"
    model_expect_status 0x41bd write-zeroes "$device" -s 512 -c 0
    blkzone finish -o 256 -c 1 "$device"
    model_expect_status 0x41b9 write-zeroes "$device" -s 264 -c 0
    model_expect_status 0x41b8 read "$device" -s 255 -c 1 -z 1024 -d back

    emu model zone 3 offline
    emu model zone 4 read-only
    model_expect_status 0x41bb read "$device" -s 768 -z 512 -d back
    model_expect_status 0x41ba write-zeroes "$device" -s 1024 -c 0
    model_expect zones "closed+8 full empty offline read-only empty" "$(emu model zones)"
    model_expect report "0x0000c0 0x000008 4(cl)" \
        "$(blkzone report -c 1 "$device" | sed -E 's/.*cap (.*), wptr (\w*).*zcond: *(\S*).*/\1 \2 \3/')"

    emu model fill 0
    [[ $(emu model zones) == "empty closed+"*" full full empty closed+"* ]]
    blkzone reset "$device"
    model_expect_counters model allocated_blocks=0
    emu_stop model
}

test_model_describes_key_value_namespaces_sets_and_streams() { # long
    local device words

    emu_start model csi=kv,size=1M,format=1
    read -r -a words < <(model_words "$(emu_generic model)" 4096 --opcode=6 --cdw10=5 --cdw11=$((1 << 24)))
    model_expect "NSZE and format 1" "1048576 16 8192 2000" "${words[0]} ${words[*]:88/4:3}"
    model_expect_fields "$(nvme ns-descs "$(emu_controller model)" -n 1)" csi=0x1

    emu_start model nvm_set=2,set_optimal_write=64K,streams=off,sws=16,sgs=4
    device=$(emu_device model)
    model_expect_fields "$(nvme id-ns "$device")" nvmsetid=2
    model_expect_fields "$(nvme id-nvmset "$device" -i 2)" nid=1 optimal_write_size=65536
    model_expect_status 0x4002 dir-receive "$device" -n 1 -D 1 -O 1
    model_write "$device" 0 8
    nvme dir-send "$device" -n 1 -D 0 -O 1 -T 1 -e 1 >send.log
    [[ $(nvme dir-receive "$device" -n 1 -D 1 -O 1 -H) == *"(SWS): 16"*"(SGS): 4"* ]]
    model_write "$device" 0 8
    model_expect_counters model misaligned_writes=1
    emu_stop model
}

test_model_fails_on_marked_blocks_until_they_are_rewritten() { # long
    local device

    emu_start model size=1M,glss,write_uncorrectable
    device=$(emu_device model)
    model_expect_fields "$(nvme id-ctrl "$device")" oacs=0x200 oncs=0xe
    emu model mark bad 10 2
    emu model mark untracked 20 1
    emu model mark suspect 30 5
    nvme write-uncor "$device" -s 40 -c 2 >uncorrectable.log

    model_expect tracked "2: 10+2/1 30+5/0 40+3/3" "$(model_map "$device" 0 0 0x11)"
    model_expect scanned "1: 10+2/1 20+1/1 30+5/0" "$(model_map "$device" 0 0 0x10)"
    model_expect_status 0x4281 read "$device" -s 8 -c 2 -z 1536 -d back
    nvme read "$device" -s 30 -z 512 -d back &>read.log
    model_write "$device" 10 1
    nvme read "$device" -s 8 -c 2 -z 1536 -d back &>read.log
    model_expect_counters model bad_reads=1 suspect_reads=1 unreadable_blocks=5
    emu_stop model
}

test_model_works_out_ten_million_extents() { # long
    local device every=200000 last=$((200000 * 9999999))

    emu_start model size=1P,pattern_every=$every,pattern_blocks=8,pattern_count=10000000
    device=$(emu_device model)
    model_expect_sysfs "$device" ro=1
    model_expect "last page" "2: $((last - every))+8 $last+8" "$(model_map "$device" $((last - every - 8)) 0)"
    nvme read "$device" -s $((last + 7)) -c 1 -z 1024 -d back &>read.log
    [[ $(od -An -tx1 -j511 -N2 back) == " "?[13579bdf]" 00" ]]
    model_expect_counters model allocated_blocks=80000000
    emu_stop model
}
