#include "cli/text.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <sys/ioctl.h>
#include <unistd.h>

static const char prefixes[] = "KMGTPE";

struct phrase human_size(uint64_t bytes)
{
    struct phrase phrase;
    double scaled = (double)bytes;
    size_t power = 0;

    /* From 1023.95, a number would be rounded to "1024.0". */
    for (; power < strlen(prefixes) && scaled >= 1023.95; power++)
        scaled /= 1024;
    if (power == 0)
        snprintf(phrase.s, sizeof phrase.s, "%" PRIu64 " B", bytes);
    else
        snprintf(phrase.s, sizeof phrase.s, "%.1f %ciB", scaled, prefixes[power - 1]);
    return phrase;
}

/* The value of a suffix such as "K", "KiB" or "KB", or 0 if the suffix is not valid. */
static uint64_t unit_bytes(const char *suffix)
{
    const char *prefix = suffix[0] != '\0' ? strchr(prefixes, toupper((unsigned char)suffix[0])) : NULL;
    uint64_t unit = 1;

    if (prefix == NULL)
        return suffix[0] == '\0' || strcasecmp(suffix, "B") == 0;

    const bool decimal = strcasecmp(suffix + 1, "B") == 0;

    if (!decimal && suffix[1] != '\0' && strcasecmp(suffix + 1, "iB") != 0)
        return 0;
    for (const char *step = prefixes; step <= prefix; step++)
        unit *= decimal ? 1000 : 1024;
    return unit;
}

bool parse_size(const char *text, uint64_t *bytes)
{
    char *rest = NULL;
    double fraction = 0;
    double place = 1;

    text += strspn(text, " \t");
    errno = 0;

    const uint64_t whole = strtoull(text, &rest, strncasecmp(text, "0x", 2) == 0 ? 16 : 10);

    if (!isdigit((unsigned char)text[0]) || errno != 0)
        return false;
    if (rest[0] == '.' && isdigit((unsigned char)rest[1])) {
        for (rest++; isdigit((unsigned char)*rest); rest++) {
            place *= 10;
            fraction = 10 * fraction + (*rest - '0');
        }
    }

    const uint64_t unit = unit_bytes(rest);

    if (unit == 0 || place >= 1e18 || (unit == 1 && place > 1) || whole > UINT64_MAX / unit)
        return false;
    return !__builtin_add_overflow(whole * unit, (uint64_t)(fraction * (double)unit / place), bytes);
}

bool parse_duration(const char *text, const char *unit, uint32_t *milliseconds)
{
    static const struct {
        const char *name;
        double milliseconds;
    } units[] = {{"ms", 1}, {"s", 1e3}, {"m", 6e4}, {"min", 6e4}, {"h", 3.6e6}};
    const char *suffix = text + strspn(text, "0123456789.");
    char *end = NULL;
    const double number = strtod(text, &end);

    for (size_t i = 0; end == suffix && i < COUNT_OF(units); i++) {
        const double value = number * units[i].milliseconds + 0.5;

        if (strcasecmp(suffix[0] != '\0' ? suffix : unit, units[i].name) == 0 && value >= 1 &&
            value <= INT32_MAX) {
            *milliseconds = (uint32_t)value;
            return true;
        }
    }
    return false;
}

/* 0 unless the word is a unit. A name may have a plural. */
static double unit_seconds(const char *word, size_t length)
{
    static const struct {
        const char *names[3];
        double seconds;
    } units[] = {
        {{"s", "sec", "second"}, 1},        {{"min", "min", "minute"}, 60},
        {{"h", "hr", "hour"}, 3600},        {{"d", "day", "day"}, 86400},
        {{"w", "wk", "week"}, 7 * 86400},   {{"m", "mo", "month"}, 31 * 86400},
        {{"y", "yr", "year"}, 366 * 86400},
    };

    if (length > 2 && tolower((unsigned char)word[length - 1]) == 's')
        length--;
    for (size_t i = 0; i < COUNT_OF(units); i++) {
        for (size_t name = 0; name < COUNT_OF(units[i].names); name++) {
            if (strlen(units[i].names[name]) == length &&
                strncasecmp(word, units[i].names[name], length) == 0)
                return units[i].seconds;
        }
    }
    return 0;
}

bool parse_period(const char *text, uint64_t *seconds)
{
    double sum = 0;

    for (text += strspn(text, " "); *text != '\0'; text += strspn(text, " ")) {
        const size_t digits = strspn(text, "0123456789.");
        char *end = NULL;
        const double number = strtod(text, &end);
        size_t letters = 0;

        if (digits == 0 || end != text + digits)
            return false;
        text = end + strspn(end, " ");
        while (isalpha((unsigned char)text[letters]))
            letters++;
        if (unit_seconds(text, letters) == 0)
            return false;
        sum += number * unit_seconds(text, letters);
        text += letters;
    }
    *seconds = sum < 1e15 ? (uint64_t)sum : 0;
    return *seconds > 0;
}

