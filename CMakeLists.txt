cmake_minimum_required(VERSION 3.25)
project(hcov VERSION 0.1.0 LANGUAGES C CXX)

option(HCOV_BUILD_TESTS "Build the tests" ON)
option(HCOV_BUILD_BENCHMARKS "Build the benchmarks" ON)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)

include(cmake/Targets.cmake)

add_subdirectory(core)
add_subdirectory(proto)
add_subdirectory(server)
add_subdirectory(client/cpp)
add_subdirectory(client/formats)
add_subdirectory(client/cli)

include(cmake/Install.cmake)
include(cmake/Package.cmake)

if(HCOV_BUILD_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()

if(HCOV_BUILD_BENCHMARKS)
  add_subdirectory(bench)
endif()
