/* Another host as a sink: the near end of a migration. It sends the disk as a packed image. */
#pragma once

#include "peer/adaptive_level.h"
#include "peer/leaf_exchange.h"
#include "peer/protocol.h"
#include "peer/shell.h"
#include "stream/image_writer.h"

enum {
    RELAYED_FACTS = 13
};

struct sender_settings {
    struct shell_settings shell;
    struct target_settings target; /* for the receiver */
    struct fit *fit;               /* of the source, for a target with `fit` */
    int32_t level;
    bool adapts_level;
    uint32_t timeout_ms;
};

/* A fact that the receiver has reported of its target. `fact.key` is NULL until it has. */
struct relayed_fact {
    struct nsclone_fact fact;
    char text[PATH_MAX];
};

struct sender_result {
    struct relayed_fact relayed[RELAYED_FACTS];
    bool has_sent_header;
    bool was_ready;       /* the receiver was, so its target may have been written to */
    bool keeps_namespace; /* the receiver has created one, which stays after a failure */
    bool is_complete;     /* the receiver has reported success */
    uint64_t sent_bytes;
    uint64_t received_bytes;
};

/* Starts zeroed. Its result and that of `writer` stay after sender_close. */
struct sender {
    struct sink sink;
    struct task *task;
    struct sender_settings settings;
    const char *host;
    const char *target_name; /* as the user gave it */
    struct shell shell;
    struct channel *channel;
    struct image_writer writer;
    struct level_chooser chooser;
    struct adaptive_level adaptive;
    struct remote_baseline remote; /* what the target holds, with --delta */

    uint32_t passes_sent;
    uint32_t passes_confirmed;
    uint32_t passes_read_back;
    bool is_disk_empty; /* the receiver then confirms no pass */
    bool has_verdict;   /* the receiver has said how it ended */
    bool is_link_broken;
    struct text their_digest;
    struct sender_result result;
};

/* Connects, and waits until the receiver has made its checks and is ready. After a dry run, the receiver has
 * ended. The location must outlive the sender. */
bool sender_open(struct sender *sender, const struct location *location, const struct source *source,
                 struct image_header header, struct sender_settings settings, struct losses *losses,
                 struct error *error) MUST_CHECK;

/* Waits until the target is durable, and checks that it has the source's digest. */
bool sender_finish(struct sender *sender, const struct disk_summary *summary, struct error *error) MUST_CHECK;

/* After any failure. If the other end has given up, this end sees only a stopped task or a failed write, so
 * the error is replaced by the real cause. */
void sender_explain(struct sender *sender, struct error *error);

/* After sender_explain, with --create: adds to the error what the receiver could not say of its namespace. */
void sender_mention_namespace(const struct sender *sender, struct error *error);

/* As `room_bytes` in struct target_result. */
uint64_t sender_room_bytes(const struct sender *sender);

void sender_close(struct sender *sender);
