cmake_minimum_required(VERSION 3.16)

# The public header states the version.
file(STRINGS include/nsclone.h version_macros REGEX "^#define NSCLONE_VERSION_(MAJOR|MINOR|PATCH) ")
string(REGEX MATCHALL "[0-9]+" version "${version_macros}")
list(JOIN version . version)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS include/nsclone.h)

project(nsclone VERSION ${version} LANGUAGES C
    DESCRIPTION "Snapshot, restore, back up and migrate disks, copying only what is allocated")

option(NSCLONE_BPF "Track writes with eBPF, if libbpf and clang are found" ON)
option(NSCLONE_EXT2FS "Skip the free space of ext2, ext3 and ext4, if libext2fs is found" ON)
option(NSCLONE_XXHASH "Skip the free space of an unmounted btrfs with xxHash checksums, if xxhash.h is found" ON)
option(NSCLONE_NBDKIT "Build the nbdkit plugin, if nbdkit's header is found" ON)
option(NSCLONE_TESTS "Build the model controller, the tests and the benchmark" OFF)
option(NSCLONE_FUZZ "Build the fuzzers; needs clang" OFF)
option(NSCLONE_WERROR "Treat warnings as errors" OFF)
set(NSCLONE_SANITIZE "" CACHE STRING "Sanitizers, as for -fsanitize")

if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
    set(CMAKE_BUILD_TYPE RelWithDebInfo CACHE STRING "" FORCE)
