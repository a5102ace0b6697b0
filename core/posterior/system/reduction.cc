#include "core/posterior/system/reduction.h"

#include <algorithm>
#include <cmath>
#include <mutex>
#include <stdexcept>

#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/base/memory.h"
#include "core/base/symmetric.h"

namespace hcov {
namespace {

constexpr Index kStrip = 256;
constexpr Index kNormalStrip = 32;
// Adding to scattered entries takes so many times as long as in a matrix product.
constexpr double kScatterCost = 25;

// Σⱼ wⱼ hⱼ hⱼᵀ by matrix products, a strip of rows at a time.
void AddDensely(const MeasurementMatrix& h, const Vector& precisions, const Indices& places,
                Matrix& sums, const Context& context) {
  const Index size = sums.rows();
  for (Index first = 0; first < h.rows(); first += kStrip) {
    context.Report("reducing", static_cast<double>(first) / static_cast<double>(h.rows()));
    Matrix strip = Matrix::Zero(size, std::min(kStrip, h.rows() - first));
    ParallelFor(strip.cols(), [&](Index j) {
      const double root = std::sqrt(precisions[first + j]);
      if (root > 0)
        h.ForEachIn(first + j, [&](Index i, double value) {
          if (value != 0) strip(places[i], j) = root * value;
        });
    });
    ParallelPieces(size, kStrip, [&](Index begin, Index count) {
      sums.block(begin, begin, size - begin, count).noalias() +=
          strip.bottomRows(size - begin) * strip.middleRows(begin, count).transpose();
    });
  }
}

// The same entry by entry. Rows that begin alike go together, and each thread has its own columns.
void AddSparsely(const SparseMatrix& h, const Vector& precisions, const Indices& places,
                 Matrix& sums, const Context& context) {
  const Index* starts = h.outerIndexPtr();
  Indices rows = AllIndices(h.rows());
  std::erase_if(rows, [&](Index j) { return precisions[j] == 0 || starts[j] == starts[j + 1]; });
  std::ranges::stable_sort(rows, {}, [&](Index j) { return h.innerIndexPtr()[starts[j]]; });
  const Index parts = ThreadCount();
  ParallelFor(parts, [&](Index part) {
    Indices own;
    std::vector<double> values;
    for (const Index row : rows) {
      context.ThrowIfCancelled();
      own.clear();
      values.clear();
      for (SparseMatrix::InnerIterator entry(h, row); entry; ++entry) {
        if (entry.value() == 0) continue;
        own.push_back(places[entry.col()]);
        values.push_back(entry.value());
      }
      for (std::size_t a = 0; a < own.size(); ++a) {
        if (own[a] % parts != part) continue;
        double* column = &sums(0, own[a]);
        const double factor = precisions[row] * values[a];
        for (std::size_t b = a; b < own.size(); ++b) column[own[b]] += factor * values[b];
      }
    }
  });
}

// With V = R^(−1/2) H T⁻¹, whose columns are orthonormal, R^(1/2) P R^(1/2) is
// (I − V Vᵀ) / factor + V P′ Vᵀ, where P′ is that of the reduced system.
class UnknownSpaceSystem final : public FactoredSystem {
 public:
  UnknownSpaceSystem(const Reduction& reduction, double factor,
                     std::shared_ptr<const FactoredSystem> reduced)
      : reduction_(reduction), factor_(factor), reduced_(std::move(reduced)) {}

  Index terms() const override { return reduced_->terms(); }

  Solution SolveWith(ConstMatrixRef y, ConstMatrixRef g, const Context& context) const override {
    const Matrix few = reduction_.Reduce(y);
    Solution solution = reduced_->SolveWith(few, g, context);
    solution.weights =
        reduction_.Weigh(y / factor_ + reduction_.Expand(solution.weights - few / factor_));
    return solution;
  }

  Estimate LogDeterminant() const override {
    const auto precisions = reduction_.precisions().array();
    Estimate estimate = reduced_->LogDeterminant();
    estimate.value +=
        static_cast<double>((precisions > 0).count() - reduction_.rows()) * std::log(factor_) +
        reduction_.LogDeterminantOfNoise();
    return estimate;
  }

  InversePart InverseAt(IndexSpan rows, bool diagonal, const Context& context) const override {
    std::call_once(once_, [&] {
      Matrix gap = -reduced_->InverseAt(AllIndices(reduction_.rows()), false, context).values;
      gap.diagonal().array() += 1 / factor_;
      middle_ = reduction_.ToUnknowns(std::move(gap), context);
    });
    const Index count = std::ssize(rows);
    const Vector own = reduction_.precisions()(Indices(rows.begin(), rows.end()));
    std::vector<std::vector<std::pair<Index, double>>> entries(count);
    for (Index j = 0; j < count; ++j) {
      reduction_.measurement().ForEachIn(rows[j], [&](Index i, double value) {
        if (value != 0) entries[j].emplace_back(reduction_.place(i), own[j] * value);
      });
    }
    Matrix values(count, diagonal ? 1 : count);
    ParallelFor(count, [&](Index j) {
      context.ThrowIfCancelled();
      Vector mixed = Vector::Zero(middle_.rows());
      for (const auto& [a, left] : entries[j]) {
        if (diagonal) {
          for (const auto& entry : entries[j]) mixed[entry.first] += left * middle_(entry.first, a);
        } else {
          mixed += left * middle_.col(a);
        }
      }
      for (Index k = diagonal ? j : 0; k < (diagonal ? j + 1 : count); ++k) {
        double sum = k == j ? own[j] / factor_ : 0;
        for (const auto& [b, right] : entries[k]) sum -= right * mixed[b];
        values(k, diagonal ? 0 : j) = sum;
      }
    });
    return {std::move(values), 1e-9 / factor_ * own};
  }

