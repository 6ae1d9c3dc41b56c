pkg_check_modules(CMOCKA REQUIRED IMPORTED_TARGET cmocka)

# Programs that link this find model controllers under the names that drive_new gives out.
add_library(drive STATIC drive.c $<TARGET_OBJECTS:core>)
target_include_directories(drive PUBLIC ..)
target_link_libraries(drive PUBLIC core emu)
target_link_options(drive PUBLIC LINKER:--wrap=device_open,--wrap=device_exists
    LINKER:--wrap=is_controller,--wrap=controller_open,--wrap=controller_find)

add_library(support STATIC support.c)
target_link_libraries(support PUBLIC drive PkgConfig::CMOCKA)

foreach(name ${unit_programs})
    add_executable(${name} ${name}.c)
    target_link_libraries(${name} PRIVATE support)
endforeach()
target_sources(text_test PRIVATE ${PROJECT_SOURCE_DIR}/src/cli/text.c)

file(GLOB command_parts ${PROJECT_SOURCE_DIR}/src/cli/*.c)
list(FILTER command_parts EXCLUDE REGEX "/main\\.c$")
target_sources(options_test PRIVATE ${command_parts})
target_link_libraries(options_test PRIVATE PkgConfig::JSON)

add_executable(released_caller ../format/released_caller.c)
target_link_libraries(released_caller PRIVATE libnsclone)

add_executable(racer racer.c)
target_link_libraries(racer PRIVATE core)
target_link_options(racer PRIVATE LINKER:--wrap=tracker_take_dirty,--wrap=passes_run)

foreach(name pread64 pwrite64 write writev ftruncate64 fallocate64 fsync fdatasync renameat2 unlinkat malloc calloc
        reallocarray aligned_alloc mmap64 pthread_create ring_reap emu_admin emu_io)
    target_link_options(sweep_test PRIVATE LINKER:--wrap=${name})
endforeach()

target_link_libraries(map_damage_test PRIVATE damaged_disk)
target_link_options(scsi_test PRIVATE LINKER:--wrap=open_block_node,--wrap=ioctl,--wrap=now_seconds
    LINKER:--wrap=provider_has_moved)
target_link_options(digest_test PRIVATE LINKER:--wrap=sha256_pair_is_faster)
target_link_options(early_sync_test PRIVATE LINKER:--wrap=fsync,--wrap=pread64)
