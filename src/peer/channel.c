#include "peer/channel.h"

#include "base/background_thread.h"
#include "base/bytes.h"
#include "base/container_of.h"
#include "base/units.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/uio.h>
#include <unistd.h>

#define GREETING "nsclone migrate\n"
#define WINDOW_BYTES (8 * MIB) /* how far a byte stream's writer may get ahead of its reader */
#define CREDIT_BYTES MIB       /* the reader grants more each time that it has taken this much */
#define DATA_BYTES_MAX (256 * KIB)
#define KEEPALIVE_SECONDS 0.25
#define PROMPT_SECONDS 120.0     /* the extra time for the greeting, with `may_prompt` */
#define CANCEL_STALL_SECONDS 0.5 /* once the task is stopping, a send that stalls this long is abandoned */

enum {

    GREETING_BYTES = sizeof GREETING - 1,
    HEAD_BYTES = 8,
    QUEUE_MAX = 256
};

struct queued_message {
    struct queued_message *next;
    struct message message;
};

struct channel {
    struct byte_stream byte_stream;
    struct task *task;
    struct channel_ends ends;
    _Atomic uint32_t timeout_ms;
    _Atomic uint64_t sent_bytes;
    _Atomic uint64_t arrived_bytes; /* of all messages */
    pthread_t listener;
    atomic_bool closing;
    atomic_bool peer_stopped_reading;
    bool has_listener;

    _Atomic uint32_t version; /* that both ends speak; 0 until the peer's greeting has arrived */

    /* Only the listener thread uses these. */
    double received_at;
    double keepalive_at;
    enum channel_state end_state; /* what `state` becomes when receiving fails */

    double link_seconds; /* only the writer of the byte stream uses this */

    pthread_mutex_t sending;
    bool cut_off; /* a message was only partly sent, so no other can follow */

    pthread_mutex_t lock; /* guards the fields below, except `ring` and `credited_bytes` */
    pthread_cond_t changed;
    enum channel_state state;
    struct error error;
    struct text diagnostics;
    struct queued_message *queue;
    size_t queue_length;

    uint8_t *ring;           /* WINDOW_BYTES of the incoming byte stream */
    uint64_t received_bytes; /* put into the ring so far */
    uint64_t taken_bytes;    /* read from the ring so far */
    uint64_t credited_bytes; /* how much of `taken_bytes` the peer has been told of */
    bool ended;              /* the incoming byte stream is complete */
    uint64_t credit_bytes;   /* how much more of the outgoing byte stream may be sent */
};

DEFINE_CLEANUP(channel_close, struct channel)

/* Only the first reason is kept. */
static void end_connection(struct channel *channel, enum channel_state state, const struct error *error)
{
    pthread_mutex_lock(&channel->lock);
    if (channel->state == CHANNEL_OPEN) {
        channel->state = state;
        channel->error = *error;
        channel->error.cause = CAUSE_CONNECTION;
    }
    pthread_cond_broadcast(&channel->changed);
    pthread_mutex_unlock(&channel->lock);
}

enum channel_state channel_state(struct channel *channel, struct error *error)
{
    pthread_mutex_lock(&channel->lock);

    const enum channel_state state = channel->state;

    if (state != CHANNEL_OPEN)
        *error = channel->error;
    pthread_mutex_unlock(&channel->lock);
    return state;
}

static bool is_overdue(const struct channel *channel, double since)
{
    return (now_seconds() - since) * 1000 > channel->timeout_ms;
}

static bool stalled(const struct channel *channel, struct error *error)
{
    return fail_because(error, CAUSE_CONNECTION, NSCLONE_FAILED,
                        "the connection to %s has stalled for %.1f s (--timeout)", channel->ends.peer,
                        channel->timeout_ms / 1000.0);
}

