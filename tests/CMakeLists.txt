find_package(GTest REQUIRED)
include(GoogleTest)

set(test_options ${HCOV_WARNINGS})
if(NOT CMAKE_CXX_FLAGS MATCHES "-fsanitize")
  list(APPEND test_options -O1)
endif()

# hcov_add_test(NAME DIRECTORY libraries...): one test program from the sources below DIRECTORY.
function(hcov_add_test name directory)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${directory}/*.cc)
  add_executable(${name} ${sources})
  target_compile_options(${name} PRIVATE ${test_options})
  target_link_libraries(${name} PRIVATE ${ARGN} GTest::gmock GTest::gtest_main)
  gtest_discover_tests(${name} DISCOVERY_MODE PRE_TEST PROPERTIES TIMEOUT 600)
endfunction()

add_library(hcov_test_reference STATIC support/dense_reference.cc)
target_compile_options(hcov_test_reference PRIVATE ${HCOV_WARNINGS})
target_link_libraries(hcov_test_reference PUBLIC hcov_kernel)

find_package(hwy REQUIRED)
find_package(rapidcheck REQUIRED)
hcov_add_test(hcov_core_test core hcov_core hcov_test_reference hwy::hwy rapidcheck)
target_compile_definitions(hcov_core_test PRIVATE
  HWY_DISABLED_TARGETS=HWY_SSSE3 HCOV_DATA_DIR="${PROJECT_SOURCE_DIR}/../shared/data")
hcov_add_test(formats_test client/formats hcov_formats)
hcov_add_test(scheduling_test scheduling hcov_server_jobs)

add_library(hcov_test_service STATIC support/loopback.cc support/scenario.cc)
target_compile_options(hcov_test_service PRIVATE ${test_options})
target_link_libraries(hcov_test_service
  PUBLIC hcov_client hcov_server hcov_test_reference GTest::gtest PRIVATE hcov_proto)
hcov_add_test(server_test server hcov_test_service hcov_server_cache hcov_server_store hcov_proto hcov_wire)
hcov_add_test(users_test users hcov_server hcov_server_auth hcov_proto hcov_wire)
hcov_add_test(client_test client/cpp hcov_test_service)
add_test(NAME hcovd COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/server/hcovd_test.sh $<TARGET_FILE:hcovd>)

# The part of server_test that scripts/sanitize runs.
add_executable(bad_input_test EXCLUDE_FROM_ALL server/bad_input_test.cc)
target_link_libraries(bad_input_test PRIVATE "$<TARGET_PROPERTY:server_test,LINK_LIBRARIES>")

# The tests build these against an installation. The target only tells clang-tidy their flags.
add_library(consumers OBJECT EXCLUDE_FROM_ALL install/consumer/client.cc install/consumer/core.cc)
target_include_directories(consumers PRIVATE ${HCOV_ABI_INCLUDE_DIR})
target_link_libraries(consumers PRIVATE hcov_core)
add_subdirectory(fuzz)
