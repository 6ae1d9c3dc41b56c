/* Reads an image from front to back, and checks everything but the data, which codec_decode checks. */
#pragma once

#include "image/format.h"
#include "image/input.h"

struct decoder;

/* Reads the header, and the trailer too if the input can seek. In a salvage, those two are all that the
 * decoder provides. The input stays the caller's, and must outlive the decoder. */
struct decoder *decoder_new(struct input *input, struct error *error) MUST_CHECK;
void decoder_free(struct decoder *decoder);
DEFINE_CLEANUP(decoder_free, struct decoder)

const struct image_header *decoder_header(const struct decoder *decoder);
/* NULL until the trailer has been read. */
const struct image_trailer *decoder_trailer(const struct decoder *decoder);

bool decoder_has_more(struct decoder *decoder, bool *more, struct error *error) MUST_CHECK;
/* Reads the next record's table into the batch, and with `with_frames` its frames into `coded`. `copies` is
 * as for input_read_deferred. */
bool decoder_next(struct decoder *decoder, struct batch *batch, bool with_frames,
                  struct deferred_copies *copies, struct error *error) MUST_CHECK;
/* After the last record: checks the index and the trailer, and that nothing follows. The caller must check a
 * layered image's digest. */
bool decoder_finish(struct decoder *decoder, struct error *error) MUST_CHECK;