/* The caller holds `sending`, or is the only thread. */
static bool transmit(struct channel *channel, struct iovec parts[2], struct error *error)
{
    struct pollfd watch = {.fd = channel->ends.output, .events = POLLOUT};
    double moved_at = now_seconds();

    if (channel->cut_off)
        return fail_because(error, CAUSE_CONNECTION, NSCLONE_FAILED, "the connection to %s was lost",
                            channel->ends.peer);
    channel->cut_off = true;
    while (parts[0].iov_len + parts[1].iov_len > 0) {
        const ssize_t put = writev(channel->ends.output, parts, 2);

        if (put < 0 && (errno == EPIPE || errno == ECONNRESET))
            channel->peer_stopped_reading = true;
        if (put < 0 && errno != EAGAIN && errno != EINTR)
            return fail(error, NSCLONE_FAILED, "the connection to %s was lost: %m", channel->ends.peer);
        for (size_t i = 0, left = put > 0 ? (size_t)put : 0; left > 0 && i < 2; i++) {
            const size_t part = min_u64(left, parts[i].iov_len);

            parts[i] = (struct iovec){(uint8_t *)parts[i].iov_base + part, parts[i].iov_len - part};
            left -= part;
            channel->sent_bytes += part;
            moved_at = now_seconds();
        }
        if (put > 0)
            continue;
        if (task_is_stopping(channel->task) && now_seconds() - moved_at > CANCEL_STALL_SECONDS)
            return fail(error, NSCLONE_CANCELLED, "interrupted");
        if (is_overdue(channel, moved_at)) {
            stalled(channel, error);
            end_connection(channel, CHANNEL_BROKEN, error);
            return false;
        }
        poll(&watch, 1, TASK_TICK_MS);
    }
    channel->cut_off = false;
    return true;
}

static bool transmit_message(struct channel *channel, enum message_type type, const void *content,
                             size_t bytes, struct error *error)
{
    uint8_t head[HEAD_BYTES];
    uint8_t *cursor = head;

    put_u32(&cursor, type);
    put_u32(&cursor, (uint32_t)bytes);
    return transmit(channel, (struct iovec[]){{head, sizeof head}, {(void *)content, bytes}}, error);
}

bool channel_send(struct channel *channel, enum message_type type, const void *content, size_t bytes,
                  struct error *error)
{
    pthread_mutex_lock(&channel->sending);

    const bool ok = transmit_message(channel, type, content, bytes, error);

    pthread_mutex_unlock(&channel->sending);
    return ok;
}

/* If another thread is sending, its message serves as the keepalive. Errors are ignored, because a broken
 * connection shows on the input too. */
static void send_keepalive(struct channel *channel)
{
    struct error ignored;

    if (channel->version == 0 || now_seconds() - channel->keepalive_at < KEEPALIVE_SECONDS ||
        pthread_mutex_trylock(&channel->sending) != 0)
        return;
    if (poll(&(struct pollfd){.fd = channel->ends.output, .events = POLLOUT}, 1, 0) > 0)
        transmit_message(channel, MESSAGE_ALIVE, NULL, 0, &ignored);
    pthread_mutex_unlock(&channel->sending);
    channel->keepalive_at = now_seconds();
}

/* Keeps the end of what the remote shell has printed, with spaces for line breaks. */
static void read_diagnostics(struct channel *channel)
{
    char *kept = channel->diagnostics.s;
    char text[sizeof(struct text) / 2];
    const ssize_t got = read(channel->ends.diagnostics, text, sizeof text);

    if (got == 0 || (got < 0 && errno != EAGAIN && errno != EINTR))
        channel->ends.diagnostics = -1;
    pthread_mutex_lock(&channel->lock);
    for (ssize_t i = 0; i < got; i++) {
        if (strlen(kept) == sizeof(struct text) - 1)
            memmove(kept, kept + 1, sizeof(struct text) - 1);
        kept[strlen(kept)] = (char)(text[i] == '\n' || text[i] == '\r' ? ' ' : text[i]);
    }
    pthread_mutex_unlock(&channel->lock);
}

/* Receives at least one byte. While it waits, it sends keepalives and reads diagnostics. */
static bool receive_some(struct channel *channel, uint8_t *into, size_t capacity, size_t *got,
                         struct error *error)
{
    const double extra_seconds = channel->version == 0 && channel->ends.may_prompt ? PROMPT_SECONDS : 0;

