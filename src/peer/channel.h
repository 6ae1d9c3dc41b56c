/* A connection to the other end of a migration. It carries a byte stream in each direction, and messages. A
 * listener thread always receives, and sends keepalives, so silence means a dead peer or link.
 * docs/migration.md specifies the protocol. */
#pragma once

#include "base/byte_stream.h"
#include "base/task.h"
#include "base/text.h"

enum {
    MESSAGE_BYTES_MAX = 8192
};

enum protocol_version {
    PROTOCOL_WHOLE_LEAVES = 1,
    PROTOCOL_PAGES = 2,
    PROTOCOL_FIT = 3,
    PROTOCOL_NEWEST = PROTOCOL_FIT,
};

enum message_type {
    /* The channel handles these four itself. */
    MESSAGE_ALIVE,
    MESSAGE_DATA,
    MESSAGE_CREDIT,
    MESSAGE_END,

    MESSAGE_REQUEST,
    MESSAGE_ANSWER,
    MESSAGE_READY,
    MESSAGE_QUESTION,
    MESSAGE_NOTE,
    MESSAGE_PASSED,
    MESSAGE_FACT,
    MESSAGE_RESULT,
    MESSAGE_READ_BACK, /* from PROTOCOL_PAGES on */
    MESSAGE_ROOM,      /* these three from PROTOCOL_FIT on */
    MESSAGE_OVERLAY,
    MESSAGE_FIT,
    MESSAGE_TYPES,
};

struct message {
    enum message_type type;
    size_t bytes;
    uint8_t content[MESSAGE_BYTES_MAX + 1]; /* a received message is followed by a zero byte */
};

struct channel_ends {
    const char *peer; /* the peer's name, which must outlive the channel */
    int input;
    int output;
    int diagnostics; /* the standard error of the remote shell, or -1 */
    bool may_prompt; /* the user may be typing a password, so wait longer for the greeting */
};

struct channel;

/* The descriptors stay the caller's, and must be non-blocking. When the connection ends, for whatever reason,
 * the channel stops the task. */
struct channel *channel_open(struct task *task, struct channel_ends ends, uint32_t timeout_ms,
                             struct error *error) MUST_CHECK;
void channel_close(struct channel *channel);

bool channel_await_greeting(struct channel *channel, struct error *error) MUST_CHECK;
/* The highest version that both ends speak, once the peer's greeting or any message has arrived. */
enum protocol_version channel_version(const struct channel *channel);

void channel_set_timeout(struct channel *channel, uint32_t timeout_ms);

/* The byte streams of both directions. One thread may read while another writes. */
struct byte_stream *channel_byte_stream(struct channel *channel);
bool channel_end_stream(struct channel *channel, struct error *error) MUST_CHECK;

/* Any thread may send. Sending still works after the task has been stopped, unless the link stalls. */
bool channel_send(struct channel *channel, enum message_type type, const void *content, size_t bytes,
                  struct error *error) MUST_CHECK;

/* Waits for the next message. Messages that arrived before the connection ended are still delivered. */
bool channel_receive(struct channel *channel, struct message *message, struct error *error) MUST_CHECK;

enum channel_state {
    CHANNEL_OPEN,
    CHANNEL_UNANSWERED, /* closed before the greeting */
    CHANNEL_CLOSED,
    CHANNEL_BROKEN, /* stalled, or the peer broke the protocol */
};

/* Unless the channel is open, sets `error` to what ended the connection. */
enum channel_state channel_state(struct channel *channel, struct error *error);

/* Whether the peer has stopped reading. Its last messages may still be on their way. */
bool channel_peer_stopped_reading(const struct channel *channel);

/* The latest text from `diagnostics`, as one line. */
struct text channel_diagnostics(struct channel *channel);

/* For the writer of the byte stream: how long it has waited for the link since it last asked. Waiting for the
 * peer to read does not count. */
double channel_take_link_seconds(struct channel *channel);

uint64_t channel_sent_bytes(const struct channel *channel);
uint64_t channel_received_bytes(const struct channel *channel);
