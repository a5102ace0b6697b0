find_package(OpenMP REQUIRED COMPONENTS CXX)

add_executable(direct_sums reference/direct_sums.cc)
# -ffast-math lets GCC call glibc's vector exp, which is accurate to 4 units in the last place.
target_compile_options(direct_sums PRIVATE ${HCOV_WARNINGS} -O3 -ffast-math)
target_link_libraries(direct_sums PRIVATE OpenMP::OpenMP_CXX)

# The library is timed with the allocator settings of the server.
add_executable(service_bench service.cc)
target_compile_options(service_bench PRIVATE ${HCOV_WARNINGS})
target_link_libraries(service_bench PRIVATE hcov_allocator hcov_client hcov_core)

add_executable(product_pipe reference/product_pipe.cc)
target_compile_options(product_pipe PRIVATE ${HCOV_WARNINGS})
target_link_libraries(product_pipe PRIVATE hcov_allocator hcov_core)

find_package(hwy REQUIRED)
find_package(nlohmann_json REQUIRED)
find_package(TBB REQUIRED)
add_executable(roofline roofline.cc)
target_compile_definitions(roofline PRIVATE HWY_DISABLED_TARGETS=HWY_SSSE3)
target_compile_options(roofline PRIVATE ${HCOV_WARNINGS})
target_link_libraries(roofline PRIVATE
  hcov_allocator hcov_core hwy::hwy nlohmann_json::nlohmann_json TBB::tbb)

add_executable(timed_products timed_products.cc)
target_compile_options(timed_products PRIVATE ${HCOV_WARNINGS})
target_link_libraries(timed_products PRIVATE hcov_client)

add_custom_target(bench_programs
  DEPENDS direct_sums product_pipe roofline service_bench timed_products)

# Only scripts/bench builds the driver of this peer.
find_library(HMAT_LIBRARY hmat)
if(HMAT_LIBRARY)
  add_executable(hmat_cholesky EXCLUDE_FROM_ALL reference/hmat_cholesky.cc)
  target_compile_options(hmat_cholesky PRIVATE ${HCOV_WARNINGS} -O3 -fno-math-errno)
  target_link_libraries(hmat_cholesky PRIVATE ${HMAT_LIBRARY})
endif()