    for (*got = 0; *got == 0;) {
        struct pollfd watches[] = {{.fd = channel->ends.input, .events = POLLIN},
                                   {.fd = channel->ends.diagnostics, .events = POLLIN}};

        send_keepalive(channel);
        poll(watches, COUNT_OF(watches), TASK_TICK_MS);
        if (watches[1].revents != 0)
            read_diagnostics(channel);

        const ssize_t count = read(channel->ends.input, into, capacity);

        if (count > 0) {
            channel->received_at = now_seconds();
            *got = (size_t)count;
            channel->arrived_bytes += *got;
        } else if (count == 0 || (errno != EAGAIN && errno != EINTR)) {
            channel->end_state = channel->version != 0 ? CHANNEL_CLOSED : CHANNEL_UNANSWERED;
            return fail(error, NSCLONE_FAILED, "the connection to %s was lost", channel->ends.peer);
        } else if (is_overdue(channel, channel->received_at + extra_seconds)) {
            return stalled(channel, error);
        }
        if (channel->closing)
            return fail(error, NSCLONE_CANCELLED, "interrupted");
    }
    return true;
}

static bool receive_all(struct channel *channel, uint8_t *into, size_t bytes, struct error *error)
{
    for (size_t got = 0; bytes > 0; into += got, bytes -= got) {
        if (!receive_some(channel, into, bytes, &got, error))
            return false;
    }
    return true;
}

static bool receive_greeting(struct channel *channel, struct error *error)
{
    uint8_t text[128] = {0};
    size_t have = 0;

    for (size_t got = 0; have < GREETING_BYTES && memcmp(text, GREETING, have) == 0; have += got) {
        if (!receive_some(channel, text + have, GREETING_BYTES - have, &got, error))
            return false;
    }
    if (memcmp(text, GREETING, have) != 0) {
        if (read(channel->ends.input, text + have, sizeof text - have - 1) < 0)
            text[have] = '\0';
        return fail(error, NSCLONE_REFUSED,
                    "%s sent '%.*s' instead of nsclone's greeting; is that a login banner? Keep the shell's "
                    "startup files silent when there is no terminal",
                    channel->ends.peer, (int)strcspn((char *)text, "\r\n"), text);
    }
    if (!receive_all(channel, text, sizeof(uint32_t), error))
        return false;

    /* A peer of a later version speaks the earlier ones too, and the lower of the two versions is used. */
    if (load_u32(text) < PROTOCOL_WHOLE_LEAVES)
        return fail(error, NSCLONE_REFUSED, "%s speaks version %u of the protocol, which does not exist",
                    channel->ends.peer, load_u32(text));
    pthread_mutex_lock(&channel->lock);
    channel->version = (uint32_t)min_u64(load_u32(text), PROTOCOL_NEWEST);
    pthread_cond_broadcast(&channel->changed);
    pthread_mutex_unlock(&channel->lock);
    return true;
}

static bool protocol_error(const struct channel *channel, struct error *error)
{
    return fail(error, NSCLONE_FAILED, "%s has broken the migration protocol", channel->ends.peer);
}

static bool receive_data(struct channel *channel, size_t bytes, struct error *error)
{
    pthread_mutex_lock(&channel->lock);

    const bool fits =
        !channel->ended && channel->received_bytes + bytes <= channel->taken_bytes + WINDOW_BYTES;

    pthread_mutex_unlock(&channel->lock);
    if (!fits)
        return protocol_error(channel, error);

    for (size_t piece = 0; bytes > 0; bytes -= piece) {
        const size_t at = channel->received_bytes % WINDOW_BYTES;

        piece = min_u64(bytes, WINDOW_BYTES - at);
        if (!receive_all(channel, channel->ring + at, piece, error))
            return false;
        pthread_mutex_lock(&channel->lock);
        channel->received_bytes += piece;
        pthread_cond_broadcast(&channel->changed);
        pthread_mutex_unlock(&channel->lock);
    }
    return true;
}

/* Acts on one of the channel's own messages, or queues any other for channel_receive. The caller holds
 * `lock`. */
static bool dispatch_message(struct channel *channel, const struct message *message, struct error *error)
{
    struct queued_message **last = &channel->queue;

    if (message->type == MESSAGE_END)
        channel->ended = true;
    if (message->type == MESSAGE_CREDIT && message->bytes >= sizeof(uint32_t))
        channel->credit_bytes += load_u32(message->content);
    if (message->type <= MESSAGE_END)
        return true;
    if (channel->queue_length++ == QUEUE_MAX)
        return protocol_error(channel, error);

    while (*last != NULL)
        last = &(*last)->next;
    *last = allocate(1, sizeof **last, error);
    if (*last == NULL)
        return false;
    (*last)->message = *message;
    return true;
}

