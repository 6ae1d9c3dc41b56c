#include "peer/sender.h"

#include "base/container_of.h"
#include "base/process.h"
#include "peer/fit_exchange.h"
#include "source/wrapped_disk.h"

#include <string.h>
#include <sys/wait.h>

#define FAREWELL_SECONDS 5.0   /* for a peer that is ending to say why, and to exit */
#define LAST_WORDS_SECONDS 0.1 /* for the standard error of the remote shell to arrive */

/* Exit codes of a shell. */
enum {
    NOT_EXECUTABLE = 126,
    NOT_FOUND = 127,
};

/* The receiver is not trusted to add any other key to our report. */
static const char *const relayed_keys[RELAYED_FACTS] = {
    "target",
    "controller",
    "lba_format",
    "lba_format_reason",
    "namespace_size_bytes",
    "namespace_size_reason",
    "namespace_capacity_bytes",
    "namespace_capacity_reason",
    "nsid",
    "namespace_identity",
    "target_size_bytes",
    "written_bytes",
    "verified",
};

static void take_fact(struct sender *sender, const struct nsclone_fact *fact)
{
    if (strcmp(fact->key, "digest") == 0)
        sender->their_digest = text_printf("%s", fact->text);
    for (size_t i = 0; i < RELAYED_FACTS; i++) {
        struct relayed_fact *relayed = &sender->result.relayed[i];

        if (strcmp(fact->key, relayed_keys[i]) != 0)
            continue;
        snprintf(relayed->text, sizeof relayed->text, "%s", fact->text);
        relayed->fact = (struct nsclone_fact){
            .key = relayed_keys[i],
            .type = fact->type == NSCLONE_REAL ? NSCLONE_NUMBER : fact->type,
            .number = fact->type == NSCLONE_BOOLEAN ? fact->number != 0 : fact->number,
            .text = fact->type == NSCLONE_TEXT ? relayed->text : NULL,
        };
        if (strcmp(fact->key, "target") == 0)
            sender->sink.name = relayed->text;
    }
}

static void relay_note(const struct sender *sender, uint32_t kind, const char *text)
{
    if (kind == NOTE_ALERT)
        task_alert(sender->task, "%s: %s", sender->host, text);
    else
        task_note(sender->task, kind == NSCLONE_NOTE_DETAIL ? NSCLONE_NOTE_DETAIL : NSCLONE_NOTE_WARNING,
                  "%s: %s", sender->host, text);
}

static bool answer(const struct sender *sender, const char *question, struct error *error)
{
    char what[MESSAGE_MAX];

    snprintf(what, sizeof what, "%s: %.3500s", sender->host, question);

    const bool agreed = task_ask(sender->task, what);

    if (!task_tick(sender->task, error))
        return false;
    return send_text_message(sender->channel, MESSAGE_ANSWER, agreed, "", error);
}

/* Acts on the next message, and sets its *type. Fails with the receiver's error if that is the message. */
static bool listen_once(struct sender *sender, bool answers, enum message_type *type, struct error *error)
{
    struct message message;
    struct nsclone_fact fact;
    const char *text = "";
    uint32_t number = 0;

    if (!channel_receive(sender->channel, &message, error))
        return false;
    *type = message.type;
    if (*type == MESSAGE_FACT && fact_decode(&message, &fact)) {
        take_fact(sender, &fact);
        return true;
    }
    if (*type == MESSAGE_ROOM && answers && sender->settings.target.fit && !sender->result.was_ready)
        return answer_room(sender->channel, &message, sender->settings.fit, error);
    if (*type == MESSAGE_FACT || *type < MESSAGE_READY || !text_message_decode(&message, &number, &text))
        return fail(error, NSCLONE_FAILED, "%s has broken the migration protocol", sender->host);

    if (*type == MESSAGE_QUESTION && answers)
        return answer(sender, text, error);
    if (*type == MESSAGE_NOTE)
        relay_note(sender, number, text);
    if (*type == MESSAGE_PASSED)
        sender->passes_confirmed++;
    if (*type == MESSAGE_READ_BACK)
        sender->passes_read_back++;
    sender->has_verdict = *type == MESSAGE_RESULT;
    if (sender->has_verdict && number != NSCLONE_OK)
        return fail(error, number <= NSCLONE_DAMAGED ? number : NSCLONE_FAILED, "%s: %s", sender->host, text);
    return true;
}

