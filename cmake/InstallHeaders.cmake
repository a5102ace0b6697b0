# Runs during `cmake --install`.
cmake_policy(VERSION 3.25)

# hcov_install_headers(ENTRY SOURCE_DIR STAGE_DIR INCLUDE_DIR)
# Installs include/hcov/ENTRY and the project's headers that it reaches. Those move below
# hcov/detail, so that names such as core/ and client/ stay off a consumer's include path.
function(hcov_install_headers entry source_dir stage_dir include_dir)
  cmake_path(ABSOLUTE_PATH include_dir BASE_DIRECTORY "${CMAKE_INSTALL_PREFIX}/")
  # Installations that run at the same time share the stage.
  file(LOCK "${stage_dir}" DIRECTORY GUARD FUNCTION)
  set(pending include/hcov/${entry})
  set(done "")
  while(pending)
    list(POP_FRONT pending header)
    list(APPEND done ${header})
    file(READ "${source_dir}/${header}" text)

    string(REGEX MATCHALL "#include \"(client|core)/[^\"]+" included "${text}")
    list(TRANSFORM included REPLACE "#include \"" "")
    list(APPEND pending ${included})
    list(REMOVE_ITEM pending ${done})

    string(REGEX REPLACE "#include \"(client|core)/" "#include \"hcov/detail/\\1/" text "${text}")
    set(installed hcov/detail/${header})
    if(header MATCHES "^include/(.*)")
      set(installed ${CMAKE_MATCH_1})
    endif()
    file(WRITE "${stage_dir}/${installed}" "${text}")
    cmake_path(GET installed PARENT_PATH folder)
    file(INSTALL "${stage_dir}/${installed}" DESTINATION "${include_dir}/${folder}" TYPE FILE)
  endwhile()
  set(CMAKE_INSTALL_MANIFEST_FILES "${CMAKE_INSTALL_MANIFEST_FILES}" PARENT_SCOPE)
endfunction()
