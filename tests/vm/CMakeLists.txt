add_library(old_kernel MODULE old_kernel.c)
set_target_properties(old_kernel PROPERTIES PREFIX "" C_VISIBILITY_PRESET default)
