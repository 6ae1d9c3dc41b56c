# Builds the test programs. register.cmake tells CTest of the tests.
file(GLOB unit_programs CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR}/unit unit/*_test.c)
list(TRANSFORM unit_programs REPLACE "\\.c$" "")
set(race_programs engine_test fault_test chain_test stream_test)
set(fuzzers image protocol age reply map)

# What the presets asan, tsan and fuzz build.
add_custom_target(unit_programs)
add_custom_target(race_programs)
add_custom_target(fuzzers)
add_dependencies(unit_programs ${unit_programs})
add_dependencies(race_programs ${race_programs})

add_subdirectory(emu)
add_subdirectory(unit)
add_subdirectory(cli)
add_subdirectory(vm)
add_subdirectory(bench)
add_subdirectory(fuzz)

# The build without sanitizers has all the tests, and makes the other builds when a test needs one.
if(NOT NSCLONE_SANITIZE AND NOT NSCLONE_FUZZ)
    file(WRITE ${CMAKE_CURRENT_BINARY_DIR}/tests.cmake "
        set(root [[${PROJECT_SOURCE_DIR}]])
        set(build [[${PROJECT_BINARY_DIR}]])
        set(unit_programs ${unit_programs})
        set(race_programs ${race_programs})
        set(fuzzers ${fuzzers})
        include([[${CMAKE_CURRENT_SOURCE_DIR}/register.cmake]])\n")
    set_property(DIRECTORY PROPERTY TEST_INCLUDE_FILES ${CMAKE_CURRENT_BINARY_DIR}/tests.cmake)
endif()
