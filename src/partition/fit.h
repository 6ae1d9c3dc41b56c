/* Decides whether a disk fits a target of another size, and what --fit does to it: it leaves out what lies
 * past a smaller target's end, and writes a GPT for the target's size. */
#pragma once

#include "partition/layout.h"
#include "partition/overlay.h"

/* What a target asks once it knows its size. It may ask again, with another size. */
struct fitter {
    /* Sets `overlay`, or refuses. `room_bytes` is whole blocks of both the disk and the target. */
    bool (*plan)(struct fitter *fitter, const char *target, uint64_t room_bytes, struct error *error);
    struct overlay overlay;
};

struct fit_result {
    bool is_planned;
    uint64_t left_out_bytes;
    bool moves_gpt;
    uint64_t least_bytes; /* the smallest target that would do; 0 if that is unknown */
};

/* Starts zeroed. The result stays after fit_close. */
struct fit {
    struct fitter fitter; /* it also tells the user what it has planned */
    struct disk_sample sample;
    struct disk_layout layout;
    bool has_layout;
    uint64_t room_bytes; /* of the latest plan */
    struct fit_result result;
};

/* Neither reads anything yet. */
void fit_of_device(struct fit *fit, struct task *task, struct device *device, enum nsclone_map map);
void fit_of_image(struct fit *fit, struct image_reader *image);
void fit_close(struct fit *fit);

/* As the fitter's `plan`, but in silence. The message of a refusal is a clause about the disk. */
bool fit_plan(struct fit *fit, uint64_t room_bytes, struct error *error) MUST_CHECK;

void fit_forget_plan(struct fit *fit);

/* As image_reader_stream, but with a hole in place of what the plan leaves out. Unless `checks_all`, the
 * records of that are not read from a file. Of a pipe, what could not be seen ahead of time is kept for
 * fit_confirm. */
struct stream *fit_image_stream(struct fit *fit, struct image_stream_settings settings, bool checks_all,
                                struct error *error) MUST_CHECK;

/* After the copy of a live source or of a pipe: fails unless the plan, if any, holds for the disk as it is
 * now known. */
bool fit_confirm(struct fit *fit, struct error *error) MUST_CHECK;

/* Adds to the refusal of a target that is too small whether --fit would help. */
void fit_advise(struct fit *fit, uint64_t room_bytes, struct error *refusal);
