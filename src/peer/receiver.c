#include "peer/receiver.h"

#include "base/container_of.h"
#include "peer/leaf_exchange.h"

#include <fcntl.h>
#include <string.h>

static bool forward_progress(void *context, const struct nsclone_progress *progress)
{
    struct task *job_task = ((struct receiver *)context)->job_task;

    job_task->progress = *progress;
    return !task_is_stopping(job_task);
}

/* A note that cannot be sent is lost with the connection, which ends the job anyway. */
static void send_note(const struct receiver *receiver, uint32_t kind, const char *text)
{
    struct error ignored;

    (void)!send_text_message(receiver->channel, MESSAGE_NOTE, kind, text, &ignored);
}

static void forward_note(void *context, enum nsclone_note kind, const char *text)
{
    send_note(context, kind, text);
}

static void forward_alert(void *context, const char *text)
{
    send_note(context, NOTE_ALERT, text);
}

static bool forward_question(void *context, const char *what)
{
    const struct receiver *receiver = context;
    struct message message;
    struct error ignored;
    const char *text = NULL;
    uint32_t agreed = 0;

    if (!send_text_message(receiver->channel, MESSAGE_QUESTION, 0, what, &ignored) ||
        !channel_receive(receiver->channel, &message, &ignored))
        return false;
    if (message.type != MESSAGE_ANSWER || !text_message_decode(&message, &agreed, &text))
        return false;
    return agreed == 1;
}

/* The notes that are left go to our own caller. */
static void disconnect(struct receiver *receiver)
{
    receiver->task.callbacks = receiver->job_task->callbacks;
    channel_close(TAKE(receiver->channel));
    task_end(&receiver->task);
    for (int fd = STDOUT_FILENO; fd >= STDIN_FILENO; fd--)
        fcntl(fd, F_SETFL, receiver->descriptor_flags[fd]);
}

bool receiver_open(struct receiver *receiver, struct task *job_task, uint32_t timeout_ms, struct error *error)
{
    const struct task_callbacks callbacks = {receiver, forward_progress, forward_note, forward_alert,
                                             forward_question};
    const struct channel_ends ends = {
        .peer = "the sender", .input = STDIN_FILENO, .output = STDOUT_FILENO, .diagnostics = -1};

    if (isatty(STDIN_FILENO) || isatty(STDOUT_FILENO))
        return fail(error, NSCLONE_USAGE,
                    "receive is run by `nsclone migrate SOURCE HOST:TARGET`, and without a terminal");

    /* The two may be one socket, so both sets of flags are saved before either is changed. */
    for (int fd = STDIN_FILENO; fd <= STDOUT_FILENO; fd++)
        receiver->descriptor_flags[fd] = fcntl(fd, F_GETFL);
    for (int fd = STDIN_FILENO; fd <= STDOUT_FILENO; fd++) {
        fcntl(fd, F_SETFL, receiver->descriptor_flags[fd] | O_NONBLOCK);
        fcntl(fd, F_SETPIPE_SZ, (int)MIB);
    }
    receiver->job_task = job_task;
    task_begin(&receiver->task, callbacks, job_task->threads, 0);
    receiver->channel = channel_open(&receiver->task, ends, timeout_ms, error);
    if (receiver->channel != NULL)
        return true;
    disconnect(receiver);
    return false;
}

/* Gives the name as `allow` spells it, so that the sender cannot swap a link in between; or NULL. */
static const char *allowed_name(const char *const *allow, const char *wanted)
{
    char real_wanted[PATH_MAX];
    char real[PATH_MAX];
    const bool exists = realpath(wanted, real_wanted) != NULL;

    for (const char *const *name = allow; name != NULL && *name != NULL; name++) {
        if (strcmp(*name, wanted) == 0 ||
            (exists && realpath(*name, real) != NULL && strcmp(real, real_wanted) == 0))
            return *name;
    }
    return allow == NULL ? wanted : NULL;
}

static bool take_request(struct receiver *receiver, struct error *error)
{
    struct migration_request *request = &receiver->request;
    struct message message;

    if (!channel_receive(receiver->channel, &message, error))
        return false;
    if (!request_decode(&message, request))
        return fail(error, NSCLONE_USAGE, "the request makes no sense to this version of nsclone");
    if (!target_check_settings(&request->settings, error))
        return false;
    receiver->task.rate_bytes = request->rate_bytes;
    channel_set_timeout(receiver->channel, request->timeout_ms);
    return true;
}

static struct contents contents_of(struct receiver *receiver)
{
    const struct migration_request *request = &receiver->request;
    const struct image_header *header = receiver->image->header;
    char boot_id[BOOT_ID_BYTES];

    own_boot_id(boot_id);

    const bool is_same_host = boot_id[0] != '\0' && strcmp(boot_id, request->boot_id) == 0;

    return (struct contents){
        .disk = header->disk,
        .fitter = &receiver->fitter.fitter,
        .has_passes = header_has(header, FEATURE_PASSES),
        .origin = is_same_host ? &request->source : NULL,
        .source_name = header->source,
        .container = container_named(request->container),
    };
}

