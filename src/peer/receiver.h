/* The far end of a migration: the conversation with the sender, over standard input and output. It trusts
 * nothing that it is sent. */
#pragma once

#include "base/background_thread.h"
#include "peer/fit_exchange.h"
#include "peer/protocol.h"
#include "target/target_digests.h"

/* Starts zeroed. */
struct receiver {
    struct task task;        /* for all of the work; its notes and questions go to the sender */
    struct task *job_task;   /* gets the progress, and can cancel */
    int descriptor_flags[2]; /* of standard input and output, as they were */
    struct channel *channel;
    struct migration_request request;
    struct image_reader *image; /* what the sender sends */
    struct remote_fitter fitter;
    struct target target;
    struct target_digests digests; /* with --delta */
    struct background_thread digest_sender;
};

/* Close the receiver unless this fails. */
bool receiver_open(struct receiver *receiver, struct task *job_task, uint32_t timeout_ms,
                   struct error *error) MUST_CHECK;

/* Reads the request and the image's header, and opens the target. `allow` lists the targets that may be asked
 * for, and ends with NULL. If it is NULL itself, any may. */
bool receiver_check_request(struct receiver *receiver, const char *const *allow, struct losses *losses,
                            struct error *error) MUST_CHECK;

/* Prepares the target, and tells the sender to begin. From then on, each pass that is durable is confirmed.
 */
bool receiver_say_ready(struct receiver *receiver, struct error *error) MUST_CHECK;

/* Closes the target, and tells the sender how the job has ended. Returns `ok`, unless that fails. */
bool receiver_close(struct receiver *receiver, bool ok, struct error *error) MUST_CHECK;
