#include "core/inference/projection.h"

#include <algorithm>
#include <cmath>

#include "core/base/parallel.h"
#include "core/base/random.h"

namespace hcov {
namespace {

constexpr Index kSpreadProbes = 64;
constexpr Index kWeightedProbes = 48;

// Σⱼ |H(j, i)| for each unknown i.
Vector ColumnWeights(const SparseMatrix& measurement) {
  Vector weights = Vector::Zero(measurement.cols());
  for (Index row = 0; row < measurement.rows(); ++row) {
    for (SparseMatrix::InnerIterator entry(measurement, row); entry; ++entry) {
      Require(std::isfinite(entry.value()),
              "operator: {} in row {}, column {}; values must be finite", entry.value(), row + 1,
              entry.col() + 1);
      weights[entry.col()] += std::abs(entry.value());
    }
  }
  return weights;
}

// The given rows of the exact Q Hᵀ. Only the unknowns that H touches are evaluated.
Matrix ExactCrossCovariance(const Entries& exact, IndexSpan rows, const SparseMatrix& measurement,
                            const Vector& column_weights, const Context& context) {
  Indices touched;
  Indices position(column_weights.size(), -1);
  for (Index i = 0; i < column_weights.size(); ++i) {
    if (column_weights[i] == 0) continue;
    position[i] = std::ssize(touched);
    touched.push_back(i);
  }
  Matrix result(std::ssize(rows), measurement.rows());
  ParallelPieces(std::ssize(rows), 8, [&](Index begin, Index count) {
    context.ThrowIfCancelled();
    const RowMatrix block = exact.Block(rows.subspan(begin, count), touched);
    for (Index i = 0; i < count; ++i) {
      for (Index row = 0; row < measurement.rows(); ++row) {
        long double sum = 0;  // The reference must round less than what it is compared with.
        for (SparseMatrix::InnerIterator entry(measurement, row); entry; ++entry) {
          if (entry.value() != 0) sum += entry.value() * block(i, position[entry.col()]);
        }
        result(begin + i, row) = static_cast<double>(sum);
      }
    }
  });
  return result;
}

}  // namespace

Projection::Projection(std::shared_ptr<const Covariance> prior,
                       std::shared_ptr<const SparseMatrix> measurement, const Context& context)
    : prior_(std::move(prior)), measurement_(std::move(measurement)) {
  const SparseMatrix& h = *measurement_;
  Require(h.cols() == prior_->size(), "operator: {} columns; it must have one per unknown, {}",
          h.cols(), prior_->size());
  const Vector weights = ColumnWeights(h);

  Random random(1);
  probes_.unknowns = SpreadSample(h.cols(), kSpreadProbes, random);
  probes_.spread = std::ssize(probes_.unknowns);
  for (const Index i : WeightedSample(weights, kWeightedProbes, random)) {
    probes_.unknowns.push_back(i);
  }

  const Matrix product =
      prior_->Project(StackRows(h, Selection(probes_.unknowns, h.cols())), h, context);
  Require(product.allFinite(), "operator: H Q Hᵀ overflows; rescale the operator or the kernel");
  const auto signal = product.topRows(h.rows());
  signal_covariance_ = 0.5 * (signal + signal.transpose());
  probes_.exact = ExactCrossCovariance(prior_->exact(), probes_.unknowns, h, weights, context);
  probes_.error = product.bottomRows(probes_.exact.rows()) - probes_.exact;
}

std::size_t Projection::bytes() const {
  return BytesOf(signal_covariance_) + BytesOf(probes_.exact) + BytesOf(probes_.error);
}

}  // namespace hcov
