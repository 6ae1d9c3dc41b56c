/* The map of a thin SCSI disk that is slow, or wrong. The linker puts a model in the place of SG_IO, and of
 * the clock. tests/vm/thin_source_test.sh has a disk that we did not write. */
#include "support.h"

#include "base/bytes.h"
#include "map/map.h"

#include <fcntl.h>
#include <scsi/sg.h>

#define DISK_BYTES (256 * GIB)
#define DISK_BLOCKS (DISK_BYTES / SECTOR_BYTES)

enum {
    DESCRIPTOR = 8, /* the offset of the first */
    DESCRIPTOR_BYTES = 16,
    MAPPED = 0,
    DEALLOCATED = 1,
};

/* Stretches of `stretch_blocks` are mapped and deallocated in turn, up to `busy_blocks`. The rest is
 * deallocated. */
static struct model {
    uint64_t stretch_blocks;
    uint64_t busy_blocks;
    uint32_t descriptors; /* in a reply */
    double seconds_a_command;
    uint32_t unit_attentions;
    uint64_t spoilt_command;
    void (*spoil)(uint8_t *reply, struct sg_io_hdr *request);

    uint64_t commands;
    double clock_seconds;
} model;

static char notes[1024];

int __real_ioctl(int fd, unsigned long request, void *argument);

double __wrap_now_seconds(void)
{
    return model.clock_seconds;
}

bool __wrap_provider_has_moved(void)
{
    return false;
}

int __wrap_open_block_node(void)
{
    return open("disk", O_RDONLY);
}

static void store(uint8_t *at, uint64_t value, size_t bytes)
{
    for (size_t i = 0; i < bytes; i++)
        at[i] = (uint8_t)(value >> 8 * (bytes - 1 - i));
}

/* The first descriptor starts where its stretch does, which may be before the block that was asked for. */
static void answer_status(uint64_t lba, uint8_t *reply)
{
    uint8_t *at = reply + DESCRIPTOR;

    for (uint32_t i = 0; i < model.descriptors && lba < DISK_BLOCKS; i++, at += DESCRIPTOR_BYTES) {
        const bool is_busy = lba < model.busy_blocks;
        const uint64_t start = is_busy ? align_down(lba, model.stretch_blocks) : lba;

        lba = is_busy ? start + model.stretch_blocks : DISK_BLOCKS;
        store(at, start, 8);
        store(at + 8, lba - start, 4);
        at[12] = is_busy && start / model.stretch_blocks % 2 == 0 ? MAPPED : DEALLOCATED;
    }
    store(reply, (uint64_t)(at - reply) - 4, 4);
}

int __wrap_ioctl(int fd, unsigned long number, struct sg_io_hdr *request)
{
    if (number != SG_IO)
        return __real_ioctl(fd, number, request);

    uint8_t *reply = request->dxferp;

    if (model.unit_attentions > 0) {
        model.unit_attentions--;
        request->status = 2;
        memcpy(request->sbp, "\x70\0\x06", 3);
    } else if (request->cmdp[1] == 0x10) {
        store(reply, DISK_BLOCKS - 1, 8);
        store(reply + 8, SECTOR_BYTES, 4);
        reply[14] = 0xc0;
    } else {
        model.clock_seconds += model.seconds_a_command;
        answer_status(load_be64(request->cmdp + 2), reply);
        if (++model.commands == model.spoilt_command)
            model.spoil(reply, request);
    }
    return 0;
}

static void collect(void *unused, enum nsclone_note kind, const char *note)
{
    (void)unused;
    (void)kind;
    snprintf(notes, sizeof notes, "%s", note);
}

/* Gives the size of the map of all but the first `start_bytes`, after checking that it has every mapped
 * block. */
