# hcov_write_abi_header(FILE)
# Writes the header that refuses a consumer whose Eigen differs from this build's.
function(hcov_write_abi_header header)
  find_package(Eigen3 3.4 REQUIRED NO_MODULE)
  set(probe ${PROJECT_BINARY_DIR}/eigen_settings.txt)
  file(WRITE ${probe} "#include <Eigen/Core>\nhcov_settings EIGEN_WORLD_VERSION EIGEN_MAJOR_VERSION "
    "EIGEN_MAX_ALIGN_BYTES EIGEN_DEFAULT_ALIGN_BYTES EIGEN_MALLOC_ALREADY_ALIGNED\n")
  string(TOUPPER "${CMAKE_BUILD_TYPE}" build_type)
  separate_arguments(flags UNIX_COMMAND "${CMAKE_CXX_FLAGS} ${CMAKE_CXX_FLAGS_${build_type}}")
  execute_process(
    COMMAND ${CMAKE_CXX_COMPILER} ${flags} -I ${EIGEN3_INCLUDE_DIR} -E -P -x c++ ${probe}
    OUTPUT_VARIABLE expanded COMMAND_ERROR_IS_FATAL ANY)
  if(NOT expanded MATCHES "hcov_settings ([0-9]+) ([0-9]+) ([0-9]+) ([0-9]+) ([0-9]+)")
    message(FATAL_ERROR "Cannot read the settings of Eigen from ${probe}")
  endif()
  set(eigen_world ${CMAKE_MATCH_1})
  set(eigen_major ${CMAKE_MATCH_2})
  set(max_align ${CMAKE_MATCH_3})
  set(default_align ${CMAKE_MATCH_4})
  set(plain_malloc ${CMAKE_MATCH_5})
  configure_file(${CMAKE_CURRENT_FUNCTION_LIST_DIR}/abi.h.in ${header} @ONLY)
endfunction()
