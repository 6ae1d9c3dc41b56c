/* Linux's swap space. Only its first page outlives a boot. Swap that holds a hibernated system has another
 * signature, and never comes here. */
#include "map/fs/swap.h"

#include "base/bytes.h"

#define SIGNATURE "SWAPSPACE2" /* at the end of the first page, whose size is that of the system's pages */
#define SYSTEM_PAGE_BYTES_MAX (64 * KIB)

enum {
    HEADER_VERSION = 1024,
    HEADER_LAST_PAGE = 1028,
    HEADER_BYTES = 1032,
};

static bool find_page_size(const struct fs_query *query, uint64_t *page_bytes)
{
    char signature[sizeof SIGNATURE - 1];

    for (*page_bytes = PAGE_BYTES; *page_bytes <= SYSTEM_PAGE_BYTES_MAX; *page_bytes *= 2) {
        if (!query_read(query, *page_bytes - sizeof signature, signature, sizeof signature))
            return false;
        if (memcmp(signature, SIGNATURE, sizeof signature) == 0)
            return true;
    }
    return doubt(query->error, "it has an unknown format");
}

bool swap_map(struct fs_query *query)
{
    uint8_t header[HEADER_BYTES];
    uint64_t page_bytes = 0;

    if (!find_page_size(query, &page_bytes) || !query_read(query, 0, header, sizeof header))
        return false;

    const uint64_t page_count = (uint64_t)load_u32(header + HEADER_LAST_PAGE) + 1;

    if (load_u32(header + HEADER_VERSION) != 1)
        return doubt(query->error, "it has an unknown format");
    if (!query_check_size(query, page_count, page_bytes))
        return false;
    query->reason = "it holds no hibernated system";
    query->watched_bytes = page_bytes; /* hibernating rewrites the signature */
    return query_add_free(query, (struct range){page_bytes, page_count * page_bytes});
}
