/* The eBPF programs that track writes. They keep all their state in maps, and must pass the verifier of
 * Linux 6.1. That verifier allows calls eight deep, all of which a discard uses. It looks at only the first
 * step of a `loop`, so no step may rely on a value that an earlier step has computed. */
#include "watch_bios.h"
#include "watch_requests.h"

SECTION("license") char license_name[] = "Dual MIT/GPL";