static bool await(struct sender *sender, enum message_type wanted, struct error *error)
{
    enum message_type type = MESSAGE_ALIVE;

    while (type != wanted) {
        if (sender->has_verdict)
            return fail(error, NSCLONE_FAILED, "%s claims success too early", sender->host);
        if (!listen_once(sender, true, &type, error))
            return false;
    }
    return true;
}

static void learn_level(struct level_chooser *chooser, const struct batch *written)
{
    struct sender *sender = container_of(chooser, struct sender, chooser);
    const struct batch_costs costs = {
        .data_bytes = (double)batch_stored_bytes(written),
        .sent_bytes = (double)batch_coded_bytes(written),
        .compress_seconds = written->compress_seconds,
        .other_work_seconds = written->work_seconds - written->compress_seconds,
        .link_seconds = channel_take_link_seconds(sender->channel),
    };

    adaptive_level_learn(&sender->adaptive, written->level, costs, now_seconds());
    chooser->level = sender->adaptive.level;
}

/* Each pass starts at the default level. One batch at a high level could take longer than a pause may. */
static bool send_pass(struct sink *sink, struct stream *stream, struct error *error)
{
    struct sender *sender = container_of(sink, struct sender, sink);

    adaptive_level_begin(&sender->adaptive, sender->task->threads, now_seconds());
    sender->chooser = (struct level_chooser){sender->adaptive.level, learn_level};
    sender->passes_sent++;
    return sender->writer.sink.write(&sender->writer.sink, stream, error);
}

static bool await_passes(struct sink *sink, struct error *error)
{
    struct sender *sender = container_of(sink, struct sender, sink);

    while (sender->passes_confirmed < sender->passes_sent && !sender->is_disk_empty) {
        if (!await(sender, MESSAGE_PASSED, error))
            return false;
    }
    return true;
}

static bool await_reading_back(struct sink *sink, struct error *error)
{
    struct sender *sender = container_of(sink, struct sender, sink);

    if (channel_version(sender->channel) < PROTOCOL_PAGES)
        return true;
    while (sender->passes_read_back < sender->passes_confirmed) {
        if (!await(sender, MESSAGE_READ_BACK, error))
            return false;
    }
    return true;
}

/* The receiver checks the target itself, but one before 1.2 does not, so the name is judged here too. */
static bool check_container(const struct source *source, const char *target, struct error *error)
{
    const bool names_device = strncmp(target, "/dev/", strlen("/dev/")) == 0 &&
                              strncmp(target, "/dev/shm/", strlen("/dev/shm/")) != 0;

    if (names_device && !check_not_onto_device(source->container, source->device->name, NULL, error))
        return false;
    warn_of_container(source->task, source->container, source->device->name);
    return true;
}

static bool send_request(struct sender *sender, const struct source *source, const char *target,
                         struct error *error)
{
    const struct sender_settings *settings = &sender->settings;
    struct migration_request request = {
        .settings = settings->target,
        .rate_bytes = sender->task->rate_bytes,
        .timeout_ms = settings->timeout_ms,
        .source = source->device->status,
    };
    struct message message;

    if (strlen(target) >= sizeof request.target)
        return fail(error, NSCLONE_USAGE, "the target's name is too long");
    snprintf(request.target, sizeof request.target, "%s", target);
    if (source->container != NULL)
        snprintf(request.container, sizeof request.container, "%s", source->container->name);
    own_boot_id(request.boot_id);
    request_encode(&request, &message);

