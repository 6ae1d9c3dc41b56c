/* --fit between hosts. Only the receiver knows the target's size, and only the sender can read the source. So
 * the receiver asks, and the sender plans. */
#pragma once

#include "partition/fit.h"
#include "peer/channel.h"

/* The receiver's fitter. Close its overlay afterwards. */
struct remote_fitter {
    struct fitter fitter;
    struct channel *channel;
};

void remote_fitter_init(struct remote_fitter *remote, struct channel *channel);

/* For the sender: answers a MESSAGE_ROOM. A refusal is sent, and comes back as the receiver's error. */
bool answer_room(struct channel *channel, const struct message *question, struct fit *fit,
                 struct error *error) MUST_CHECK;