  SplitForm Split() const override { throw std::logic_error("only a system of sites is split"); }

 private:
  const Reduction& reduction_;
  double factor_;
  std::shared_ptr<const FactoredSystem> reduced_;
  mutable std::once_flag once_;
  mutable Matrix middle_;  // T⁻¹ (I / factor − P′) T⁻ᵀ
};

}  // namespace

Reduction::Reduction(MeasurementMatrix measurement, Vector precisions, const Context& context,
                     std::shared_ptr<const SparseCholesky> correlations)
    : measurement_(std::move(measurement)),
      precisions_(std::move(precisions)),
      correlations_(std::move(correlations)),
      places_(measurement_.cols(), -1) {
  context.Report("reducing", 0);
  for (Index row = 0; row < measurement_.rows(); ++row) {
    if (precisions_[row] > 0)
      measurement_.ForEachIn(row, [&](Index i, double value) {
        if (value != 0) places_[i] = 0;
      });
  }
  for (Index i = 0; i < measurement_.cols(); ++i) {
    if (places_[i] < 0) continue;
    places_[i] = std::ssize(touched_);
    touched_.push_back(i);
  }
  lower_ = correlations_
               ? NormalByStrips(context)
               : NormalMatrix(measurement_, precisions_, places_, std::ssize(touched_), context);
  // H may leave combinations of its unknowns unseen. A ridge at the level of rounding stands for
  // them.
  const Vector diagonal = lower_.diagonal();
  for (const double ridge : {4 * kEpsilon, 1e-14, 1e-12}) {
    lower_.diagonal() = (1 + ridge) * diagonal;
    if (TryCholesky(lower_, context)) return;
  }
  Fail(ErrorCode::kNumerical, "Hᵀ R⁻¹ H overflows or vanishes; rescale the operator or the noise");
}

Matrix NormalMatrix(const MeasurementMatrix& h, const Vector& weights, const Indices& places,
                    Index size, const Context& context) {
  Matrix sums = LargeMatrix(size, size);
  sums.setZero();
  const SparseMatrix* sparse = h.sparse();
  double pairs = 0;
  for (Index row = 0; sparse != nullptr && row < sparse->rows(); ++row) {
    pairs += std::pow(
        static_cast<double>(sparse->outerIndexPtr()[row + 1] - sparse->outerIndexPtr()[row]), 2);
  }
  if (sparse != nullptr && kScatterCost * pairs < static_cast<double>(sparse->rows()) *
                                                      static_cast<double>(sums.size())) {
    AddSparsely(*sparse, weights, places, sums, context);
  } else {
    AddDensely(h, weights, places, sums, context);
  }
  MirrorLower(sums);
  return sums;
}

SparseMatrix Reduction::Operator() const {
  SparseMatrix t(rows(), measurement_.cols());
  t.reserve(rows() * (rows() + 1) / 2);
  for (Index row = 0; row < rows(); ++row) {
    t.startVec(row);
    for (Index k = row; k < rows(); ++k) {
      if (lower_(k, row) != 0) t.insertBack(row, touched_[k]) = lower_(k, row);
    }
  }
  t.finalize();
  return t;
}

Matrix Reduction::NormalByStrips(const Context& context) const {
  const Index size = std::ssize(touched_);
  Matrix sums = LargeMatrix(size, size);
  for (Index first = 0; first < size; first += kNormalStrip) {
    context.Report("reducing", static_cast<double>(first) / static_cast<double>(size));
    Matrix units = Matrix::Zero(measurement_.cols(), std::min(kNormalStrip, size - first));
    for (Index j = 0; j < units.cols(); ++j) units(touched_[first + j], j) = 1;
    sums.middleCols(first, units.cols()) = MultiplyTransposed(
        measurement_, Weigh(Multiply(measurement_, units)))(touched_, Eigen::all);
  }
  MirrorLower(sums);
  return sums;
}

Matrix Reduction::Weigh(ConstMatrixRef y) const {
  const Vector weights = correlations_ ? Vector(precisions_.cwiseSqrt()) : precisions_;
  Matrix weighted(y.rows(), y.cols());
  for (Index j = 0; j < y.cols(); ++j) {
    weighted.col(j) = (weights.array() > 0).select(weights.cwiseProduct(y.col(j)), 0);
  }
  if (!correlations_) return weighted;
  return weights.asDiagonal() * correlations_->Solve(weighted);
}

double Reduction::LogDeterminantOfNoise() const {
  return (correlations_ ? correlations_->LogDeterminant() : 0) -
         (precisions_.array() > 0).select(precisions_.array(), 1).log().sum();
}

Matrix Reduction::Reduce(ConstMatrixRef y) const {
  Matrix reduced = MultiplyTransposed(measurement_, Weigh(y))(touched_, Eigen::all);
  SolveLower(lower_, Transpose::kNo, reduced);
  return reduced;
}

Matrix Reduction::Expand(Matrix z) const {
  SolveLower(lower_, Transpose::kYes, z);
  Matrix field = Matrix::Zero(measurement_.cols(), z.cols());
  field(touched_, Eigen::all) = z;
  return Multiply(measurement_, field);
}

Matrix Reduction::ToUnknowns(Matrix a, const Context& context) const {
  SolveLower(lower_, Transpose::kYes, a, context);
  TransposeSquare(a);
  SolveLower(lower_, Transpose::kYes, a, context);
  return a;
}

std::unique_ptr<FactoredSystem> AmongUnknowns(const Reduction& reduction, double factor,
                                              std::shared_ptr<const FactoredSystem> reduced) {
  return std::make_unique<UnknownSpaceSystem>(reduction, factor, std::move(reduced));
}

}  // namespace hcov