    if (!shell_start(&sender->shell, &settings->shell, sender->host, error))
        return false;
    sender->channel = channel_open(sender->task, sender->shell.ends, settings->timeout_ms, error);
    if (sender->channel == NULL || !channel_await_greeting(sender->channel, error))
        return false;
    if (settings->target.fit && channel_version(sender->channel) < PROTOCOL_FIT)
        return fail(error, NSCLONE_REFUSED,
                    "the nsclone on %s is older than 1.6, and has no --fit; update it", sender->host);
    return channel_send(sender->channel, message.type, message.content, message.bytes, error);
}

/* With --delta, the stream is an incremental whose parent is the target. */
static bool send_header(struct sender *sender, struct image_header header, struct error *error)
{
    const bool takes_pages = channel_version(sender->channel) >= PROTOCOL_PAGES;
    const struct image_writer_settings settings = {
        .level = sender->settings.level,
        .chooser = sender->settings.adapts_level ? &sender->chooser : NULL,
        .packed = true,
        .purpose = takes_pages ? IMAGE_TO_SEND : IMAGE_TO_SEND_AS_VERSION_1};
    struct output *output =
        output_to_byte_stream(sender->task, channel_byte_stream(sender->channel), sender->sink.name, error);

    if (sender->settings.target.delta) {
        header.features |= FEATURE_PARENT;
        header.parent.depth = 1;
    }
    if (!takes_pages && header_is_layered(&header))
        task_note(sender->task, NSCLONE_NOTE_INFO,
                  "the nsclone on %s is older than 1.3, so each change costs 64 KiB instead of 4 KiB",
                  sender->host);
    if (!image_writer_begin(&sender->writer, output, header, settings, error))
        return false;
    sender->sink.fingerprint_key = sender->writer.sink.fingerprint_key;
    return output_flush(output, error);
}

bool sender_open(struct sender *sender, const struct location *location, const struct source *source,
                 struct image_header header, struct sender_settings settings, struct losses *losses,
                 struct error *error)
{
    sender->sink = (struct sink){.name = location->path,
                                 .is_slow = true,
                                 .write = send_pass,
                                 .wait = await_passes,
                                 .wait_until_idle = await_reading_back};
    sender->task = source->task;
    sender->settings = settings;
    sender->host = location->host;
    sender->target_name = location->path;
    sender->is_disk_empty = header.disk.size_bytes == 0;
    image_writer_init(&sender->writer, source->task, location->path, losses);
    if (!check_container(source, location->path, error) ||
        !send_request(sender, source, location->path, error))
        return false;
    if (!send_header(sender, header, error))
        return false;
    remote_baseline_init(&sender->remote, sender->channel, sender->host);
    sender->result.has_sent_header = true;
    if (settings.target.dry_run)
        return await(sender, MESSAGE_RESULT, error);
    sender->result.was_ready = await(sender, MESSAGE_READY, error);
    sender->result.keeps_namespace = sender->result.was_ready && settings.target.create &&
                                     header.disk.zone_bytes == 0 &&
                                     channel_version(sender->channel) >= PROTOCOL_PAGES;
    return sender->result.was_ready;
}

bool sender_finish(struct sender *sender, const struct disk_summary *summary, struct error *error)
{
    if (!image_writer_finish(&sender->writer, summary, error) || !channel_end_stream(sender->channel, error))
        return false;
    task_stage(sender->task, NULL, 0);
    if (!await(sender, MESSAGE_RESULT, error))
        return false;
    sender->result.is_complete = true;
    sender->result.sent_bytes = channel_sent_bytes(sender->channel);
    sender->result.received_bytes = channel_received_bytes(sender->channel);
    if (strcmp(sender->their_digest.s, text_hex(sender->writer.result.contents.digest, DIGEST_BYTES).s) != 0)
        return fail(error, NSCLONE_DAMAGED, "%s did not arrive at the source's digest", sender->host);
    return true;
}

