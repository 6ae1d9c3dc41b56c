/* The least that a snapshot has to do: read a file's data, hash it, compress it and write it; and the
 * reverse, for a restore. It has no order and checks nothing. It runs two threads a core, so that waiting for
 * the disk costs nothing, and it hashes as nsclone does.
 *
 *   usage: bare snapshot SOURCE IMAGE LEVEL
 *          bare restore IMAGE TARGET
 *          bare hash SOURCE              only reads and hashes, as an untracked incremental must */
#include "base/sha256_choice.h"
#include "base/sha256_pair.h"

#include <err.h>
#include <fcntl.h>
#include <openssl/sha.h>
#include <pthread.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>
#include <zstd.h>

enum {
    PIECE_BYTES = 4 << 20,
    PAGE_BYTES = 4096,
    PIECES_MAX = 4095,
    THREADS_MAX = 512
};

struct extent {
    off_t start;
    size_t bytes;
};

/* In the image: a count of extents, the extents, and then their data, compressed. */
struct piece {
    size_t count;
    struct extent extents[];
};

/* The start of the image. */
static _Alignas(PAGE_BYTES) struct {
    off_t disk_bytes;
    _Atomic size_t count;
    struct extent pieces[PIECES_MAX];
} table;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static int input;
static int output;
static int level;
static off_t position;
static off_t extent_end;
static _Atomic off_t written = sizeof table;
static _Atomic size_t restored_count;

static size_t whole_pages(size_t bytes)
{
    return (bytes + PAGE_BYTES - 1) / PAGE_BYTES * PAGE_BYTES;
}

static void read_all(void *into, struct extent extent)
{
    if (pread(input, into, extent.bytes, extent.start) != (ssize_t)extent.bytes)
        err(1, "read");
}

static void write_all(const void *from, struct extent extent)
{
    if (pwrite(output, from, extent.bytes, extent.start) != (ssize_t)extent.bytes)
        err(1, "write");
}

/* For a piece's data, and after that for the piece as the image holds it. */
static uint8_t *new_buffer(void)
{
    uint8_t *buffer = aligned_alloc(PIECE_BYTES, 3 * (size_t)PIECE_BYTES);

    if (buffer == NULL)
        err(1, "memory");
    madvise(buffer, 3 * (size_t)PIECE_BYTES, MADV_HUGEPAGE);
    return buffer;
}

static void hash(const uint8_t *data, size_t bytes)
{
    uint8_t digests[2][SHA256_DIGEST_LENGTH];
    struct sha256_pair pair = {0};

    if (!sha256_pair_is_faster()) {
        SHA256(data, bytes, digests[0]);
        return;
    }
    for (size_t half = 0; half < 2; half++) {
        struct sha256_message message = {0};

        sha256_message_add(&message, data + half * bytes / 2, bytes / 2);
        sha256_pair_add(&pair, &message, digests[half]);
    }
    sha256_pair_finish(&pair);
}

static bool claim(struct piece *piece)
{
    piece->count = 0;
    pthread_mutex_lock(&lock);
    for (off_t room = PIECE_BYTES; room > 0 && position >= 0;) {
        if (position == extent_end) {
            position = lseek(input, position, SEEK_DATA);
            extent_end = lseek(input, position, SEEK_HOLE);
            continue;
        }

        const off_t bytes = extent_end - position < room ? extent_end - position : room;

        piece->extents[piece->count++] = (struct extent){position, (size_t)bytes};
        position += bytes;
        room -= bytes;
    }
    pthread_mutex_unlock(&lock);
    return piece->count > 0;
}

/* Gives the bytes of the piece's data. */
static size_t read_and_hash(const struct piece *piece, uint8_t *data)
{
    size_t bytes = 0;

    for (size_t i = 0; i < piece->count; bytes += piece->extents[i++].bytes)
        read_all(data + bytes, piece->extents[i]);
    hash(data, bytes);
    return bytes;
}