endif()
set(CMAKE_C_STANDARD 11)
set(CMAKE_C_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

include(GNUInstallDirs)
include(CheckCCompilerFlag)
include(CheckPIESupported)
check_pie_supported()
find_package(Threads REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(LIBRARIES REQUIRED IMPORTED_TARGET libnvme liburing>=2.3 libzstd>=1.4 libcrypto>=3.0 blkid
    fdisk>=2.36)
pkg_check_modules(JSON REQUIRED IMPORTED_TARGET json-c>=0.14)

add_compile_definitions(_GNU_SOURCE _FILE_OFFSET_BITS=64 NSCLONE_VERSION="${PROJECT_VERSION}")
add_compile_options(-Wall -Wextra -fstack-protector-strong)
add_link_options(LINKER:-z,relro,-z,now,-z,noexecstack,--as-needed)
foreach(flag stack-clash-protection cf-protection)
    string(MAKE_C_IDENTIFIER has_${flag} result)
    check_c_compiler_flag(-f${flag} ${result})
    if(${result})
        add_compile_options(-f${flag})
    endif()
endforeach()
if(NSCLONE_WERROR)
    add_compile_options(-Werror)
endif()
if(NSCLONE_SANITIZE)
    add_compile_options(-fsanitize=${NSCLONE_SANITIZE} -fno-sanitize-recover=all -fno-omit-frame-pointer)
    add_link_options(-fsanitize=${NSCLONE_SANITIZE})
elseif(NOT CMAKE_C_FLAGS MATCHES FORTIFY)
    add_compile_options("$<$<NOT:$<CONFIG:Debug>>:-U_FORTIFY_SOURCE;-D_FORTIFY_SOURCE=2>")
endif()
if(NSCLONE_FUZZ)
    add_compile_options(-fsanitize=fuzzer-no-link)
endif()
set(strict_warnings -Wconversion -Wshadow -Wstrict-prototypes -Wmissing-prototypes -Wformat=2)

file(GLOB command_sources CONFIGURE_DEPENDS src/cli/*.c)
file(GLOB_RECURSE library_sources CONFIGURE_DEPENDS src/*.c)
list(FILTER library_sources EXCLUDE REGEX "/src/(cli|nbdkit)/[^/]*$|\\.bpf\\.c$")

add_library(core OBJECT ${library_sources})
target_include_directories(core PUBLIC include src)
target_compile_options(core PRIVATE ${strict_warnings})
target_link_libraries(core PUBLIC PkgConfig::LIBRARIES Threads::Threads)

add_library(libnsclone SHARED)
target_include_directories(libnsclone INTERFACE include)
target_link_libraries(libnsclone PRIVATE core)
target_link_options(libnsclone PRIVATE LINKER:--version-script=${PROJECT_SOURCE_DIR}/src/libnsclone.map)
set_target_properties(libnsclone PROPERTIES
    OUTPUT_NAME nsclone VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR}
    PUBLIC_HEADER include/nsclone.h)

# The command holds the library, so that it runs wherever it is copied.
add_executable(nsclone ${command_sources})
target_compile_options(nsclone PRIVATE ${strict_warnings})
target_link_libraries(nsclone PRIVATE core PkgConfig::JSON)

add_executable(progress examples/progress.c)
target_compile_options(progress PRIVATE ${strict_warnings})
target_link_libraries(progress PRIVATE libnsclone)

if(NSCLONE_BPF)
    pkg_check_modules(BPF IMPORTED_TARGET libbpf>=1.0)
    find_program(CLANG NAMES clang clang-19 clang-18 clang-17 clang-16 clang-15 clang-14)
endif()
if(NSCLONE_BPF AND BPF_FOUND AND CLANG)
    set(watch ${PROJECT_BINARY_DIR}/watch.bpf.o)
    file(GLOB watch_sources CONFIGURE_DEPENDS src/live/watch*.[ch])
    add_custom_command(OUTPUT ${watch} DEPENDS ${watch_sources}
        COMMAND ${CLANG} -target bpf -mcpu=v3 -O2 -g -Wall -Wextra -Wconversion $<$<BOOL:${NSCLONE_WERROR}>:-Werror>
            -ffile-prefix-map=${PROJECT_SOURCE_DIR}=. -fdebug-compilation-dir=.
            -c ${PROJECT_SOURCE_DIR}/src/live/watch.bpf.c -o ${watch} COMMAND_EXPAND_LISTS VERBATIM)
    set_source_files_properties(src/live/ebpf.c PROPERTIES OBJECT_DEPENDS ${watch})
    target_compile_definitions(core PRIVATE NSCLONE_BPF_OBJECT="${watch}")
    target_link_libraries(core PUBLIC PkgConfig::BPF)
    list(APPEND features ebpf)
endif()

if(NSCLONE_EXT2FS)
    pkg_check_modules(EXT2FS IMPORTED_TARGET ext2fs>=1.46)
endif()
if(NSCLONE_EXT2FS AND EXT2FS_FOUND)
    target_compile_definitions(core PRIVATE NSCLONE_EXT2FS)
    target_link_libraries(core PUBLIC PkgConfig::EXT2FS)
    list(APPEND features ext2fs)
endif()

# Only the header is used.
if(NSCLONE_XXHASH)
    pkg_check_modules(XXHASH libxxhash>=0.8)
endif()
if(NSCLONE_XXHASH AND XXHASH_FOUND)
    set_source_files_properties(src/map/fs/btrfs_checksum.c PROPERTIES
        COMPILE_DEFINITIONS NSCLONE_XXHASH INCLUDE_DIRECTORIES "${XXHASH_INCLUDE_DIRS}")
    list(APPEND features xxhash)
endif()

if(NSCLONE_NBDKIT)
    pkg_check_modules(NBDKIT IMPORTED_TARGET nbdkit>=1.20)
endif()
if(NSCLONE_NBDKIT AND NBDKIT_FOUND)
    add_library(plugin MODULE src/nbdkit/plugin.c)
    target_compile_options(plugin PRIVATE ${strict_warnings})
    target_link_libraries(plugin PRIVATE libnsclone PkgConfig::NBDKIT)
    set_target_properties(plugin PROPERTIES PREFIX "" OUTPUT_NAME nbdkit-nsclone-plugin)
    list(APPEND features nbdkit)
endif()

list(JOIN features " " feature_words)
set_source_files_properties(src/api/job.c PROPERTIES COMPILE_DEFINITIONS NSCLONE_FEATURES="${feature_words}")
message(STATUS "Optional parts: ${feature_words}")

include(src/install.cmake)

if(NSCLONE_TESTS OR NSCLONE_FUZZ)
    enable_testing()
    add_subdirectory(tests)
else()
    add_subdirectory(tests/emu EXCLUDE_FROM_ALL)
endif()
