set(HCOV_WARNINGS -Wall -Wextra -Wshadow -Wno-maybe-uninitialized -Wno-unknown-warning-option)

# hcov_add_library(NAME DIRECTORY [PUBLIC libraries...] [PRIVATE libraries...])
# One static library from the sources below DIRECTORY.
function(hcov_add_library name directory)
  cmake_parse_arguments(ARG "" "" "PUBLIC;PRIVATE" ${ARGN})
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${directory}/*.cc)
  add_library(${name} STATIC ${sources})
  target_include_directories(${name} PUBLIC ${PROJECT_SOURCE_DIR} ${PROJECT_SOURCE_DIR}/include)
  target_compile_options(${name} PRIVATE ${HCOV_WARNINGS})
  target_link_libraries(${name} PUBLIC ${ARG_PUBLIC} PRIVATE ${ARG_PRIVATE})
endfunction()
