add_executable(bare bare.c)
target_link_libraries(bare PRIVATE core)

add_executable(model model.c)
target_link_libraries(model PRIVATE drive)

add_executable(hashing hashing.c)
target_link_libraries(hashing PRIVATE core)
