find_package(CLI11 REQUIRED)
find_package(OpenSSL REQUIRED)
find_package(PkgConfig REQUIRED)
find_package(prometheus-cpp REQUIRED)
find_package(spdlog REQUIRED)
find_package(TBB REQUIRED)
pkg_check_modules(XXHASH REQUIRED IMPORTED_TARGET GLOBAL libxxhash)
find_library(GRPC_REFLECTION grpc++_reflection REQUIRED)

# A folder that has no sources is an empty library.
function(hcov_add_server_library name)
  file(GLOB sources CONFIGURE_DEPENDS ${name}/*.cc)
  if(sources)
    hcov_add_library(hcov_server_${name} ${name} ${ARGN})
  else()
    add_library(hcov_server_${name} INTERFACE)
  endif()
endfunction()

hcov_add_server_library(store PUBLIC hcov_base PRIVATE hcov_wire PkgConfig::XXHASH)
hcov_add_server_library(cache PUBLIC hcov_base PRIVATE hcov_wire)
hcov_add_server_library(jobs PUBLIC hcov_server_cache PRIVATE TBB::tbb)
hcov_add_server_library(auth
  PUBLIC hcov_server_cache PRIVATE hcov_server_store hcov_wire OpenSSL::Crypto)
hcov_add_server_library(metrics
  PUBLIC hcov_server_jobs hcov_server_store PRIVATE prometheus-cpp::core prometheus-cpp::pull)
target_link_options(hcov_server_metrics INTERFACE
  LINKER:--export-dynamic-symbol=pthread_attr_setstacksize)
hcov_add_server_library(layers
  PUBLIC hcov_server_jobs hcov_server_store hcov_core PRIVATE hcov_wire)
hcov_add_library(hcov_server rpc
  PRIVATE hcov_server_layers hcov_server_auth hcov_server_metrics hcov_wire hcov_proto
          OpenSSL::Crypto ${GRPC_REFLECTION})
target_sources(hcov_server PRIVATE embedded.cc server.cc socket_claim.cc)

# For programs only: a library must not choose its host's allocator. Sanitizers bring their own.
add_library(hcov_allocator INTERFACE)
if(NOT CMAKE_CXX_FLAGS MATCHES "-fsanitize")
  pkg_check_modules(JEMALLOC REQUIRED IMPORTED_TARGET GLOBAL jemalloc)
  target_sources(hcov_allocator INTERFACE ${CMAKE_CURRENT_SOURCE_DIR}/allocator.cc)
  target_link_libraries(hcov_allocator INTERFACE PkgConfig::JEMALLOC)
  target_link_options(hcov_allocator INTERFACE LINKER:--export-dynamic-symbol=malloc_conf)
endif()

add_executable(hcovd main.cc probe.cc reuse_large_blocks.cc)
target_compile_options(hcovd PRIVATE ${HCOV_WARNINGS} -O1)
target_compile_definitions(hcovd PRIVATE HCOV_VERSION="${PROJECT_VERSION}")
target_link_libraries(hcovd PRIVATE hcov_allocator hcov_server hcov_wire CLI11::CLI11 spdlog::spdlog)
