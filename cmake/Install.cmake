# What `cmake --install` installs, in the components programs, protos, client and core.
include(CMakePackageConfigHelpers)
include(GNUInstallDirs)
include(${CMAKE_CURRENT_LIST_DIR}/Abi.cmake)

# The run path holds the programs to the threaded OpenBLAS that they were linked with, whichever
# one the system prefers: the serial build is not thread-safe.
set_target_properties(hcov hcovd PROPERTIES INSTALL_RPATH_USE_LINK_PATH ON)
install(TARGETS hcov hcovd COMPONENT programs)

install(DIRECTORY proto/hcov DESTINATION ${CMAKE_INSTALL_DATADIR}/hcov/proto COMPONENT protos
  FILES_MATCHING PATTERN *.proto)

foreach(component programs client core)
  install(FILES cmake/copyright DESTINATION ${CMAKE_INSTALL_DOCDIR} COMPONENT ${component})
  # What is compiled in has no package of its own on the user's machine to carry its notice.
  foreach(package fonts-dejavu-core libcli11-dev libeigen3-dev libfast-float-dev
                  libtomlplusplus-dev nlohmann-json3-dev)
    install(FILES /usr/share/doc/${package}/copyright OPTIONAL
      DESTINATION ${CMAKE_INSTALL_DOCDIR}/${package} COMPONENT ${component})
  endforeach()
endforeach()

set(HCOV_ABI_INCLUDE_DIR ${PROJECT_BINARY_DIR}/include)
hcov_write_abi_header(${HCOV_ABI_INCLUDE_DIR}/hcov/detail/abi.h)

# In link order.
set(HCOV_client_ARCHIVES hcov_client hcov_wire hcov_digest hcov_proto)
set(HCOV_core_ARCHIVES hcov_core hcov_nonlinear hcov_kalman hcov_fit hcov_design hcov_posterior
  hcov_eigenmodes hcov_sampling hcov_algebra hcov_model hcov_plan hcov_solver hcov_operator
  hcov_kernel hcov_geometry hcov_base hcov_digest)

install(DIRECTORY include/hcov/detail/client DESTINATION ${CMAKE_INSTALL_INCLUDEDIR}/hcov/detail
  COMPONENT client)
install(DIRECTORY include/hcov/detail DESTINATION ${CMAKE_INSTALL_INCLUDEDIR}/hcov COMPONENT core
  PATTERN client EXCLUDE)

set(archive_dir ${CMAKE_INSTALL_LIBDIR}/hcov)
set(config_dir ${CMAKE_INSTALL_LIBDIR}/cmake/hcov)
configure_package_config_file(cmake/hcovConfig.cmake.in package/hcovConfig.cmake
  INSTALL_DESTINATION ${config_dir}
  PATH_VARS archive_dir CMAKE_INSTALL_DATADIR CMAKE_INSTALL_INCLUDEDIR
  NO_SET_AND_CHECK_MACRO NO_CHECK_REQUIRED_COMPONENTS_MACRO)
write_basic_package_version_file(package/hcovConfigVersion.cmake COMPATIBILITY SameMajorVersion)

foreach(component client core)
  install(TARGETS ${HCOV_${component}_ARCHIVES} DESTINATION ${archive_dir} COMPONENT ${component})
  install(FILES ${HCOV_ABI_INCLUDE_DIR}/hcov/detail/abi.h
    DESTINATION ${CMAKE_INSTALL_INCLUDEDIR}/hcov/detail COMPONENT ${component})
  install(FILES include/hcov/${component}.h DESTINATION ${CMAKE_INSTALL_INCLUDEDIR}/hcov
    COMPONENT ${component})
  install(FILES
    ${PROJECT_BINARY_DIR}/package/hcovConfig.cmake
    ${PROJECT_BINARY_DIR}/package/hcovConfigVersion.cmake
    DESTINATION ${config_dir} COMPONENT ${component})
endforeach()