static void explain_silence(struct sender *sender, struct error *error)
{
    const struct shell_settings *settings = &sender->settings.shell;
    const int status = shell_stop(&sender->shell, FAREWELL_SECONDS);

    if (WIFEXITED(status) && (WEXITSTATUS(status) == NOT_FOUND || WEXITSTATUS(status) == NOT_EXECUTABLE))
        error_set(error, NSCLONE_REFUSED,
                  "%s was not found on %s, or %s here; install it, or give its path with --remote-nsclone",
                  settings->remote_nsclone != NULL ? settings->remote_nsclone : "nsclone", sender->host,
                  settings->rsh != NULL ? "the command of --rsh" : "ssh");
    else
        error_set(error, NSCLONE_FAILED, "no connection to nsclone on %s: the remote shell %s", sender->host,
                  process_describe_exit(status).s);
}

/* Reads the messages that are left. True if the receiver's error is among them. */
static bool find_their_error(struct sender *sender, struct error *theirs)
{
    enum message_type type = MESSAGE_ALIVE;

    while (!sender->has_verdict) {
        if (!listen_once(sender, false, &type, theirs))
            return sender->has_verdict;
    }
    return false;
}

void sender_explain(struct sender *sender, struct error *error)
{
    struct channel *channel = sender->channel;
    struct error link_error;
    struct error theirs;

    if (channel == NULL)
        return;

    const double deadline = now_seconds() + (channel_peer_stopped_reading(channel) ? FAREWELL_SECONDS : 0);

    while (channel_state(channel, &link_error) == CHANNEL_OPEN && now_seconds() < deadline &&
           !sender->has_verdict)
        usleep(1000);

    const enum channel_state state = channel_state(channel, &link_error);
    const bool is_only_an_echo = error->status == NSCLONE_CANCELLED || error->cause == CAUSE_CONNECTION ||
                                 channel_peer_stopped_reading(channel);

    sender->is_link_broken = state == CHANNEL_BROKEN;
    if (state == CHANNEL_OPEN || sender->has_verdict || sender->task->cancelled || !is_only_an_echo)
        return;
    *error = find_their_error(sender, &theirs) ? theirs : link_error;
    if (state == CHANNEL_UNANSWERED)
        explain_silence(sender, error);
    if (sender->has_verdict)
        return;
    usleep((useconds_t)(LAST_WORDS_SECONDS * 1e6));
    if (channel_diagnostics(channel).s[0] != '\0')
        error_append(error, " (%s)", channel_diagnostics(channel).s);
}

static const struct relayed_fact *relayed(const struct sender *sender, const char *key)
{
    size_t i = 0;

    while (strcmp(relayed_keys[i], key) != 0)
        i++;
    return &sender->result.relayed[i];
}

uint64_t sender_room_bytes(const struct sender *sender)
{
    return relayed(sender, "target_size_bytes")->fact.number;
}

void sender_mention_namespace(const struct sender *sender, struct error *error)
{
    const bool has_told = sender->has_verdict && !sender->result.is_complete;
    struct namespace_result created = {.controller = sender->target_name,
                                       .nsid = (uint32_t)relayed(sender, "nsid")->fact.number};

    snprintf(created.identity, sizeof created.identity, "%.255s",
             relayed(sender, "namespace_identity")->text);

    if (has_told || !sender->result.has_sent_header || sender->settings.target.dry_run)
        return;
    if (sender->result.keeps_namespace || sender->has_verdict)
        mention_kept_namespace(error, sender->host, sender->sink.name, &created);
    else
        error_append(error, ". A new namespace may be left; to check, run on %s: nvme list-ns --all %s",
                     sender->host, text_quoted(sender->target_name).s);
}

void sender_close(struct sender *sender)
{
    image_writer_close(&sender->writer);
    channel_close(TAKE(sender->channel));
    shell_close(&sender->shell, sender->is_link_broken ? 0 : FAREWELL_SECONDS);
}
