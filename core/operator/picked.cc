#include "core/operator/picked.h"

#include <cmath>
#include <utility>

#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/operator/exact_rows.h"
#include "core/operator/structured_entries.h"

namespace hcov {
namespace {

// Those of some unknowns that are not zero: their numbers in Q, and their places in the list.
struct Reached {
  Reached(const Indices& picks, IndexSpan all) {
    for (Index k = 0; k < std::ssize(all); ++k) {
      if (picks[all[k]] < 0) continue;
      unknowns.push_back(picks[all[k]]);
      places.push_back(k);
    }
  }

  Indices unknowns;
  Indices places;
};

class PickedEntries final : public StructuredEntries {
 public:
  PickedEntries(std::shared_ptr<const Covariance> inner, Indices picks)
      : inner_(std::move(inner)), picks_(std::move(picks)), matrix_(size(), inner_->size()) {
    const Reached all(picks_, AllIndices(size()));
    matrix_ = SparseMatrix(Selection(all.places, size()).transpose()) *
              Selection(all.unknowns, inner_->size());
  }

  Index size() const override { return std::ssize(picks_); }
  std::size_t bytes() const override { return BytesOf(picks_) + SparseBytes(matrix_); }
  Vector Diagonal() const override { return matrix_ * inner_->exact().Diagonal(); }
  Vector Scales() const override { return matrix_ * inner_->exact().Scales(); }

  RowMatrix Block(IndexSpan rows, IndexSpan columns) const override {
    const Reached left(picks_, rows);
    const Reached right(picks_, columns);
    if (left.places.size() == rows.size() && right.places.size() == columns.size()) {
      return inner_->exact().Block(left.unknowns, right.unknowns);
    }
    RowMatrix entries = RowMatrix::Zero(std::ssize(rows), std::ssize(columns));
    if (left.places.empty() || right.places.empty()) return entries;
    entries(left.places, right.places) = inner_->exact().Block(left.unknowns, right.unknowns);
    return entries;
  }

  std::optional<Matrix> MultiplySparse(IndexSpan rows, const SparseMatrix& right,
                                       const Context& context) const override {
    const Reached left(picks_, rows);
    Matrix product = Matrix::Zero(std::ssize(rows), right.rows());
    if (left.places.empty()) return product;
    product(left.places, Eigen::all) =
        ExactCrossCovariance(inner_->exact(), left.unknowns, Inward(right), context);
    return product;
  }

  const Covariance& inner() const { return *inner_; }
  const Indices& picks() const { return picks_; }
  /// P.
  const SparseMatrix& matrix() const { return matrix_; }
  SparseMatrix Inward(const SparseMatrix& rows) const { return rows * matrix_; }

 private:
  std::shared_ptr<const Covariance> inner_;
  Indices picks_;
  SparseMatrix matrix_;
};

class Picked final : public Covariance {
 public:
  explicit Picked(const std::shared_ptr<const PickedEntries>& entries)
      : Covariance(entries), entries_(*entries), inner_(entries->inner()) {
    const auto used = static_cast<double>(entries_.matrix().nonZeros());
    kept_ = std::sqrt(used / static_cast<double>(inner_.size()));
    set_accuracy({inner_.accuracy().relative, inner_.accuracy().absolute * kept_ *
                                                  std::sqrt(used / static_cast<double>(size()))});
  }

  Method method() const override { return inner_.method(); }
  std::size_t bytes() const override { return entries_.bytes(); }

  double WorkspaceBytes(Index columns, std::size_t memory_limit) const override {
    const Index width = std::min(columns, PassWidth());
    return 16 * static_cast<double>(inner_.size() * width) +
           inner_.WorkspaceBytes(width, memory_limit);
  }

  double ErrorOn(ConstVectorRef x) const override {
    return kept_ * inner_.ErrorOn(entries_.matrix().transpose() * x);
  }

 private:
  Index PassWidth() const { return std::max<Index>((Index{1} << 24) / inner_.size(), 1); }

  Matrix DoApply(ConstMatrixRef x, const Context& context) const override {
    const Indices& picks = entries_.picks();
    Matrix y = LargeMatrix(x.rows(), x.cols());
    for (Index first = 0; first < x.cols(); first += PassWidth()) {
      Matrix inner = LargeMatrix(inner_.size(), std::min(PassWidth(), x.cols() - first));
      ParallelFor(inner.cols(), [&](Index j) {
        inner.col(j).noalias() = entries_.matrix().transpose() * x.col(first + j);
      });
      inner = inner_.ApplyUnchecked(inner, context);
      ParallelFor(inner.cols(), [&](Index j) {
        for (Index i = 0; i < x.rows(); ++i)
          y(i, first + j) = picks[i] < 0 ? 0 : inner(picks[i], j);
      });
    }
    return y;
  }

  Matrix DoProject(const SparseMatrix& left, const SparseMatrix& right,
                   const Context& context) const override {
    const SparseMatrix columns = entries_.Inward(right);
    if (&left == &right) return inner_.Project(columns, columns, context);
    return inner_.Project(entries_.Inward(left), columns, context);
  }

  const PickedEntries& entries_;
  const Covariance& inner_;
  double kept_;  // The root of the share of Q's rows that are picked.
};

}  // namespace

std::shared_ptr<const Covariance> PickedCovariance(std::shared_ptr<const Covariance> covariance,
                                                   Indices picks) {
  return std::make_shared<const Picked>(
      std::make_shared<const PickedEntries>(std::move(covariance), std::move(picks)));
}

}  // namespace hcov
