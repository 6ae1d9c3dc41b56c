/* Parses the syntax of LVM's metadata:
 *
 *     section { number = 1  string = "text"  list = ["text", 1]  section { } }
 */
#pragma once

#include "base/error.h"

/* Points into the text. A string keeps its escapes. */
struct config_word {
    const char *start;
    size_t length;
};

struct config_node {
    enum config_type {
        CONFIG_SECTION,
        CONFIG_LIST,
        CONFIG_STRING,
        CONFIG_NUMBER,
    } type;
    uint32_t size;            /* how many nodes it takes with all that it contains, which follow it */
    struct config_word name;  /* empty in a list */
    struct config_word value; /* of a string or a number */
};

/* Gives the nodes, for free(); the first is a section of everything. Bad syntax is a doubt. The text must
 * outlive the nodes. */
struct config_node *config_parse(const char *text, struct error *error) MUST_CHECK;

/* The first child of a section or a list if `child` is NULL, and else the next. NULL after the last, and if
 * `parent` is NULL. */
const struct config_node *config_next(const struct config_node *parent, const struct config_node *child);

/* The child with this name and type, or NULL. `parent` may be NULL. */
const struct config_node *config_find(const struct config_node *parent, const char *name,
                                      enum config_type type);

/* False unless the node is a whole number below 2^60. It may be NULL. */
bool config_number(const struct config_node *node, uint64_t *value) MUST_CHECK;

bool config_word_is(struct config_word word, const char *text);
bool config_words_equal(struct config_word a, struct config_word b);
