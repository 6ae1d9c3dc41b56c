# Tells CTest of every test. CTest reads this file each time it starts, so a new shell test or cmocka case needs no
# entry here, and CI, KERNEL, LONG and SEEDS need no new configuration. CMakeLists.txt in this folder sets the variables.
cmake_policy(VERSION 3.16)

# The tests that only compute give way to those that measure time.
set(computing_parts lint unit races fuzz)

# register(PART/NAME [QUICK] [LANE LANE] [NEEDS PROGRAM...] [PROPERTIES KEY VALUE...] COMMAND WORD...)
#
# The tests of one lane run one at a time, and in a full run in the order of registration. Lanes run side by side.
# A test is skipped unless the programs that it needs are installed.
function(register name)
    cmake_parse_arguments(PARSE_ARGV 1 test QUICK LANE "NEEDS;PROPERTIES;COMMAND")
    string(REGEX MATCH "^[a-z]+" part ${name})
    if(part IN_LIST computing_parts)
        list(PREPEND test_COMMAND nice -n 10)
    endif()
    list(JOIN test_NEEDS " " needs)

    add_test(${name} ${root}/tests/launch ${build} "${needs}" ${test_COMMAND})
    set_tests_properties(${name} PROPERTIES LABELS ${part} ${test_PROPERTIES})
    if(test_QUICK)
        set_tests_properties(${name} PROPERTIES LABELS "${part};quick")
    endif()
    if("$ENV{CI}" STREQUAL "")
        set_tests_properties(${name} PROPERTIES SKIP_RETURN_CODE 77)
    endif()
    if(test_LANE)
        get_property(previous GLOBAL PROPERTY last_in_${test_LANE})
        set_tests_properties(${name} PROPERTIES RESOURCE_LOCK ${test_LANE} DEPENDS "${previous}")
        set_property(GLOBAL PROPERTY last_in_${test_LANE} ${name})
    endif()
endfunction()

# Registers the build of a preset, as the fixture of the same name.
function(register_build part preset)
    register(${part}/build@${preset} ${ARGN} PROPERTIES FIXTURES_SETUP ${preset}
        COMMAND ${root}/tests/build ${preset})
endfunction()