static void *only_hash(void *unused)
{
    uint8_t *data = new_buffer();
    struct piece *piece = (struct piece *)(data + PIECE_BYTES);

    while (claim(piece))
        read_and_hash(piece, data);
    return unused;
}

static void *snapshot(void *unused)
{
    uint8_t *data = new_buffer();
    struct piece *piece = (struct piece *)(data + PIECE_BYTES);
    ZSTD_CCtx *compressor = ZSTD_createCCtx();

    while (claim(piece)) {
        uint8_t *coded = (uint8_t *)&piece->extents[piece->count];
        const size_t number = table.count++;
        size_t bytes = read_and_hash(piece, data);

        if (number >= PIECES_MAX)
            errx(1, "too much data");
        bytes = ZSTD_compressCCtx(compressor, coded, ZSTD_compressBound(PIECE_BYTES), data, bytes, level);
        bytes = whole_pages(bytes + (size_t)(coded - (uint8_t *)piece));
        table.pieces[number] = (struct extent){(written += (off_t)bytes) - (off_t)bytes, bytes};
        write_all(piece, table.pieces[number]);
    }
    return unused;
}

static void *restore(void *unused)
{
    uint8_t *data = new_buffer();
    struct piece *piece = (struct piece *)(data + PIECE_BYTES);
    ZSTD_DCtx *expander = ZSTD_createDCtx();

    for (size_t number; (number = restored_count++) < table.count;) {
        read_all(piece, table.pieces[number]);

        const uint8_t *coded = (const uint8_t *)&piece->extents[piece->count];
        const size_t coded_bytes = ZSTD_findFrameCompressedSize(coded, table.pieces[number].bytes);
        size_t bytes = ZSTD_decompressDCtx(expander, data, PIECE_BYTES, coded, coded_bytes);

        if (ZSTD_isError(bytes))
            errx(1, "%s", ZSTD_getErrorName(bytes));
        hash(data, bytes);
        bytes = 0;
        for (size_t i = 0; i < piece->count; bytes += piece->extents[i++].bytes)
            write_all(data + bytes, piece->extents[i]);
    }
    return unused;
}

static void run_threads(void *(*work)(void *))
{
    pthread_t threads[THREADS_MAX];
    cpu_set_t cpus;
    int count = 0;

    if (sched_getaffinity(0, sizeof cpus, &cpus) != 0)
        err(1, "CPUs");
    while (count < 2 * CPU_COUNT(&cpus) && count < THREADS_MAX &&
           pthread_create(&threads[count], NULL, work, NULL) == 0)
        count++;
    while (count > 0)
        pthread_join(threads[--count], NULL);
}

/* An older tmpfs has no O_DIRECT. */
static int open_direct(const char *path, int flags)
{
    const int fd = open(path, flags, 0600);

    if (fd < 0)
        err(1, "%s", path);
    fcntl(fd, F_SETFL, O_DIRECT);
    return fd;
}

int main(int argc, char **argv)
{
    const struct extent whole_table = {0, sizeof table};

    if (argc >= 3)
        input = open_direct(argv[2], O_RDONLY);
    if (argc >= 4)
        output = open_direct(argv[3], O_WRONLY | O_CREAT | O_EXCL);

    if (argc == 3 && strcmp(argv[1], "hash") == 0) {
        run_threads(only_hash);
        return 0;
    }
    if (argc == 5 && strcmp(argv[1], "snapshot") == 0) {
        level = (int)strtol(argv[4], NULL, 10);
        table.disk_bytes = lseek(input, 0, SEEK_END);
        run_threads(snapshot);
        write_all(&table, whole_table);
    } else if (argc == 4 && strcmp(argv[1], "restore") == 0) {
        read_all(&table, whole_table);
        if (ftruncate(output, table.disk_bytes) != 0)
            err(1, "truncate");
        run_threads(restore);
    } else {
        errx(2, "usage: bare snapshot SOURCE IMAGE LEVEL | restore IMAGE TARGET | hash SOURCE");
    }
    return fsync(output) != 0;
}
