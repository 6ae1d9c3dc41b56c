add_library(damaged_disk STATIC damaged_disk.c)
target_compile_definitions(damaged_disk PRIVATE DISKS="${CMAKE_CURRENT_SOURCE_DIR}/disks")
target_link_libraries(damaged_disk PUBLIC core)
target_link_options(damaged_disk PUBLIC LINKER:--wrap=volume_read,--wrap=stack_find,--wrap=signature_count
    LINKER:--wrap=signature_partitions)

# Without NSCLONE_FUZZ they are only compiled, so that the linters see them.
foreach(name ${fuzzers})
    if(NSCLONE_FUZZ)
        add_executable(${name}_fuzz ${name}_fuzz.c)
        target_link_options(${name}_fuzz PRIVATE -fsanitize=fuzzer)
    else()
        add_library(${name}_fuzz OBJECT ${name}_fuzz.c)
    endif()
    target_link_libraries(${name}_fuzz PRIVATE core)
    add_dependencies(fuzzers ${name}_fuzz)
endforeach()
target_link_options(image_fuzz PRIVATE LINKER:--wrap=crc32c)
target_link_options(age_fuzz PRIVATE LINKER:--wrap=EVP_PBE_scrypt)
target_link_libraries(map_fuzz PRIVATE damaged_disk)
target_link_options(map_fuzz PRIVATE
    LINKER:--wrap=xfs_checksum_matches,--wrap=btrfs_checksum_matches,--wrap=lvm_checksum_matches,--wrap=crc32c)
