/* What the two halves of Identify share. In both, offsets are in bytes and carry the specifications' names.
 */
#ifndef EMU_IDENTIFY_H
#define EMU_IDENTIFY_H

#include "model.h"

struct query {
    uint32_t nsid;
    uint8_t cns;
    uint8_t csi;
    uint16_t controller;
    uint16_t index; /* of a format or an NVM Set */
};

/* These fill a zeroed page and return the command's status. */
/* Whether the controller has the parts of Identify that tell command sets apart. */
bool identify_knows_command_sets(const struct emu *emu);

uint16_t identify_namespace(const struct emu *emu, struct query query, uint8_t *page);
uint16_t identify_format(const struct emu *emu, struct query query, uint8_t *page);

#endif
