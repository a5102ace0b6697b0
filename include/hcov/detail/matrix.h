#pragma once

#include <Eigen/Core>
#include <cstddef>
#include <limits>
#include <span>
#include <vector>

namespace hcov {

inline constexpr double kEpsilon = std::numeric_limits<double>::epsilon();

using Index = Eigen::Index;
using Indices = std::vector<Index>;
using IndexSpan = std::span<const Index>;

using Vector = Eigen::VectorXd;
using Matrix = Eigen::MatrixXd;
using RowMatrix = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
using MatrixRef = Eigen::Ref<Matrix>;
using ConstVectorRef = Eigen::Ref<const Vector>;
using ConstMatrixRef = Eigen::Ref<const Matrix>;
using ConstRowMatrixRef = Eigen::Ref<const RowMatrix>;

/// Memory held by a dense matrix or a std::vector of plain values.
template <typename Container>
std::size_t BytesOf(const Container& values) {
  return static_cast<std::size_t>(values.size()) * sizeof(typename Container::value_type);
}

/// The 2-norm of the entries. The plain one is several times faster, where its squares stay in
/// range.
template <typename Derived>
double SafeNorm(const Eigen::MatrixBase<Derived>& values) {
  const double plain = values.norm();
  return (plain > 1e-100 && plain < 1e100) || values.size() == 0 ? plain : values.eval().blueNorm();
}

/// The rows of `top`, then those of `bottom`.
Matrix Stack(ConstMatrixRef top, ConstMatrixRef bottom);

/// first, first + 1, and so on.
inline Indices Consecutive(Index first, Index count) {
  Indices indices(count);
  for (Index i = 0; i < count; ++i) indices[i] = first + i;
  return indices;
}

inline Indices AllIndices(Index count) { return Consecutive(0, count); }

}  // namespace hcov
