find_package(CLI11 REQUIRED)
find_package(OpenSSL REQUIRED)
find_package(PkgConfig REQUIRED)
find_package(prometheus-cpp REQUIRED)
find_package(TBB REQUIRED)
pkg_check_modules(HTTPLIB REQUIRED IMPORTED_TARGET GLOBAL cpp-httplib)
pkg_check_modules(XXHASH REQUIRED IMPORTED_TARGET GLOBAL libxxhash)
find_library(GRPC_REFLECTION grpc++_reflection REQUIRED)

hcov_add_library(hcov_server_store store PUBLIC hcov_base PRIVATE hcov_wire PkgConfig::XXHASH)
hcov_add_library(hcov_server_cache cache PUBLIC hcov_base)
hcov_add_library(hcov_server_jobs jobs PUBLIC hcov_server_cache hcov_server_store PRIVATE TBB::tbb)
hcov_add_library(hcov_server_auth auth
  PUBLIC hcov_server_cache PRIVATE hcov_server_store hcov_wire OpenSSL::Crypto)
hcov_add_library(hcov_server_metrics metrics
  PUBLIC hcov_server_jobs PRIVATE prometheus-cpp::core PkgConfig::HTTPLIB)
hcov_add_library(hcov_server rpc
  PRIVATE hcov_core hcov_server_auth hcov_server_metrics hcov_wire hcov_proto
          OpenSSL::Crypto ${GRPC_REFLECTION})
target_sources(hcov_server PRIVATE embedded.cc server.cc socket_claim.cc)

# For programs only. Sanitizers bring an allocator of their own.
add_library(hcov_allocator INTERFACE)
target_sources(hcov_allocator INTERFACE ${CMAKE_CURRENT_SOURCE_DIR}/allocator.cc)
if(NOT CMAKE_CXX_FLAGS MATCHES "-fsanitize")
  pkg_check_modules(JEMALLOC REQUIRED IMPORTED_TARGET GLOBAL jemalloc)
  target_link_libraries(hcov_allocator INTERFACE PkgConfig::JEMALLOC)
  target_link_options(hcov_allocator INTERFACE LINKER:--export-dynamic-symbol=malloc_conf)
endif()

add_executable(hcovd main.cc probe.cc standard_error.cc)
target_compile_options(hcovd PRIVATE ${HCOV_WARNINGS} -O1)
target_compile_definitions(hcovd PRIVATE HCOV_VERSION="${PROJECT_VERSION}")
target_link_libraries(hcovd PRIVATE hcov_allocator hcov_server hcov_wire CLI11::CLI11)
