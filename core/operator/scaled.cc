#include <algorithm>
#include <cmath>
#include <limits>

#include "core/base/error.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/validate.h"
#include "core/operator/build.h"
#include "core/operator/structured_entries.h"

namespace hcov {
namespace {

class ScaledEntries final : public StructuredEntries {
 public:
  ScaledEntries(std::shared_ptr<const Covariance> inner, Vector factors)
      : inner_(std::move(inner)), factors_(std::move(factors)) {}

  Index size() const override { return factors_.size(); }
  std::size_t bytes() const override { return BytesOf(factors_); }
  Vector Diagonal() const override {
    return inner_->exact().Diagonal().cwiseProduct(factors_.cwiseAbs2());
  }
  Vector Scales() const override {
    const Vector scales = inner_->exact().Scales().cwiseProduct(factors_);
    return scales / std::max(scales.maxCoeff(), std::numeric_limits<double>::min());
  }

  RowMatrix Block(IndexSpan rows, IndexSpan columns) const override {
    RowMatrix block = inner_->exact().Block(rows, columns);
    for (Index i = 0; i < block.rows(); ++i) {
      const double row_factor = factors_[rows[i]];
      for (Index j = 0; j < block.cols(); ++j) block(i, j) *= row_factor * factors_[columns[j]];
    }
    return block;
  }

  std::optional<Matrix> MultiplySparse(IndexSpan rows, const SparseMatrix& right,
                                       const Context& context) const override {
    const auto* inner = dynamic_cast<const StructuredEntries*>(&inner_->exact());
    if (inner == nullptr) return std::nullopt;
    std::optional<Matrix> product =
        inner->MultiplySparse(rows, ScaleColumns(right, factors_), context);
    if (product) product->array().colwise() *= factors_(rows).array();
    return product;
  }

  const Covariance& inner() const { return *inner_; }
  const Vector& factors() const { return factors_; }

 private:
  std::shared_ptr<const Covariance> inner_;
  Vector factors_;
};

// diag(factors) Q diag(factors).
class ScaledCovariance final : public Covariance {
 public:
  explicit ScaledCovariance(const std::shared_ptr<const ScaledEntries>& entries)
      : Covariance(entries), inner_(entries->inner()), factors_(entries->factors()) {}

  Method method() const override { return inner_.method(); }
  std::size_t bytes() const override { return exact().bytes(); }

  void Describe(StructureBuilder& structure) const override { inner_.Describe(structure); }

  double WorkspaceBytes(Index columns, std::size_t memory_limit) const override {
    const double scaled_operand = 8 * static_cast<double>(size()) * static_cast<double>(columns);
    return scaled_operand + inner_.WorkspaceBytes(columns, memory_limit);
  }

  // The inner operator errs in proportion to the operand that it gets.
  double ErrorOn(ConstVectorRef x) const override {
    if (typical_factor_ == 0) return 0;
    return Covariance::ErrorOn((factors_ / typical_factor_).cwiseProduct(x));
  }

  // For one factor throughout, the relative error is that of the inner operator.
  void InheritAccuracy(double variance) {
    set_accuracy({inner_.accuracy().relative, variance * inner_.accuracy().absolute});
  }

 private:
  Matrix DoApply(ConstMatrixRef x, const Context& context) const override {
    Matrix y;
    // A variance alone needs no copy of x.
    const bool is_uniform = (factors_.array() == factors_[0]).all();
    if (is_uniform) {
      y = inner_.ApplyUnchecked(x, context);
    } else {
      y = LargeMatrix(x.rows(), x.cols());
      ParallelFor(x.cols(), [&](Index j) { y.col(j) = x.col(j).cwiseProduct(factors_); });
      y = inner_.ApplyUnchecked(y, context);
    }
    ParallelFor(y.cols(), [&](Index j) {
      y.col(j) = (is_uniform ? factors_[0] : 1) * y.col(j).cwiseProduct(factors_);
    });
    return y;
  }

  Matrix DoProject(const SparseMatrix& left, const SparseMatrix& right,
                   const Context& context) const override {
    return inner_.Project(ScaleColumns(left, factors_), ScaleColumns(right, factors_), context);
  }

  void DoVisitProduct(const SparseMatrix& right, ConstMatrixRef mix, Index needed,
                      const TileVisitor& visit, const Context& context) const override {
    inner_.VisitProduct(ScaleColumns(right, factors_), mix, needed, ScalingRows(visit), context);
  }

  bool VisitPartOfRows(const SparseMatrix& right, ConstMatrixRef mix, Index part, Index parts,
                       const TileVisitor& visit, const Context& context) const override {
    return inner_.VisitPartOfRows(ScaleColumns(right, factors_), mix, part, parts,
                                  ScalingRows(visit), context);
  }

  TileVisitor ScalingRows(const TileVisitor& visit) const {
    return [this, &visit](IndexSpan rows, Index first_column, ConstRowMatrixRef tile) {
      RowMatrix scaled(tile.rows(), tile.cols());
      for (Index i = 0; i < tile.rows(); ++i) scaled.row(i) = factors_[rows[i]] * tile.row(i);
      visit(rows, first_column, scaled);
    };
  }

  const Covariance& inner_;
  const Vector& factors_;
  double typical_factor_ = factors_.stableNorm() / std::sqrt(static_cast<double>(size()));
};

}  // namespace

void CheckScale(const Vector& scale, Index size) {
  RequireIn("scale", scale.size() == size, "{} values; it must have one per unknown, {}",
            scale.size(), size);
  RequireFinite("scale", scale);
  Index lowest = 0;
  scale.minCoeff(&lowest);
  RequireIn("scale", scale[lowest] >= 0, "{} in row {}; a standard deviation must be at least 0",
            scale[lowest], lowest + 1);
}

std::shared_ptr<const Covariance> ScaleCovariance(std::shared_ptr<const Covariance> covariance,
                                                  double variance, Vector scale,
                                                  const Context& context) {
  RequireIn("variance", std::isfinite(variance) && variance >= 0,
            "{}; it must be finite and at least 0", variance);
  const bool uniform = scale.size() == 0;
  if (uniform && variance == 1) return covariance;
  if (uniform) scale = Vector::Ones(covariance->size());
  CheckScale(scale, covariance->size());

  auto scaled = std::make_shared<ScaledCovariance>(
      std::make_shared<const ScaledEntries>(std::move(covariance), std::sqrt(variance) * scale));
  if (uniform) {
    scaled->InheritAccuracy(variance);
  } else {
    scaled->MeasureAccuracy(context);
  }
  return scaled;
}

}  // namespace hcov
