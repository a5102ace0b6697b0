find_package(CLI11 REQUIRED)
find_package(PkgConfig REQUIRED)
find_package(spdlog REQUIRED)
find_library(GRPC_REFLECTION grpc++_reflection REQUIRED)

hcov_add_library(hcov_server_cache cache PUBLIC hcov_base PRIVATE hcov_wire)
hcov_add_library(hcov_server_layers layers PUBLIC hcov_server_cache hcov_core PRIVATE hcov_wire)
hcov_add_library(hcov_server rpc
  PRIVATE hcov_server_layers hcov_wire hcov_proto ${GRPC_REFLECTION})
target_sources(hcov_server PRIVATE embedded.cc server.cc)

# For programs only: a library must not choose its host's allocator. Sanitizers bring their own.
add_library(hcov_allocator INTERFACE)
if(NOT CMAKE_CXX_FLAGS MATCHES "-fsanitize")
  pkg_check_modules(JEMALLOC REQUIRED IMPORTED_TARGET GLOBAL jemalloc)
  target_sources(hcov_allocator INTERFACE ${CMAKE_CURRENT_SOURCE_DIR}/allocator.cc)
  target_link_libraries(hcov_allocator INTERFACE PkgConfig::JEMALLOC)
  target_link_options(hcov_allocator INTERFACE LINKER:--export-dynamic-symbol=malloc_conf)
endif()

add_executable(hcovd main.cc)
target_compile_options(hcovd PRIVATE ${HCOV_WARNINGS} -O1)
target_compile_definitions(hcovd PRIVATE HCOV_VERSION="${PROJECT_VERSION}")
target_link_libraries(hcovd PRIVATE hcov_allocator hcov_server hcov_wire CLI11::CLI11 spdlog::spdlog)
