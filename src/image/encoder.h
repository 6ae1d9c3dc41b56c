/* Writes an image from front to back. */
#pragma once

#include "image/format.h"
#include "image/output.h"

struct encoder;

/* Fills in the header's id and, if that is 0, its time, and writes the header. The output stays
 * the caller's, and must outlive the encoder. */
struct encoder *encoder_new(struct task *task, struct output *output, struct image_header *header,
                            struct error *error) MUST_CHECK;
void encoder_free(struct encoder *encoder);

/* Takes a batch that has been through codec_compress. Batches must come in order, pass after pass. */
bool encoder_put(struct encoder *encoder, const struct batch *batch, struct error *error) MUST_CHECK;
/* Writes the index, the spare header and the trailer. The caller sets the trailer's `map` and `inconsistent`,
 * and for a layered image its `digest`. This function fills in the rest. */
bool encoder_finish(struct encoder *encoder, struct image_trailer *trailer, struct error *error) MUST_CHECK;
