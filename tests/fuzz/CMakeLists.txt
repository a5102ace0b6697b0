# scripts/fuzz builds the fuzzers, with Clang. Any other build only replays their inputs as a test.
option(HCOV_FUZZ "Trim the libraries to what the fuzzers need" OFF)

add_library(hcov_fuzz STATIC tables.cc kernels.cc entries.cc entries_store.cc entries_archives.cc)
target_compile_options(hcov_fuzz PRIVATE ${HCOV_WARNINGS} -O0)
target_link_libraries(hcov_fuzz PUBLIC hcov_formats hcov_core hcov_server_store)

add_executable(fuzz_replay_test replay_test.cc)
target_compile_options(fuzz_replay_test PRIVATE ${HCOV_WARNINGS} -O0)
target_compile_definitions(fuzz_replay_test PRIVATE HCOV_FUZZ_DIR="${CMAKE_CURRENT_SOURCE_DIR}")
target_link_libraries(fuzz_replay_test PRIVATE hcov_fuzz GTest::gtest_main)
gtest_discover_tests(fuzz_replay_test DISCOVERY_MODE PRE_TEST PROPERTIES TIMEOUT 600)

add_executable(write_entry_seeds EXCLUDE_FROM_ALL write_entry_seeds.cc)
target_link_libraries(write_entry_seeds PRIVATE hcov_fuzz)

function(hcov_add_fuzzer name function)
  add_executable(fuzz_${name} EXCLUDE_FROM_ALL fuzzer.cc)
  target_compile_definitions(fuzz_${name} PRIVATE HCOV_FUZZ_TARGET=${function})
  target_link_libraries(fuzz_${name} PRIVATE hcov_fuzz)
  target_link_options(fuzz_${name} PRIVATE -fsanitize=fuzzer)
endfunction()

hcov_add_fuzzer(tables ReadsTable)
hcov_add_fuzzer(kernels ReadsKernel)
hcov_add_fuzzer(entries ReadsEntry)

if(NOT HCOV_FUZZ)
  return()
endif()

# The instrumented build leaves out what no target reaches, and parses Eigen only once.
set(unreached
  "/(plot|fit|kriging|sampling|kronecker)/[^/]*$|/(kronecker|eigenmodes[a-z_]*|[a-z]*_writer|result_files)\\.cc$")
target_precompile_headers(hcov_base PRIVATE
  <Eigen/Core> <Eigen/SparseCore> <fmt/format.h> <algorithm> <functional> <memory> <vector>)
foreach(library geometry kernel operator solver inference formats server_store fuzz)
  get_target_property(sources hcov_${library} SOURCES)
  list(FILTER sources EXCLUDE REGEX ${unreached})
  set_property(TARGET hcov_${library} PROPERTY SOURCES ${sources})
  target_precompile_headers(hcov_${library} REUSE_FROM hcov_base)
endforeach()
