#pragma once

#include <gtest/gtest.h>

#include <cstdint>
#include <functional>
#include <initializer_list>
#include <string>

#include "core/base/error.h"
#include "core/operator/build.h"
#include "hcov/detail/model.h"
#include "hcov/detail/sparse.h"

namespace hcov {

/// Small enough that a few hundred points have a far field several levels deep.
inline constexpr Index kTestLeafSize = 12;

Matrix Rows(std::initializer_list<std::initializer_list<double>> rows);

/// Entries in [0, 1), and in [-1, 1).
Matrix Uniform(Index rows, Index columns, std::uint64_t seed);
Matrix Centred(Index rows, Index columns, std::uint64_t seed);

/// Random points of the unit cube, with a few repeats, on a lattice so that every method takes
/// them.
Matrix LatticePoints(Index count, Index dimension, std::uint64_t seed);

Indices Shuffled(Index count, std::uint64_t seed);

/// About `density` of the entries are nonzero.
Matrix RandomMeasurement(Index rows, Index columns, double density, std::uint64_t seed);
SparseMatrix ToSparse(const Matrix& dense);

/// Every pair of sources on the grid's left edge and receivers on its right, evenly spaced.
Matrix CrosswellRays(const Grid& grid, Index sources, Index receivers);

/// ‖actual - expected‖ / ‖expected‖; infinite if the shapes differ or a value is not finite.
double RelativeError(const Matrix& actual, const Matrix& expected);
/// The largest difference, likewise.
double LargestError(const Matrix& actual, const Matrix& expected);

/// Whether `action` throws an Error of this code whose message holds all of `words`.
testing::AssertionResult FailsWith(ErrorCode code, const std::function<void()>& action,
                                   std::initializer_list<std::string> words);
testing::AssertionResult Refuses(const std::function<void()>& action,
                                 std::initializer_list<std::string> words);

/// A test that runs once for each format.
class MethodTest : public testing::TestWithParam<Method> {
 public:
  static auto Methods() {
    return testing::Values(Method::kDense, Method::kFft, Method::kH2, Method::kH, Method::kHodlr,
                           Method::kHss);
  }
  static std::string Name(const testing::TestParamInfo<Method>& test) {
    return std::string(MethodName(test.param));
  }

 protected:
  static CovarianceOptions Options(double tolerance) {
    return {.method = GetParam(), .tolerance = tolerance, .leaf_size = kTestLeafSize};
  }
};

/// With leaves so small that a few hundred points have a far field.
Prior PriorOn(const Points& points, const Kernel& kernel, Method method, double tolerance);

}  // namespace hcov
