add_library(kernel_faults MODULE kernel_faults.c)
set_target_properties(kernel_faults PROPERTIES PREFIX "" C_VISIBILITY_PRESET default)

add_executable(track track.c)
target_link_libraries(track PRIVATE core)
target_link_options(track PRIVATE LINKER:--wrap=program_attach,--wrap=program_add_misses)
