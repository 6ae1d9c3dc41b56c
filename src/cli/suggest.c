#include "cli/suggest.h"

#include <ctype.h>
#include <stdbool.h>
#include <string.h>
#include <strings.h>

enum {
    WORD_MAX = 32,
    PREFIX_MIN = 3,
    LETTERS_A_SLIP = 3, /* a word is near enough with one slip in so many letters */
};

static size_t least(size_t a, size_t b)
{
    return a < b ? a : b;
}

static bool is_same_letter(char typed, char real)
{
    return tolower((unsigned char)typed) == real || (typed == '_' && real == '-');
}

/* How many letters have to be added, dropped, replaced or swapped with their neighbour. */
static size_t count_slips(const char *typed, size_t typed_length, const char *word, size_t word_length)
{
    size_t slips[WORD_MAX + 1][WORD_MAX + 1] = {{0}};

    for (size_t i = 0; i <= typed_length; i++) {
        for (size_t j = 0; j <= word_length; j++) {
            if (i == 0 || j == 0) {
                slips[i][j] = i + j;
                continue;
            }
            slips[i][j] = least(least(slips[i - 1][j], slips[i][j - 1]) + 1,
                                slips[i - 1][j - 1] + !is_same_letter(typed[i - 1], word[j - 1]));
            if (i > 1 && j > 1 && is_same_letter(typed[i - 1], word[j - 2]) &&
                is_same_letter(typed[i - 2], word[j - 1]))
                slips[i][j] = least(slips[i][j], slips[i - 2][j - 2] + 1);
        }
    }
    return slips[typed_length][word_length];
}

void suggestion_consider(struct suggestion *suggestion, const char *word)
{
    const char *typed = suggestion->typed;
    const size_t typed_length = strcspn(typed, "=");
    const size_t word_length = strlen(word);

    if (typed_length > WORD_MAX || word_length > WORD_MAX)
        return;

    const size_t slips = count_slips(typed, typed_length, word, word_length);
    const bool is_shortened = typed_length >= PREFIX_MIN && strncasecmp(typed, word, typed_length) == 0;
    const size_t distance = is_shortened ? least(slips, 1) : slips;

    if (distance * LETTERS_A_SLIP > (typed_length > word_length ? typed_length : word_length))
        return;
    if (suggestion->nearest == NULL || distance < suggestion->distance) {
        suggestion->nearest = word;
        suggestion->distance = distance;
    }
}
