# scripts/fuzz builds the fuzzers, with Clang. Any other build only replays their inputs as a test.
option(HCOV_FUZZ "Build for the fuzzers" OFF)

add_library(hcov_fuzz STATIC tables.cc kernels.cc entries.cc entries_store.cc entries_archives.cc
  requests.cc request_mutator.cc request_seeds.cc)
target_compile_options(hcov_fuzz PRIVATE ${HCOV_WARNINGS} -O0)
target_link_libraries(hcov_fuzz PUBLIC hcov_formats hcov_core hcov_server hcov_server_auth hcov_proto)

add_executable(fuzz_replay_test replay_test.cc)
target_compile_options(fuzz_replay_test PRIVATE ${HCOV_WARNINGS} -O0)
target_compile_definitions(fuzz_replay_test PRIVATE HCOV_FUZZ_DIR="${CMAKE_CURRENT_SOURCE_DIR}")
target_link_libraries(fuzz_replay_test PRIVATE hcov_fuzz GTest::gtest_main)
gtest_discover_tests(fuzz_replay_test DISCOVERY_MODE PRE_TEST PROPERTIES TIMEOUT 600)

add_executable(write_seeds EXCLUDE_FROM_ALL write_seeds.cc)
target_link_libraries(write_seeds PRIVATE hcov_fuzz)

add_library(heap_guard OBJECT EXCLUDE_FROM_ALL heap_guard.cc)
target_compile_options(heap_guard PRIVATE -fno-sanitize=all)
target_link_options(heap_guard INTERFACE
  LINKER:--wrap=malloc,--wrap=realloc,--wrap=_Znwm,--wrap=_ZnwmSt11align_val_t)
add_executable(overrun EXCLUDE_FROM_ALL overrun.cc)
target_link_libraries(overrun PRIVATE heap_guard hcov_base PkgConfig::LAPACKE)

function(hcov_add_fuzzer name source function)
  add_executable(fuzz_${name} EXCLUDE_FROM_ALL ${source})
  target_compile_definitions(fuzz_${name} PRIVATE HCOV_FUZZ_TARGET=${function})
  target_link_libraries(fuzz_${name} PRIVATE heap_guard hcov_fuzz)
  target_link_options(fuzz_${name} PRIVATE -fsanitize=fuzzer)
endfunction()

hcov_add_fuzzer(tables fuzzer.cc ReadsTable)
hcov_add_fuzzer(kernels fuzzer.cc ReadsKernel)
hcov_add_fuzzer(entries fuzzer.cc ReadsEntry)
hcov_add_fuzzer(requests request_fuzzer.cc ServesRequest)

if(NOT HCOV_FUZZ)
  return()
endif()

# The instrumented build parses Eigen only once.
target_precompile_headers(hcov_base PRIVATE
  <Eigen/Core> <Eigen/SparseCore> <fmt/format.h> <algorithm> <functional> <memory> <vector>)
foreach(library geometry kernel operator solver plan model algebra sampling eigenmodes posterior
                design fit kalman nonlinear core formats)
  target_precompile_headers(hcov_${library} REUSE_FROM hcov_base)
endforeach()
