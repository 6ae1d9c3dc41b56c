/* Finds the real word that is nearest to a mistyped one. */
#pragma once

#include <stddef.h>

/* Starts zeroed, except for `typed`. */
struct suggestion {
    const char *typed;   /* up to any "=" */
    const char *nearest; /* NULL while no word is near enough */
    size_t distance;
};

/* Of words that are equally near, the first stays. */
void suggestion_consider(struct suggestion *suggestion, const char *word);
