# What `cmake --install` and `cpack -G DEB` deliver.
set(share ${CMAKE_INSTALL_DATADIR})

install(TARGETS nsclone libnsclone)
install(FILES man/nsclone.1 DESTINATION ${CMAKE_INSTALL_MANDIR}/man1)
install(FILES src/cli/completion.bash DESTINATION ${share}/bash-completion/completions RENAME nsclone)
install(FILES src/cli/completion.zsh DESTINATION ${share}/zsh/site-functions RENAME _nsclone)
install(FILES README.md CONTRIBUTING.md DESTINATION ${CMAKE_INSTALL_DOCDIR})
install(FILES LICENSE DESTINATION ${CMAKE_INSTALL_DOCDIR} RENAME copyright)
# The scripts that are left out work only in the source tree, and the units are installed where systemd finds them.
install(DIRECTORY docs examples DESTINATION ${CMAKE_INSTALL_DOCDIR} USE_SOURCE_PERMISSIONS
    REGEX "/(quickstart|emulated|packages)\\.sh$|\\.(service\\.in|timer)$" EXCLUDE)

file(RELATIVE_PATH include_from_lib ${CMAKE_INSTALL_FULL_LIBDIR} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
configure_file(src/nsclone.pc.in nsclone.pc @ONLY)
install(FILES ${PROJECT_BINARY_DIR}/nsclone.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)

# The prefix may be chosen as late as the installation.
install(CODE "
    set(NSCLONE_PROGRAM \"${CMAKE_INSTALL_BINDIR}/nsclone\")
    get_filename_component(NSCLONE_PROGRAM \"\${NSCLONE_PROGRAM}\" ABSOLUTE BASE_DIR \"\${CMAKE_INSTALL_PREFIX}\")
    string(REGEX REPLACE \".*/_CPack_Packages/.*/usr/\" /usr/ NSCLONE_PROGRAM \"\${NSCLONE_PROGRAM}\")
    foreach(unit backup verify)
        configure_file(\"${PROJECT_SOURCE_DIR}/examples/systemd/nsclone-\${unit}@.service.in\"
            \"${PROJECT_BINARY_DIR}/nsclone-\${unit}@.service\" @ONLY)
    endforeach()")
foreach(unit backup verify)
    install(FILES ${PROJECT_BINARY_DIR}/nsclone-${unit}@.service examples/systemd/nsclone-${unit}@.timer
        DESTINATION lib/systemd/system)
endforeach()

if(TARGET plugin)
    # Only nbdkit's own folder lets it find a plugin by its short name. A package is installed under /usr.
    pkg_get_variable(nbdkit_plugins nbdkit plugindir)
    string(REGEX REPLACE "^/usr/" "" plugins "${nbdkit_plugins}")
    if(IS_ABSOLUTE "${plugins}" OR NOT plugins)
        set(plugins ${CMAKE_INSTALL_LIBDIR}/nbdkit/plugins)
    endif()
    get_filename_component(full_plugins ${plugins} ABSOLUTE BASE_DIR ${CMAKE_INSTALL_PREFIX})
    file(RELATIVE_PATH lib_from_plugins ${full_plugins} ${CMAKE_INSTALL_FULL_LIBDIR})
    set_target_properties(plugin PROPERTIES INSTALL_RPATH "$ORIGIN/${lib_from_plugins}")
    install(TARGETS plugin DESTINATION ${plugins})
    install(FILES man/nbdkit-nsclone-plugin.1 DESTINATION ${CMAKE_INSTALL_MANDIR}/man1)
endif()

file(WRITE ${PROJECT_BINARY_DIR}/triggers "activate-noawait ldconfig\n")
set(CPACK_GENERATOR DEB)
set(CPACK_STRIP_FILES ON)
set(CPACK_PACKAGE_CONTACT "The nsclone project")
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION admin)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS_PRIVATE_DIRS ${PROJECT_BINARY_DIR})
set(CPACK_DEBIAN_PACKAGE_GENERATE_SHLIBS ON)
set(CPACK_DEBIAN_PACKAGE_GENERATE_SHLIBS_POLICY ">=")
set(CPACK_DEBIAN_PACKAGE_SUGGESTS "openssh-client, rclone, nbdkit, zstd, age, nvme-cli")
set(CPACK_DEBIAN_PACKAGE_CONTROL_EXTRA ${PROJECT_BINARY_DIR}/triggers)
set(CPACK_PACKAGE_DESCRIPTION "nsclone images NVMe namespaces, block devices and files. Stock zstd can read its images.")
include(CPack)
