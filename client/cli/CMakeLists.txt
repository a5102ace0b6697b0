find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)
find_path(TOML_INCLUDE_DIR toml++/toml.h REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS *.cc)
add_executable(hcov ${sources})
target_include_directories(hcov SYSTEM PRIVATE ${TOML_INCLUDE_DIR})
target_compile_options(hcov PRIVATE ${HCOV_WARNINGS})
target_link_libraries(hcov PRIVATE
  hcov_allocator hcov_client hcov_formats hcov_server CLI11::CLI11 nlohmann_json::nlohmann_json)
set_source_files_properties(command_line.cc PROPERTIES
  COMPILE_DEFINITIONS HCOV_VERSION="${PROJECT_VERSION}")

# These are all templates and run once: optimizing them would only slow the build.
set_source_files_properties(command_line.cc model_file.cc report.cc PROPERTIES COMPILE_OPTIONS -O0)
