#include "core/operator/exact_rows.h"

#include <algorithm>
#include <array>
#include <cmath>

#include "core/base/error.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/piecewise_sum.h"
#include "core/base/small_products.h"
#include "core/operator/structured_entries.h"

namespace hcov {
namespace {

// A few tenths of a second, which is less than a tighter operator would take.
constexpr double kMostExactEntries = 4e8;
// So many columns cost as much as evaluating the entries.
constexpr double kColumnsPerEntry = 16;

// The unknowns that H touches, which for a dense one are all, and the place of each among them.
struct Support {
  Indices unknowns;
  std::vector<std::int32_t> places;
};

bool IsQuick(Index rows, Index columns, ConstMatrixRef weights) {
  const double passes = 1 + static_cast<double>(weights.cols()) / kColumnsPerEntry;
  return static_cast<double>(rows) * static_cast<double>(columns) * passes <= kMostExactEntries;
}

Support SupportOf(const MeasurementMatrix& measurement) {
  const SparseMatrix* sparse = measurement.sparse();
  Support support = {{}, std::vector<std::int32_t>(measurement.cols(), sparse != nullptr ? 0 : 1)};
  for (Index k = 0; sparse != nullptr && k < sparse->nonZeros(); ++k) {
    support.places[sparse->innerIndexPtr()[k]] = 1;
  }
  for (Index i = 0; i < measurement.cols(); ++i) {
    if (support.places[i] == 0) continue;
    support.places[i] = static_cast<std::int32_t>(support.unknowns.size());
    support.unknowns.push_back(i);
  }
  return support;
}

}  // namespace

Vector ColumnWeights(const MeasurementMatrix& measurement, Index unknowns) {
  RequireIn("operator", measurement.cols() == unknowns,
            "{} columns; it must have one per unknown, {}", measurement.cols(), unknowns);
  Vector weights = Vector::Zero(measurement.cols());
  for (Index row = 0; row < measurement.rows(); ++row) {
    measurement.ForEachIn(row, [&](Index column, double value) {
      RequireIn("operator", std::isfinite(value), "{} in row {}, column {}; values must be finite",
                value, row + 1, column + 1);
      weights[column] += std::abs(value);
    });
  }
  return weights;
}

// Only the unknowns that H touches are evaluated.
Matrix ExactCrossCovariance(const Entries& exact, IndexSpan rows,
                            const MeasurementMatrix& measurement, const Context& context) {
  const SparseMatrix* sparse = measurement.sparse();
  const auto* structured = dynamic_cast<const StructuredEntries*>(&exact);
  if (structured != nullptr && sparse != nullptr) {
    if (auto product = structured->MultiplySparse(rows, *sparse, context))
      return std::move(*product);
  }
  const Support support = SupportOf(measurement);
  const Indices& touched = support.unknowns;
  if (sparse == nullptr && !rows.empty()) {
    return SumOverPieces(measurement.cols(), [&](Index begin, Index count) {
      constexpr Index kDepth = 1024;
      Matrix sum = Matrix::Zero(std::ssize(rows), measurement.rows());
      for (Index first = begin; first < begin + count; first += kDepth) {
        context.ThrowIfCancelled();
        const Index depth = std::min(kDepth, begin + count - first);
        sum.noalias() += exact.Block(rows, IndexSpan(touched).subspan(first, depth)) *
                         measurement.dense()->middleCols(first, depth).transpose();
      }
      return sum;
    });
  }
  Matrix result = LargeMatrix(std::ssize(rows), measurement.rows());
  result.setZero();
  constexpr Index kGroup = 16;
  ParallelPieces(touched.empty() ? 0 : std::ssize(rows), kGroup, [&](Index begin, Index count) {
    Indices group(kGroup, rows[begin]);
    std::copy_n(&rows[begin], count, group.begin());
    auto entries = LargeMatrix<RowMatrix>(std::ssize(touched), kGroup);
    ParallelPieces(entries.rows(), 512, [&](Index first, Index size) {
      context.ThrowIfCancelled();
      entries.middleRows(first, size) =
          exact.Block(group, IndexSpan(touched).subspan(first, size)).transpose();
    });
    std::vector<std::int32_t> which;
    std::array<double, kGroup> sums = {};
    for (Index row = 0; row < measurement.rows(); ++row) {
      which.clear();
      for (SparseMatrix::InnerIterator entry(*sparse, row); entry; ++entry) {
        which.push_back(support.places[entry.col()]);
      }
      const double* values = sparse->valuePtr() + sparse->outerIndexPtr()[row];
      MultiplyRows(1, std::ssize(which), kGroup, {values, 0, 1},
                   {entries.data(), kGroup, which.data()}, {sums.data(), 0}, Into::kReplace);
      std::copy_n(sums.begin(), count, &result(begin, row));
    }
  });
  return result;
}

std::optional<Matrix> ExactSignal(const Entries& exact, const MeasurementMatrix& measurement,
                                  ConstMatrixRef weights, const Context& context) {
  const Support support = SupportOf(measurement);
  const Index touched = std::ssize(support.unknowns);
  if (!IsQuick(touched, touched, weights)) return std::nullopt;
  if (measurement.sparse() == nullptr) {
    return Multiply(
        measurement,
        exact.MultiplyRows(support.unknowns, MultiplyTransposed(measurement, weights), context));
  }
  SparseMatrix compact = *measurement.sparse();
  for (Index& i : std::span(compact.innerIndexPtr(), compact.nonZeros())) i = support.places[i];
  compact.conservativeResize(compact.rows(), std::ssize(support.unknowns));
  compact.makeCompressed();
  return Multiply(compact, exact.MultiplyBlock(support.unknowns, support.unknowns,
                                               MultiplyTransposed(compact, weights), context));
}

std::optional<Matrix> ExactField(const Entries& exact, const MeasurementMatrix& measurement,
                                 ConstMatrixRef weights, const Context& context) {
  const Indices touched = SupportOf(measurement).unknowns;
  if (touched.empty() || !IsQuick(exact.size(), std::ssize(touched), weights)) return std::nullopt;
  const Matrix sources = MultiplyTransposed(measurement, weights)(touched, Eigen::all);
  return exact.MultiplyBlock(AllIndices(exact.size()), touched, sources, context);
}

}  // namespace hcov
