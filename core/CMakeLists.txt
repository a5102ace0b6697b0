find_package(Eigen3 3.4 REQUIRED NO_MODULE)
find_package(fmt REQUIRED)
find_package(hwy REQUIRED)
find_package(OpenSSL REQUIRED)
find_package(TBB REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(OPENBLAS REQUIRED IMPORTED_TARGET GLOBAL openblas)
pkg_check_modules(LAPACKE REQUIRED IMPORTED_TARGET GLOBAL lapacke)
pkg_check_modules(FFTW REQUIRED IMPORTED_TARGET GLOBAL fftw3)
pkg_check_modules(NLOPT REQUIRED IMPORTED_TARGET GLOBAL nlopt)

# Highway compiles each SIMD file for AVX-512, AVX2, SSE4 and plain C++.
add_compile_definitions(HWY_DISABLED_TARGETS=HWY_SSSE3)

# The client links this one too.
hcov_add_library(hcov_digest digest PRIVATE OpenSSL::Crypto)
hcov_add_library(hcov_base base
  PUBLIC hcov_digest Eigen3::Eigen fmt::fmt PkgConfig::OPENBLAS
  PRIVATE hwy::hwy TBB::tbb PkgConfig::LAPACKE)
target_compile_definitions(hcov_base PUBLIC EIGEN_USE_BLAS EIGEN_DONT_PARALLELIZE)

hcov_add_library(hcov_geometry geometry PUBLIC hcov_base)
hcov_add_library(hcov_kernel kernel PUBLIC hcov_geometry PRIVATE hwy::hwy)
hcov_add_library(hcov_operator operator PUBLIC hcov_kernel PRIVATE hwy::hwy PkgConfig::FFTW)
hcov_add_library(hcov_solver solver PUBLIC hcov_operator)
hcov_add_library(hcov_plan plan PUBLIC hcov_solver)
hcov_add_library(hcov_model model PUBLIC hcov_plan)
hcov_add_library(hcov_algebra algebra PUBLIC hcov_model)
hcov_add_library(hcov_sampling sampling PUBLIC hcov_model)
hcov_add_library(hcov_eigenmodes eigenmodes PUBLIC hcov_model)
hcov_add_library(hcov_posterior posterior PUBLIC hcov_algebra hcov_sampling)
hcov_add_library(hcov_design design PUBLIC hcov_posterior)
hcov_add_library(hcov_fit fit PUBLIC hcov_posterior PRIVATE PkgConfig::NLOPT)
hcov_add_library(hcov_kalman kalman PUBLIC hcov_fit hcov_eigenmodes)
hcov_add_library(hcov_nonlinear nonlinear PUBLIC hcov_posterior hcov_eigenmodes)
hcov_add_library(hcov_core library PUBLIC hcov_design hcov_fit hcov_kalman hcov_nonlinear)
