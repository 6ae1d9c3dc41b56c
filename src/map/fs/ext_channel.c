#include "map/fs/ext_channel.h"

#ifdef NSCLONE_EXT2FS

#include "base/container_of.h"

/* libext2fs hands `open` nothing but a name. */
static _Thread_local struct ext_channel *being_opened;

static errcode_t open_channel(const char *name, int flags, io_channel *io)
{
    (void)name;
    (void)flags;
    *io = &being_opened->io;
    return 0;
}

static errcode_t do_nothing(io_channel io)
{
    (void)io;
    return 0;
}

static errcode_t set_block_size(io_channel io, int block_size)
{
    io->block_size = block_size;
    return 0;
}

/* A negative count is a number of bytes. */
static errcode_t read_blocks(io_channel io, unsigned long long block, int count, void *data)
{
    struct ext_channel *channel = container_of(io, struct ext_channel, io);
    const uint64_t block_bytes = (uint64_t)io->block_size;
    const uint64_t bytes = count < 0 ? (uint64_t) - (int64_t)count : (uint64_t)count * block_bytes;

    if (!channel->has_failed)
        channel->has_failed = !query_read(
            channel->query, min_u64(block, DISK_BYTES_MAX / block_bytes) * block_bytes, data, bytes);
    return channel->has_failed ? EXT2_ET_SHORT_READ : 0;
}

static errcode_t read_low_blocks(io_channel io, unsigned long block, int count, void *data)
{
    return read_blocks(io, block, count, data);
}

static errcode_t refuse_writing(io_channel io, unsigned long block, int count, const void *data)
{
    (void)io;
    (void)block;
    (void)count;
    (void)data;
    return EXT2_ET_RO_FILSYS;
}

errcode_t ext_channel_open_fs(struct ext_channel *channel, const struct fs_query *query, int flags,
                              ext2_filsys *fs)
{
    static struct struct_io_manager manager = {
        .magic = EXT2_ET_MAGIC_IO_MANAGER,
        .name = "nsclone",
        .open = open_channel,
        .close = do_nothing,
        .flush = do_nothing,
        .set_blksize = set_block_size,
        .read_blk = read_low_blocks,
        .read_blk64 = read_blocks,
        .write_blk = refuse_writing,
    };

    channel->query = query;
    channel->io = (struct struct_io_channel){
        .magic = EXT2_ET_MAGIC_IO_CHANNEL, .manager = &manager, .block_size = (int)KIB, .refcount = 1};
    being_opened = channel;

    const errcode_t result = ext2fs_open2("volume", NULL, flags, 0, 0, &manager, fs);

    being_opened = NULL;
    return result;
}

#endif