/* Decodes one character. Returns its length in bytes, or 0 if it is not valid UTF-8. */
static size_t decode_utf8(const uint8_t *text, uint32_t *code)
{
    static const uint32_t least[] = {0, 0, 0x80, 0x800, 0x10000};
    const size_t length = (size_t)__builtin_clz(~((uint32_t)text[0] << 24)); /* the leading ones */

    *code = text[0] & (0x7fU >> length);
    if (length == 0)
        return 1;
    if (length == 1 || length > 4)
        return 0;
    for (size_t i = 1; i < length; i++) {
        if ((text[i] & 0xc0) != 0x80)
            return 0;
        *code = *code << 6 | (text[i] & 0x3fU);
    }
    return *code < least[length] || *code > 0x10ffff || (*code >= 0xd800 && *code < 0xe000) ? 0 : length;
}

/* C0, DEL, C1, and the characters that reverse the direction of text. */
static bool is_control(uint32_t code)
{
    return code < 0x20 || (code >= 0x7f && code < 0xa0) || (code >= 0x202a && code <= 0x202e) ||
           (code >= 0x2066 && code <= 0x2069);
}

char *escaped(const char *text, bool for_terminal)
{
    char *result = malloc(4 * strlen(text) + 1);
    char *at = result;

    if (result == NULL)
        return NULL;
    while (*text != '\0') {
        uint32_t code = 0;
        const size_t length = decode_utf8((const uint8_t *)text, &code);

        if (length == 0 || (for_terminal && is_control(code))) {
            at += snprintf(at, sizeof "\\xff", "\\x%02x", (uint8_t)*text++);
        } else {
            at = mempcpy(at, text, length);
            text += length;
        }
    }
    *at = '\0';
    return result;
}

void print_text(FILE *stream, const char *text)
{
    char *harmless = escaped(text, true);

    fputs(harmless != NULL ? harmless : "out of memory", stream);
    free(harmless);
}

/* Any character from Hangul on counts as wide, which most of them are. */
static size_t columns_of(const char *text, size_t bytes)
{
    size_t columns = 0;

    for (const char *end = text + bytes; text < end;) {
        uint32_t code = 0;
        const size_t length = decode_utf8((const uint8_t *)text, &code);
        const bool is_escaped = length == 0 || is_control(code);

        columns += is_escaped ? strlen("\\xff") : 1U + (code >= 0x1100);
        text += is_escaped ? 1 : length;
    }
    return columns;
}

size_t text_columns(const char *text)
{
    return columns_of(text, strlen(text));
}

static bool is_unit(const char *word)
{
    static const char *const units[] = {"B", "s", "ms", "bytes"};
    const size_t length = strcspn(word, " ,;:)");

    for (size_t i = 0; i < COUNT_OF(units); i++) {
        if (length == strlen(units[i]) && strncmp(word, units[i], length) == 0)
            return true;
    }
    return length == strlen("KiB") && strncmp(word + 1, "iB", 2) == 0;
}

static size_t word_bytes(const char *text)
{
    const size_t bytes = strcspn(text, " ");

    if (bytes > 0 && text[bytes] == ' ' && isdigit((unsigned char)text[bytes - 1]) &&
        is_unit(text + bytes + 1))
        return bytes + 1 + strcspn(text + bytes + 1, " ");
    return bytes;
}

void print_wrapped(FILE *stream, const char *text, size_t column, size_t indent)
{
    char *harmless = isatty(fileno(stream)) != 0 ? escaped(text, true) : NULL;

    if (harmless == NULL) {
        print_text(stream, text);
        return;
    }
    for (const char *at = harmless; *at != '\0';) {
        const size_t spaces = strspn(at, " ");
        const size_t bytes = word_bytes(at + spaces);
        const size_t columns = columns_of(at + spaces, bytes);

        if (column > indent && column + spaces + columns > terminal_columns(stream)) {
            fprintf(stream, "\n%*s%.*s", (int)indent, "", (int)bytes, at + spaces);
            column = indent + columns;
        } else {
            fprintf(stream, "%.*s", (int)(spaces + bytes), at);
            column += spaces + columns;
        }
        at += spaces + bytes;
    }
    free(harmless);
}

uint32_t terminal_columns(FILE *stream)
{
    struct winsize window;

    return ioctl(fileno(stream), TIOCGWINSZ, &window) == 0 && window.ws_col > 1 ? window.ws_col : 80;
}