static uint64_t mapped_bytes(uint64_t start_bytes, uint64_t data_offset)
{
    CLEANUP(closep) const int fd = open("disk", O_RDWR | O_CREAT | O_TRUNC, 0600);
    struct task task;
    struct error error;
    uint64_t bytes = 0;
    uint64_t reached = 0;
    struct range range = {0};

    expect(ftruncate(fd, (off_t)(DISK_BYTES - start_bytes)) == 0 &&
           pwrite(fd, "x", 1, (off_t)data_offset) == 1);
    notes[0] = '\0';
    task_begin(&task, (struct task_callbacks){.note = collect}, 1, 0);

    CLEANUP(device_closep)
    struct device *device = device_from_file(&task, "disk", fd, NSCLONE_IO_SYNC, &error);

    expect(device != NULL && fcntl(fd, F_SETFL, 0) == 0);
    device->disk.kind = DISK_BLOCK;
    device->block_bytes = SECTOR_BYTES;
    device->provider = (struct provider){.kind = PROVIDER_SCSI, .start_bytes = start_bytes};

    CLEANUP(map_closep)
    struct map *map =
        map_open(&task, device, NSCLONE_MAP_AUTO, (struct range){0, device->disk.size_bytes}, &error);

    while (map_next(map, &range, &error) && range.start < range.end) {
        const uint64_t first = (start_bytes + reached) / SECTOR_BYTES / model.stretch_blocks;
        const uint64_t last = (start_bytes + range.start - 1) / SECTOR_BYTES / model.stretch_blocks;

        expect(range.start == reached || (first == last && first % 2 == 1) ||
               first * model.stretch_blocks >= model.busy_blocks);
        bytes += range.end - range.start;
        reached = range.end;
    }
    expect(range.start == range.end && task_tick(&task, &error));
    task_end(&task);
    return bytes;
}

static const struct model sound = {.stretch_blocks = 2048, .busy_blocks = 2048 * 100, .descriptors = 7};

static void a_sound_disk_gives_its_mapped_blocks(void **state)
{
    (void)state;
    model = sound;
    model.unit_attentions = 2;
    expect(mapped_bytes(0, 0) == 50 * MIB && notes[0] == '\0');
    expect(mapped_bytes(2 * MIB + 512, 0) == 49 * MIB - 512 && notes[0] == '\0');
}

static void leave_gap(uint8_t *reply, struct sg_io_hdr *request)
{
    (void)request;
    reply[DESCRIPTOR + DESCRIPTOR_BYTES + 7]++;
}

static void start_late(uint8_t *reply, struct sg_io_hdr *request)
{
    (void)request;
    reply[DESCRIPTOR + 7]++;
}

static void pass_end(uint8_t *reply, struct sg_io_hdr *request)
{
    (void)request;
    reply[DESCRIPTOR + 8] = 0xff;
}

static void stand_still(uint8_t *reply, struct sg_io_hdr *request)
{
    (void)request;
    store(reply + DESCRIPTOR + 8, 0, 4);
}

static void invent_state(uint8_t *reply, struct sg_io_hdr *request)
{
    (void)request;
    reply[DESCRIPTOR + 12] = 9;
}

static void transfer_nothing(uint8_t *reply, struct sg_io_hdr *request)
{
    (void)reply;
    request->resid = (int)request->dxfer_len;
}

static void lose_path(uint8_t *reply, struct sg_io_hdr *request)
{
    (void)reply;
    request->host_status = 1;
}

static void a_late_doubt_voids_the_whole_map(void **state)
{
    void (*const faults[])(uint8_t *, struct sg_io_hdr *) = {
        leave_gap, start_late, pass_end, stand_still, invent_state, transfer_nothing, lose_path};

    (void)state;
    for (size_t i = 0; i < COUNT_OF(faults); i++) {
        context("fault %zu", i);
        model = sound;
        model.spoil = faults[i];
        model.spoilt_command = 10;
        expect(mapped_bytes(0, 0) == DISK_BYTES && strstr(notes, "from byte 0 as allocated") != NULL);
    }
}

static void data_in_a_hole_voids_the_map(void **state)
{
    (void)state;
    model = sound;
    expect(mapped_bytes(0, MIB + 5000) == DISK_BYTES && strstr(notes, "holds data") != NULL);
    model = sound;
    expect(mapped_bytes(0, 2 * MIB - 1) == DISK_BYTES && strstr(notes, "holds data") != NULL);
}

/* Asking about all of the first 16 GiB would take 44 minutes, and reading them half a minute. */
static void a_slow_disk_is_asked_only_while_that_pays(void **state)
{
    (void)state;
    model = (struct model){.stretch_blocks = 128,
                           .busy_blocks = 16 * GIB / SECTOR_BYTES,
                           .descriptors = 1,
                           .seconds_a_command = 0.01};

    const uint64_t bytes = mapped_bytes(0, 0);

    expect(bytes > 15 * GIB && bytes < 17 * GIB && model.clock_seconds < 5);
    expect(strstr(notes, "slower than reading") != NULL);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_sound_disk_gives_its_mapped_blocks),
        cmocka_unit_test(a_late_doubt_voids_the_whole_map),
        cmocka_unit_test(data_in_a_hole_voids_the_map),
        cmocka_unit_test(a_slow_disk_is_asked_only_while_that_pays),
    };

    return run_cases(tests, COUNT_OF(tests), NULL, argc, argv);
}