static bool receive_message(struct channel *channel, struct error *error)
{
    struct message message;
    uint8_t head[HEAD_BYTES];

    if (!receive_all(channel, head, sizeof head, error))
        return false;

    const uint32_t type = load_u32(head);

    message.bytes = load_u32(head + sizeof type);
    if (type == MESSAGE_DATA)
        return receive_data(channel, message.bytes, error);
    if (type >= MESSAGE_TYPES || message.bytes > MESSAGE_BYTES_MAX)
        return protocol_error(channel, error);
    if (!receive_all(channel, message.content, message.bytes, error))
        return false;
    message.type = type;
    message.content[message.bytes] = '\0';
    if (type == MESSAGE_ALIVE)
        return true;

    pthread_mutex_lock(&channel->lock);

    const bool ok = dispatch_message(channel, &message, error);

    pthread_cond_broadcast(&channel->changed);
    pthread_mutex_unlock(&channel->lock);
    return ok;
}

static void *listen_to_peer(void *argument)
{
    struct channel *channel = argument;
    struct error error;
    bool connected = receive_greeting(channel, &error);

    while (connected)
        connected = receive_message(channel, &error);
    end_connection(channel, channel->end_state, &error);
    if (!channel->closing)
        task_stop(channel->task);

    /* The remote shell often prints the reason only after the connection has ended. */
    while (!channel->closing && channel->ends.diagnostics >= 0) {
        if (poll(&(struct pollfd){.fd = channel->ends.diagnostics, .events = POLLIN}, 1, TASK_TICK_MS) > 0)
            read_diagnostics(channel);
    }
    return NULL;
}

/* Waits until `is_ready`, and returns true with `lock` held. Returns false, without the lock, if the
 * connection ends or the task stops first. */
static bool lock_when(struct channel *channel, bool (*is_ready)(const struct channel *), struct error *error)
{
    for (;;) {
        const bool running = task_tick(channel->task, error);

        pthread_mutex_lock(&channel->lock);
        if (running && !is_ready(channel) && channel->state == CHANNEL_OPEN)
            wait_a_tick(&channel->changed, &channel->lock);
        if (is_ready(channel))
            return true;
        pthread_mutex_unlock(&channel->lock);
        if (channel_state(channel, error) != CHANNEL_OPEN || !running)
            return false;
    }
}

static bool has_greeting(const struct channel *channel)
{
    return channel->version != 0;
}

static bool has_message(const struct channel *channel)
{
    return channel->queue != NULL;
}

static bool has_data(const struct channel *channel)
{
    return channel->taken_bytes < channel->received_bytes || channel->ended;
}

static bool has_credit(const struct channel *channel)
{
    return channel->credit_bytes > 0;
}

bool channel_await_greeting(struct channel *channel, struct error *error)
{
    if (!lock_when(channel, has_greeting, error))
        return false;
    pthread_mutex_unlock(&channel->lock);
    return true;
}

enum protocol_version channel_version(const struct channel *channel)
{
    return channel->version;
}

bool channel_receive(struct channel *channel, struct message *message, struct error *error)
{
    if (!lock_when(channel, has_message, error))
        return false;

    struct queued_message *first = channel->queue;

    channel->queue = first->next;
    channel->queue_length--;
    pthread_mutex_unlock(&channel->lock);
    *message = first->message;
    free(first);
    return true;
}

static bool read_stream(struct byte_stream *byte_stream, uint8_t *into, size_t capacity, size_t *got,
                        struct error *error)
{
    struct channel *channel = container_of(byte_stream, struct channel, byte_stream);
    const size_t at = channel->taken_bytes % WINDOW_BYTES;

    if (!lock_when(channel, has_data, error))
        return false;
    *got = min_u64(min_u64(capacity, CREDIT_BYTES),
                   min_u64(channel->received_bytes - channel->taken_bytes, WINDOW_BYTES - at));
    pthread_mutex_unlock(&channel->lock);
    memcpy(into, channel->ring + at, *got);

    pthread_mutex_lock(&channel->lock);
    channel->taken_bytes += *got;
    pthread_mutex_unlock(&channel->lock);
    if (channel->taken_bytes - channel->credited_bytes < CREDIT_BYTES)
        return true;

