#include "peer/fit_exchange.h"

#include "base/bytes.h"
#include "base/container_of.h"
#include "peer/protocol.h"

#include <string.h>

/* The offset takes the place of one more sector. */
#define PIECE_BYTES (MESSAGE_BYTES_MAX - SECTOR_BYTES)

static bool take_piece(struct overlay *overlay, const struct message *message, struct error *error)
{
    const uint64_t offset = message->bytes >= sizeof offset ? load_u64(message->content) : UINT64_MAX;

    return overlay_add(overlay, (struct range){offset, offset + message->bytes - sizeof offset},
                       message->content + sizeof offset, error);
}

static bool ask_sender(struct fitter *fitter, const char *target, uint64_t room_bytes, struct error *error)
{
    struct channel *channel = container_of(fitter, struct remote_fitter, fitter)->channel;
    struct message message;
    uint8_t *cursor = message.content;
    const char *text = NULL;
    uint32_t status = 0;

    overlay_close(&fitter->overlay);
    put_u64(&cursor, room_bytes);
    put_bytes(&cursor, target, strnlen(target, PATH_MAX));
    put_bytes(&cursor, "", 1);
    if (!channel_send(channel, MESSAGE_ROOM, message.content, (size_t)(cursor - message.content), error))
        return false;

    do {
        if (!channel_receive(channel, &message, error))
            return false;
        if (message.type == MESSAGE_OVERLAY && !take_piece(&fitter->overlay, &message, error))
            return false;
    } while (message.type == MESSAGE_OVERLAY);

    if (message.type != MESSAGE_FIT || !text_message_decode(&message, &status, &text))
        return fail(error, NSCLONE_FAILED, "the sender has broken the migration protocol");
    if (status != NSCLONE_OK)
        return fail(error, status == NSCLONE_REFUSED ? NSCLONE_REFUSED : NSCLONE_FAILED, "%.4000s", text);
    return true;
}

void remote_fitter_init(struct remote_fitter *remote, struct channel *channel)
{
    *remote = (struct remote_fitter){.fitter.plan = ask_sender, .channel = channel};
}

static bool send_overlay(struct channel *channel, const struct overlay *overlay, struct error *error)
{
    const uint8_t *data = overlay->data;

    for (const struct range *range = overlay->ranges; range < overlay->ranges + overlay->count; range++) {
        for (uint64_t at = range->start; at < range->end; at += PIECE_BYTES) {
            const size_t bytes = min_u64(PIECE_BYTES, range->end - at);
            uint8_t content[MESSAGE_BYTES_MAX];
            uint8_t *cursor = content;

            put_u64(&cursor, at);
            put_bytes(&cursor, data, bytes);
            if (!channel_send(channel, MESSAGE_OVERLAY, content, sizeof at + bytes, error))
                return false;
            data += bytes;
        }
    }
    return true;
}

bool answer_room(struct channel *channel, const struct message *question, struct fit *fit,
                 struct error *error)
{
    const struct disk *disk = fit->sample.disk;
    const uint64_t room_bytes =
        question->bytes > sizeof room_bytes ? load_u64(question->content) : UINT64_MAX;
    const char *target = (const char *)question->content + sizeof room_bytes;
    struct error refusal;

    if (room_bytes > DISK_BYTES_MAX || (room_bytes != disk->size_bytes && room_bytes % disk->block_size != 0))
        return fail(error, NSCLONE_FAILED, "the receiver has named a size that makes no sense");
    if (fit->fitter.plan(&fit->fitter, target, room_bytes, &refusal))
        return send_overlay(channel, &fit->fitter.overlay, error) &&
               send_text_message(channel, MESSAGE_FIT, NSCLONE_OK, "", error);
    if (refusal.status != NSCLONE_REFUSED) {
        *error = refusal;
        return false;
    }
    return send_text_message(channel, MESSAGE_FIT, NSCLONE_REFUSED, refusal.message, error);
}