# Sets `tests` to the shell tests of a folder, each as GROUP/NAME, and `marked_tests` to those whose first line ends
# with the mark, as a comment. Those that are marked "long" are left out, except with LONG.
function(find_shell_tests folder mark)
    set(tests "")
    set(marked_tests "")
    file(GLOB files ${root}/tests/${folder}/*_test.sh)
    foreach(file ${files})
        string(REGEX REPLACE ".*/(.*)_test\\.sh$" "\\1" group ${file})
        file(STRINGS ${file} lines REGEX "^test_[a-z0-9_]+\\(\\)")
        if("$ENV{LONG}" STREQUAL "")
            list(FILTER lines EXCLUDE REGEX "# long$")
        endif()
        foreach(line ${lines})
            if(line MATCHES "^test_([a-z0-9_]+)\\(\\)(.*# ${mark}$)?")
                list(APPEND tests ${group}/${CMAKE_MATCH_1})
                if(CMAKE_MATCH_2)
                    list(APPEND marked_tests ${group}/${CMAKE_MATCH_1})
                endif()
            endif()
        endforeach()
    endforeach()
    set(tests ${tests} PARENT_SCOPE)
    set(marked_tests "${marked_tests}" PARENT_SCOPE)
endfunction()

# The tests of the command share loop devices and some measure time, so they have one lane. The groups that neither
# mount nor freeze anything have a second, so that the first does not end long after the rest.
function(register_cli)
    find_shell_tests(cli quick)
    foreach(test ${tests})
        string(REPLACE / ";" group_and_name ${test})
        set(tier "")
        if(test IN_LIST marked_tests)
            set(tier QUICK)
        endif()
        set(lane cli)
        if(test MATCHES "^(encryption|fit|pairs|points|release|released|remote)/")
            set(lane cli-unmounted)
        endif()
        register(cli/${test} ${tier} LANE ${lane} NEEDS gojq zstd python3
            COMMAND ${root}/tests/cli/run ${group_and_name})
    endforeach()
endfunction()

# The tests that are marked "any kernel" are dealt out among the kernels, except with LONG.
function(register_vm kernel)
    set(run env KERNEL=${kernel} ${root}/tests/vm/run)
    set(work ${build}/tests/vm/guest-${kernel})
    set(guest guest-${kernel})
    set(common LANE ${guest} NEEDS qemu-system-x86_64)

    register(vm/boot@${kernel} ${common} PROPERTIES FIXTURES_SETUP ${guest} COMMAND ${run} boot ${work})
    find_shell_tests(vm "any kernel")
    list(LENGTH kernels kernel_count)
    list(FIND kernels ${kernel} kernel_index)
    foreach(test ${tests})
        list(FIND marked_tests ${test} index)
        math(EXPR turn "${index} % ${kernel_count}")
        if(index GREATER -1 AND NOT turn EQUAL kernel_index AND "$ENV{LONG}" STREQUAL "")
            continue()
        endif()
        get_filename_component(name ${test} NAME)
        register(vm/${test}@${kernel} ${common} PROPERTIES FIXTURES_REQUIRED ${guest}
            COMMAND ${run} test ${work} test_${name})
    endforeach()
    register(vm/shut_down@${kernel} ${common} PROPERTIES FIXTURES_CLEANUP ${guest} COMMAND ${run} shut_down ${work})
endfunction()

# One guest copies the disks of some cells, and then each cell is checked as a test of its own.
function(register_cells kernel seed guest_name)
    set(matrix env KERNEL=${kernel} ${root}/tests/vm/matrix)
    set(guest matrix-${kernel}-${seed}-${guest_name})
    set(work ${build}/tests/vm/${guest})
    set(needs NEEDS qemu-system-x86_64 zstd python3)

    register(matrix/seed${seed}/copy-${guest_name}@${kernel} LANE matrix-${kernel} ${needs}
        PROPERTIES FIXTURES_SETUP ${guest} COMMAND ${matrix} copy ${work} ${seed} ${ARGN})
    foreach(cell ${ARGN})
        register(matrix/seed${seed}/${cell}@${kernel} ${needs} PROPERTIES FIXTURES_REQUIRED ${guest}
            COMMAND ${matrix} check ${work} ${cell})
    endforeach()
endfunction()

function(register_matrix kernel)
    separate_arguments(seeds UNIX_COMMAND "$ENV{SEEDS}")
    list(GET kernels -1 newest_kernel)
    if(seeds STREQUAL "" AND (kernel STREQUAL newest_kernel OR NOT "$ENV{LONG}" STREQUAL ""))
        # The cells in which a full queue has lost data on Linux 6.12, and one for each other I/O path.
        register_cells(${kernel} 1 default passthrough-shallow-slow-small-unpinned passthrough-shallow-slow-small-pinned
            block-shallow-slow-small-unpinned sync-deep-fast-large-pinned)
    endif()

    # Each cell takes a PCI slot, so a guest has only eight.
    set(cells slow-small-unpinned slow-small-pinned slow-large-unpinned slow-large-pinned
        fast-small-unpinned fast-small-pinned fast-large-unpinned fast-large-pinned)
    foreach(seed ${seeds})
        foreach(path block passthrough sync)
            foreach(queue shallow deep)
                list(TRANSFORM cells PREPEND ${path}-${queue}- OUTPUT_VARIABLE guest_cells)
                register_cells(${kernel} ${seed} ${path}-${queue} ${guest_cells})
            endforeach()
        endforeach()
    endforeach()
endfunction()

# The sanitizers of older compilers cannot cope with the address randomisation of newer kernels, hence setarch.
function(register_sanitized name preset lane program case)
    register(${name}@${preset} LANE ${lane} PROPERTIES FIXTURES_REQUIRED ${preset}
        COMMAND setarch -R ${root}/build-tests/${preset}/tests/unit/${program} ${case})
endfunction()

function(register_cases program)
    string(REGEX REPLACE "_test$" "" group ${program})
    set(path ${build}/tests/unit/${program})
    execute_process(COMMAND ${path} --list OUTPUT_VARIABLE listing RESULT_VARIABLE status)
    string(REGEX MATCHALL "[^\n]+" cases "${listing}")
    if(NOT status EQUAL 0 OR NOT cases)
        register(unit/${group}/is_built_and_lists_its_cases QUICK COMMAND false)
        return()
    endif()

    foreach(case ${cases})
        # The exhaustive programs are too slow to run twice. In one lane, they would end long after the rest.
        if(group STREQUAL "sweep")
            register_sanitized(unit/${group}/${case} asan sweep ${program} ${case})
        elseif(group MATCHES "^(backup|damage|fit)$")
            register_sanitized(unit/${group}/${case} asan exhaustive ${program} ${case})
        else()
            register(unit/${group}/${case} QUICK LANE unit COMMAND ${path} ${case})
            register_sanitized(unit/${group}/${case} asan asan ${program} ${case})
        endif()
        if(program IN_LIST race_programs)
            register_sanitized(races/${group}/${case} tsan tsan ${program} ${case})
        endif()
    endforeach()
endfunction()

separate_arguments(kernels UNIX_COMMAND "$ENV{KERNEL}")
if(NOT kernels)
    set(kernels 6.1 6.12)
endif()
foreach(kernel ${kernels})
    register_vm(${kernel})
    register_matrix(${kernel})
endforeach()

register_cli()

register_build(unit asan)
register_build(races tsan)
foreach(program ${unit_programs})
    register_cases(${program})
endforeach()

# Each version of clang formats differently, and has other checks.
set(lint ${root}/tests/lint/run)
register(lint/clang-format QUICK LANE lint NEEDS clang-format-14 COMMAND ${lint} format)
register(lint/layers QUICK LANE lint NEEDS python3 nm COMMAND python3 ${root}/tests/lint/layers.py ${root} ${build})
register(lint/clang-tidy LANE lint NEEDS clang-tidy-14 COMMAND ${lint} tidy)
register(lint/shellcheck LANE lint NEEDS shellcheck COMMAND ${lint} shell)
register(lint/arm64 LANE lint NEEDS aarch64-linux-gnu-gcc COMMAND ${lint} arm64)

register_build(fuzz fuzz NEEDS clang)
foreach(fuzzer ${fuzzers})
    register(fuzz/${fuzzer} NEEDS clang PROPERTIES FIXTURES_REQUIRED fuzz
        COMMAND ${root}/tests/fuzz/run ${root}/build-tests/fuzz ${fuzzer})
endforeach()
