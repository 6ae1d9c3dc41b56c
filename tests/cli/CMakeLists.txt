foreach(preload bad_sector cheap_scrypt)
    add_library(${preload} MODULE ${preload}.c)
    set_target_properties(${preload} PROPERTIES PREFIX "" C_VISIBILITY_PRESET default)
endforeach()