bool receiver_check_request(struct receiver *receiver, const char *const *allow, struct losses *losses,
                            struct error *error)
{
    const struct migration_request *request = &receiver->request;

    if (!take_request(receiver, error))
        return false;

    const char *name = allowed_name(allow, request->target);

    if (name == NULL)
        return fail(error, NSCLONE_REFUSED, "%.3000s is not allowed as a target (receive --allow)",
                    request->target);
    receiver->image = image_reader_from_peer(&receiver->task, channel_byte_stream(receiver->channel), error);
    if (receiver->image == NULL)
        return false;
    if (header_has(receiver->image->header, FEATURE_PARENT) != request->settings.delta)
        return fail(error, NSCLONE_DAMAGED, "the stream is not what the request announced");
    remote_fitter_init(&receiver->fitter, receiver->channel);
    return target_open(&receiver->target, &receiver->task, name, contents_of(receiver), request->settings,
                       losses, error);
}

static bool send_facts(const struct receiver *receiver, bool with_digest, struct error *error)
{
    const struct text digest = text_hex(receiver->target.result.digest, DIGEST_BYTES);
    struct nsclone_fact facts[TARGET_FACTS_MAX + 1];
    size_t count = target_facts(&receiver->target, facts);
    struct message message;

    if (with_digest)
        facts[count++] = (struct nsclone_fact){"digest", NSCLONE_TEXT, .text = digest.s};
    for (size_t i = 0; i < count; i++) {
        fact_encode(&facts[i], &message);
        if (!channel_send(receiver->channel, message.type, message.content, message.bytes, error))
            return false;
    }
    return true;
}

static bool send_digests(void *context, struct error *error)
{
    struct receiver *receiver = context;
    const bool ok = send_leaves(receiver->channel, &receiver->digests.baseline, error);

    /* The sender would wait for the digests for ever, and we for its data. */
    if (!ok)
        task_stop(&receiver->task);
    target_digests_close(&receiver->digests);
    return ok;
}

static bool confirm_pass(struct target *target, struct error *error)
{
    struct receiver *receiver = container_of(target, struct receiver, target);

    /* The sender paces the later passes, since only it knows which of them a workload waits for. */
    receiver->task.ignores_rate = header_has(receiver->image->header, FEATURE_PASSES);
    if (!target_flush(target, error) || !send_text_message(receiver->channel, MESSAGE_PASSED, 0, "", error))
        return false;

    /* The sender reads its next pass while this one is read back. */
    if (!target->sink.wait(&target->sink, error))
        return false;
    return channel_version(receiver->channel) < PROTOCOL_PAGES ||
           send_text_message(receiver->channel, MESSAGE_READ_BACK, 0, "", error);
}

bool receiver_say_ready(struct receiver *receiver, struct error *error)
{
    const struct image_header *header = receiver->image->header;
    struct target *target = &receiver->target;

    /* It is the sender that compares fingerprints, so they are made with the sender's key. */
    target->sink.fingerprint_key = header_allows_patches(header) ? &header->fingerprint_key : NULL;
    if (target->settings.delta && !target_digests_start(&receiver->digests, target, error))
        return false;
    if (!target_prepare(target, error) || !send_facts(receiver, false, error))
        return false;
    if (!send_text_message(receiver->channel, MESSAGE_READY, 0, "", error))
        return false;
    /* An older sender would not tell its user of the namespace. */
    if (channel_version(receiver->channel) >= PROTOCOL_PAGES)
        target_allow_resuming(target);
    if (target->settings.delta)
        background_start(&receiver->digest_sender, send_digests, receiver);
    target->after_pass = confirm_pass;
    return true;
}

/* "interrupted" is no cause, unless the caller has cancelled. The connection or the sending of digests has
 * then stopped the task, and has the real error. */
static void stop_and_explain(struct receiver *receiver, struct error *error)
{
    const bool is_only_an_echo = error->status == NSCLONE_CANCELLED && !receiver->task.cancelled;

    task_stop(&receiver->task);

    const struct error *digest_error = background_join(&receiver->digest_sender);

    if (is_only_an_echo && channel_state(receiver->channel, error) == CHANNEL_OPEN && digest_error != NULL)
        *error = *digest_error;
}

static bool send_verdict(struct receiver *receiver, const struct error *failure, struct error *error)
{
    if (!send_facts(receiver, failure == NULL && receiver->target.result.is_written, error))
        return false;
    if (failure != NULL)
        return send_text_message(receiver->channel, MESSAGE_RESULT, failure->status, failure->message, error);
    return send_text_message(receiver->channel, MESSAGE_RESULT, NSCLONE_OK, "", error);
}

bool receiver_close(struct receiver *receiver, bool ok, struct error *error)
{
    struct error *failure = ok ? NULL : error;
    struct error send_error;

    if (!ok)
        stop_and_explain(receiver, error);
    target_digests_close(&receiver->digests);
    target_close(&receiver->target, failure);
    overlay_close(&receiver->fitter.fitter.overlay);
    if (!send_verdict(receiver, failure, &send_error) && ok) {
        *error = send_error;
        ok = false;
    }
    image_reader_close(TAKE(receiver->image));
    disconnect(receiver);
    return ok;
}