    const uint32_t credit = htole32((uint32_t)(channel->taken_bytes - channel->credited_bytes));

    channel->credited_bytes = channel->taken_bytes;
    return channel_send(channel, MESSAGE_CREDIT, &credit, sizeof credit, error);
}

static bool write_stream(struct byte_stream *byte_stream, const uint8_t *bytes, size_t count,
                         struct error *error)
{
    struct channel *channel = container_of(byte_stream, struct channel, byte_stream);

    for (size_t piece = 0; count > 0; bytes += piece, count -= piece) {
        if (!task_tick(channel->task, error) || !lock_when(channel, has_credit, error))
            return false;
        piece = min_u64(min_u64(count, DATA_BYTES_MAX), channel->credit_bytes);
        channel->credit_bytes -= piece;
        pthread_mutex_unlock(&channel->lock);

        const double began_at = now_seconds();

        if (!channel_send(channel, MESSAGE_DATA, bytes, piece, error))
            return false;
        channel->link_seconds += now_seconds() - began_at;
    }
    return true;
}

struct byte_stream *channel_byte_stream(struct channel *channel)
{
    return &channel->byte_stream;
}

bool channel_end_stream(struct channel *channel, struct error *error)
{
    return channel_send(channel, MESSAGE_END, NULL, 0, error);
}

void channel_set_timeout(struct channel *channel, uint32_t timeout_ms)
{
    channel->timeout_ms = timeout_ms;
}

struct text channel_diagnostics(struct channel *channel)
{
    struct text text;

    pthread_mutex_lock(&channel->lock);
    text_copy_trimmed(text.s, sizeof text.s, channel->diagnostics.s, sizeof text.s);
    pthread_mutex_unlock(&channel->lock);
    return text;
}

bool channel_peer_stopped_reading(const struct channel *channel)
{
    return channel->peer_stopped_reading;
}

double channel_take_link_seconds(struct channel *channel)
{
    const double seconds = channel->link_seconds;

    channel->link_seconds = 0;
    return seconds;
}

uint64_t channel_sent_bytes(const struct channel *channel)
{
    return channel->sent_bytes;
}

uint64_t channel_received_bytes(const struct channel *channel)
{
    return channel->arrived_bytes;
}

struct channel *channel_open(struct task *task, struct channel_ends ends, uint32_t timeout_ms,
                             struct error *error)
{
    CLEANUP(channel_closep) struct channel *channel = allocate(1, sizeof *channel, error);
    uint32_t version = htole32(PROTOCOL_NEWEST);

    if (channel == NULL)
        return NULL;
    channel->byte_stream = (struct byte_stream){read_stream, write_stream};
    channel->task = task;
    channel->ends = ends;
    channel->timeout_ms = timeout_ms;
    channel->received_at = now_seconds();
    channel->end_state = CHANNEL_BROKEN;
    channel->credit_bytes = WINDOW_BYTES;
    pthread_mutex_init(&channel->sending, NULL);
    pthread_mutex_init(&channel->lock, NULL);
    condition_init(&channel->changed);

    /* If the peer is gone already, the listener finds out why. */
    if (!transmit(channel, (struct iovec[]){{GREETING, GREETING_BYTES}, {&version, sizeof version}}, error) &&
        !channel->peer_stopped_reading)
        return NULL;
    channel->ring = buffer_new(WINDOW_BYTES, error);
    if (channel->ring == NULL)
        return NULL;
    if (thread_start(&channel->listener, listen_to_peer, channel) != 0) {
        error_set(error, NSCLONE_FAILED, "cannot start a thread");
        return NULL;
    }
    channel->has_listener = true;
    return TAKE(channel);
}

void channel_close(struct channel *channel)
{
    if (channel == NULL)
        return;
    channel->closing = true;
    if (channel->has_listener)
        pthread_join(channel->listener, NULL);
    for (struct queued_message *next = NULL; channel->queue != NULL; channel->queue = next) {
        next = channel->queue->next;
        free(channel->queue);
    }
    buffer_free(channel->ring, WINDOW_BYTES);
    pthread_cond_destroy(&channel->changed);
    pthread_mutex_destroy(&channel->lock);
    pthread_mutex_destroy(&channel->sending);
    free(channel);
}
