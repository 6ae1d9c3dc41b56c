#include "map/lvm/config.h"

#include "base/units.h"

#include <string.h>

#define SPACE " \t\r\n"
#define PUNCTUATION "{}[]=,\"#"

enum {
    DEPTH_MAX = 16,
    NODES_MAX = 1 << 19,
};

struct parser {
    const char *at;
    struct config_node *nodes;
    size_t count;
    struct error *error;
};

static bool is_unreadable(const struct parser *parser)
{
    return doubt(parser->error, "its metadata cannot be understood");
}

static void skip_space_and_comments(struct parser *parser)
{
    for (parser->at += strspn(parser->at, SPACE); *parser->at == '#'; parser->at += strspn(parser->at, SPACE))
        parser->at += strcspn(parser->at, "\n");
}

static bool accept(struct parser *parser, char sign)
{
    skip_space_and_comments(parser);
    if (*parser->at != sign)
        return false;
    parser->at++;
    return true;
}

/* A name or a number. Empty if something else is next. */
static struct config_word take_word(struct parser *parser)
{
    skip_space_and_comments(parser);

    const struct config_word word = {parser->at, strcspn(parser->at, SPACE PUNCTUATION)};

    parser->at += word.length;
    return word;
}

static bool add_node(struct parser *parser, struct config_node node)
{
    if (parser->count == NODES_MAX)
        return doubt(parser->error, "its metadata has too many entries");

    struct config_node *added = APPEND(parser->nodes, parser->count, parser->error);

    if (added == NULL)
        return false;
    *added = node;
    added->size = 1;
    return true;
}

static bool parse_scalar(struct parser *parser, struct config_word name)
{
    if (!accept(parser, '"')) {
        const struct config_word number = take_word(parser);

        if (number.length == 0)
            return is_unreadable(parser);
        return add_node(parser, (struct config_node){.type = CONFIG_NUMBER, .name = name, .value = number});
    }

    const char *start = parser->at;

    for (; *parser->at != '"'; parser->at++) {
        if (*parser->at == '\\')
            parser->at++;
        if (*parser->at == '\0')
            return is_unreadable(parser);
    }

    const struct config_word string = {start, (size_t)(parser->at++ - start)};

    return add_node(parser, (struct config_node){.type = CONFIG_STRING, .name = name, .value = string});
}

static bool parse_value(struct parser *parser, struct config_word name)
{
    const size_t index = parser->count;

    if (!accept(parser, '['))
        return parse_scalar(parser, name);
    if (!add_node(parser, (struct config_node){.type = CONFIG_LIST, .name = name}))
        return false;
    while (!accept(parser, ']')) {
        if (!parse_scalar(parser, (struct config_word){"", 0}))
            return false;
        accept(parser, ',');
    }
    parser->nodes[index].size = (uint32_t)(parser->count - index);
    return true;
}

/* The outermost section has no braces, and ends with the text. */
// NOLINTNEXTLINE(misc-no-recursion): to DEPTH_MAX
static bool parse_section(struct parser *parser, struct config_word name, int depth)
{
    const size_t index = parser->count;

    if (depth == DEPTH_MAX)
        return is_unreadable(parser);
    if (!add_node(parser, (struct config_node){.type = CONFIG_SECTION, .name = name}))
        return false;
    for (struct config_word key = take_word(parser); key.length > 0; key = take_word(parser)) {
        const bool is_section = accept(parser, '{');

        if (!is_section && !accept(parser, '='))
            return is_unreadable(parser);
        if (is_section ? !parse_section(parser, key, depth + 1) : !parse_value(parser, key))
            return false;
    }
    parser->nodes[index].size = (uint32_t)(parser->count - index);
    if (depth == 0 ? *parser->at != '\0' : !accept(parser, '}'))
        return is_unreadable(parser);
    return true;
}

struct config_node *config_parse(const char *text, struct error *error)
{
    struct parser parser = {.at = text, .error = error};

    if (parse_section(&parser, (struct config_word){"", 0}, 0))
        return parser.nodes;
    free(parser.nodes);
    return NULL;
}

const struct config_node *config_next(const struct config_node *parent, const struct config_node *child)
{
    if (parent == NULL)
        return NULL;

    const struct config_node *next = child == NULL ? parent + 1 : child + child->size;

    return next < parent + parent->size ? next : NULL;
}

const struct config_node *config_find(const struct config_node *parent, const char *name,
                                      enum config_type type)
{
    const struct config_node *child = config_next(parent, NULL);

    while (child != NULL && !(child->type == type && config_word_is(child->name, name)))
        child = config_next(parent, child);
    return child;
}

bool config_number(const struct config_node *node, uint64_t *value)
{
    if (node == NULL || node->type != CONFIG_NUMBER ||
        strspn(node->value.start, "0123456789") != node->value.length)
        return false;
    *value = strtoull(node->value.start, NULL, 10);
    return *value <= DISK_BYTES_MAX;
}

bool config_words_equal(struct config_word a, struct config_word b)
{
    return a.length == b.length && memcmp(a.start, b.start, a.length) == 0;
}

bool config_word_is(struct config_word word, const char *text)
{
    return config_words_equal(word, (struct config_word){text, strlen(text)});
}
