#include "tests/core/fixtures.h"

#include <array>
#include <limits>

#include "core/base/random.h"

namespace hcov {
namespace {

bool AreComparable(const Matrix& a, const Matrix& b) {
  return a.rows() == b.rows() && a.cols() == b.cols() && a.allFinite() && b.allFinite();
}

}  // namespace

Matrix Rows(std::initializer_list<std::initializer_list<double>> rows) { return Matrix(rows); }

Matrix Uniform(Index rows, Index columns, std::uint64_t seed) {
  Random random(seed);
  Matrix values(rows, columns);
  for (double& value : values.reshaped()) value = random.Uniform();
  return values;
}

Matrix Centred(Index rows, Index columns, std::uint64_t seed) {
  return 2 * Uniform(rows, columns, seed).array() - 1;
}

Matrix LatticePoints(Index count, Index dimension, std::uint64_t seed) {
  const double nodes = std::array{4096, 128, 32}.at(dimension - 1);
  return (Uniform(count, dimension, seed) * nodes).array().floor() / nodes;
}

Indices Shuffled(Index count, std::uint64_t seed) {
  Random random(seed);
  Indices order = AllIndices(count);
  for (Index i = count; i > 1; --i) std::swap(order[i - 1], order[random.Below(i)]);
  return order;
}

Matrix RandomMeasurement(Index rows, Index columns, double density, std::uint64_t seed) {
  return (Uniform(rows, columns, seed).array() < density)
      .select(Centred(rows, columns, seed + 1), 0.0);
}

SparseMatrix ToSparse(const Matrix& dense) {
  SparseMatrix sparse = dense.sparseView();
  sparse.makeCompressed();
  return sparse;
}

Matrix CrosswellRays(const Grid& grid, Index sources, Index receivers) {
  const GridAxis& x = grid.axes()[0];
  const GridAxis& y = grid.axes()[1];
  Matrix rays(sources * receivers, 4);
  for (Index i = 0; i < rays.rows(); ++i) {
    rays.row(i) << x.lower, GridAxis{y.lower, y.upper, sources}.centre(i / receivers), x.upper,
        GridAxis{y.lower, y.upper, receivers}.centre(i % receivers);
  }
  return rays;
}

double RelativeError(const Matrix& actual, const Matrix& expected) {
  if (!AreComparable(actual, expected)) return std::numeric_limits<double>::infinity();
  return actual == expected ? 0 : (actual - expected).norm() / expected.norm();
}

double LargestError(const Matrix& actual, const Matrix& expected) {
  if (!AreComparable(actual, expected)) return std::numeric_limits<double>::infinity();
  return (actual - expected).lpNorm<Eigen::Infinity>();
}

testing::AssertionResult FailsWith(ErrorCode code, const std::function<void()>& action,
                                   std::initializer_list<std::string> words) {
  try {
    action();
  } catch (const Error& error) {
    const std::string message = error.what();
    if (error.code() != code) return testing::AssertionFailure() << "wrong code: " << message;
    for (const std::string& word : words) {
      if (message.find(word) != std::string::npos) continue;
      return testing::AssertionFailure() << "no '" << word << "' in: " << message;
    }
    return testing::AssertionSuccess();
  }
  return testing::AssertionFailure() << "it was accepted";
}

testing::AssertionResult Refuses(const std::function<void()>& action,
                                 std::initializer_list<std::string> words) {
  return FailsWith(ErrorCode::kInvalidArgument, action, words);
}

Prior PriorOn(const Points& points, const Kernel& kernel, Method method, double tolerance) {
  Field field = {Array(points.coordinates()), kernel, points.system()};
  if (points.grid()) field.locations = *points.grid();
  return {std::move(field), {}, method, tolerance, kTestLeafSize};
}

}  // namespace hcov
