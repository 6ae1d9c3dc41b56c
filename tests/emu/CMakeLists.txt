# The model controller. It is for tests only and is never installed.
find_package(Threads REQUIRED)

add_library(emu STATIC
    admin.c audit.c backdoor.c contents.c crc.c directives.c emu.c formats.c identify.c identify_namespace.c
    io.c lba_status.c management.c namespace.c pattern.c personalities.c protection.c reservation.c
    settings.c store.c transfer.c zones.c)
target_include_directories(emu INTERFACE ${CMAKE_CURRENT_SOURCE_DIR}/..)
target_link_libraries(emu PUBLIC Threads::Threads)

add_executable(nvme-emu fabrics.c main.c requests.c tcp.c)
target_link_libraries(nvme-emu PRIVATE emu)

# Optimised in every build type, because they run under software emulation.
foreach(target emu nvme-emu)
    target_compile_definitions(${target} PRIVATE _GNU_SOURCE)
    target_compile_options(${target} PRIVATE -O2 -Wall -Wextra -Wconversion)
endforeach()
