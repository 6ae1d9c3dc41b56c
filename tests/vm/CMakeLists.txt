add_library(kernel_faults MODULE kernel_faults.c)
set_target_properties(kernel_faults PROPERTIES PREFIX "" C_VISIBILITY_PRESET default)
