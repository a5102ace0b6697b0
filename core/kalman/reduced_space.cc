#include "core/kalman/reduced_space.h"

#include <cmath>
#include <utility>

#include "core/base/cached.h"
#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/base/parallel.h"
#include "core/kalman/reduced_probes.h"
#include "core/operator/entries.h"

namespace hcov {
namespace {

// P − K S Kᵀ loses as many digits as S exceeds R by.
constexpr double kSharpObservation = 1e6;

void MirrorLower(Matrix& a) { a.triangularView<Eigen::StrictlyUpper>() = a.transpose(); }

// The diagonal of V P Vᵀ.
Vector ExpandedDiagonal(const Matrix& basis, const Matrix& covariance) {
  Vector diagonal(basis.rows());
  ParallelPieces(basis.rows(), 512, [&](Index begin, Index count) {
    const Matrix product = basis.middleRows(begin, count) * covariance;
    diagonal.segment(begin, count) =
        product.cwiseProduct(basis.middleRows(begin, count)).rowwise().sum();
  });
  return diagonal;
}

void SaveSeries(const AgeSeries& series, Writer& writer) {
  writer.WriteMatrix(series.head);
  writer.Write(series.ratio);
}

AgeSeries LoadSeries(Reader& reader) {
  AgeSeries series{reader.ReadMatrix<Vector>(), reader.Read<double>()};
  RequireIntact(series.head.size() > 0, "the decay of a filter's remainder");
  return series;
}

void SaveOutside(const Outside& outside, Writer& writer) {
  SaveSeries(outside.surviving, writer);
  SaveSeries(outside.reshaped, writer);
  writer.WriteMatrix(outside.escaped);
}

Outside LoadOutside(Reader& reader) {
  return {LoadSeries(reader), LoadSeries(reader), reader.ReadMatrix<Vector>()};
}

}  // namespace

double AgeSeries::At(Index age) const {
  const Index last = head.size() - 1;
  if (age <= last) return head(age);
  return head(last) == 0 ? 0 : head(last) * std::pow(ratio, static_cast<double>(age - last));
}

double AgeSeries::Accumulated(const Elapsed& elapsed) const {
  const auto& [steps, scale, intervals] = elapsed;
  const Index listed = std::min(steps, std::ssize(intervals));
  const Index recent = steps - listed;
  double sum = head.head(std::min(recent, head.size())).sum();
  if (const double next = At(head.size()); recent > head.size() && next != 0) {
    const auto terms = static_cast<double>(recent - head.size());
    sum += next * (ratio == 1 ? terms : std::expm1(terms * std::log(ratio)) / (ratio - 1));
  }
  double weight = 0;
  for (Index age = recent; age < steps; ++age) {
    weight = age < head.size() || age == recent ? At(age) : weight * ratio;
    sum += intervals[steps - 1 - age] * weight;
  }
  return scale == 0 ? sum : sum + scale * At(steps);
}

Matrix ReducedTransition::Carry(ConstMatrixRef x, const Context& context) const {
  if (whole) return Multiply(*whole, x);
  if (diagonal.size() > 0) return diagonal.asDiagonal() * x;
  return MultiplyDense(dense, x, context);
}

Matrix ReducedTransition::CarryBack(ConstMatrixRef x) const {
  if (whole) return MultiplyTransposed(*whole, x);
  if (diagonal.size() > 0) return diagonal.asDiagonal() * x;
  return dense.transpose() * x;
}

void ReducedTransition::Predict(Matrix& covariance, const Matrix& process, double interval,
                                const Context& context) const {
  if (const Vector& a = diagonal; a.size() > 0) {
    for (Index j = 0; j < a.size(); ++j) {
      covariance.col(j) = (a(j) * a).cwiseProduct(covariance.col(j)) + interval * process.col(j);
    }
  } else if (whole) {
    // Products from the right combine whole columns, which vectorizes.
    Matrix half = covariance * whole->transpose();
    half.transposeInPlace();
    covariance = interval * process;
    covariance.noalias() += half * whole->transpose();
  } else {
    const Matrix half = Carry(covariance, context).transpose();
    covariance = Carry(half, context) + interval * process;
  }
  MirrorLower(covariance);
}

ReducedSpace::ReducedSpace(const Dynamics& dynamics, const Context& context)
    : transition_(Share(ReducedTransition{.whole = dynamics.transition})) {
  for (const Covariance* source : dynamics.Sources())
    portions_.push_back({source->exact().Whole(context)});
}

ReducedSpace::ReducedSpace(const Dynamics& dynamics, Matrix basis, const Context& context)
    : basis_(std::move(basis)) {
  ReducedTransition own = {
      .dense = MultiplyTransposedDense(basis_, Multiply(*dynamics.transition, basis_), context)};
  if ((own.dense - own.dense.transpose()).norm() <= 1e-13 * own.dense.norm()) {
    own.diagonal = DecomposeSymmetric(own.dense, context);
    basis_ = MultiplyDense(basis_, std::exchange(own.dense, {}), context);
  }
  transition_ = Share(std::move(own));

  std::vector<Matrix> roots;
  for (const Covariance* source : dynamics.Sources()) {
    // Compression can leave tiny negative eigenvalues, which thousands of steps would pile up.
    Matrix& root = roots.emplace_back(
        MultiplyTransposedDense(basis_, source->Apply(basis_, context), context));
    const Vector values = DecomposeSymmetric(root, context);
    RequireIn(portions_.empty() ? "covariance" : "initial_covariance",
              values(0) >= -1e-5 * values(values.size() - 1),
              "has an eigenvalue below {:.3g}; a filter needs it positive semidefinite", values(0));
    root *= values.cwiseMax(0).cwiseSqrt().asDiagonal();
    Portion& portion = portions_.emplace_back(Portion{root * root.transpose()});
    portion.left_out = source->exact().Diagonal() - ExpandedDiagonal(basis_, portion.inside);
  }
  if (const double trace = dynamics.process->exact().Diagonal().sum(); trace > 0) {
    truncation_ = std::max(0.0, portions_[0].left_out.sum() / trace);
  }
  std::vector<Outside> outsides = ProbeOutside(dynamics, basis_, roots, context);
  for (std::size_t j = 0; j < portions_.size(); ++j) portions_[j].outside = std::move(outsides[j]);
}

ReducedSpace::ReducedSpace(const Dynamics& dynamics, Reader& reader)
    : basis_(reader.ReadMatrix<Matrix>()), portions_(dynamics.Sources().size()) {
  portions_[0].inside = reader.ReadMatrix<Matrix>();
  transition_ = Share(ReducedTransition{reader.ReadMatrix<Vector>(), reader.ReadMatrix<Matrix>()});
  portions_[0].left_out = reader.ReadMatrix<Vector>();
  truncation_ = reader.Read<double>();
  portions_[0].outside = LoadOutside(reader);
  if (dynamics.initial) {
    portions_[1] = {reader.ReadMatrix<Matrix>(), reader.ReadMatrix<Vector>(), LoadOutside(reader)};
  }
  const Index k = basis_.cols();
  const Index diagonal = transition_->diagonal.size();
  RequireIntact(basis_.rows() == dynamics.size() &&
                    (diagonal > 0 ? diagonal == k : HasShape(transition_->dense, k, k)),
                "a filter's basis");
  for (const Portion& portion : portions_) {
    RequireIntact(HasShape(portion.inside, k, k) && portion.left_out.size() == dynamics.size() &&
                      portion.outside.escaped.size() > 0,
                  "a filter's basis");
  }
}

void ReducedSpace::Save(Writer& writer) const {
  writer.WriteMatrix(basis_);
  writer.WriteMatrix(process());
  writer.WriteMatrix(transition_->diagonal);
  writer.WriteMatrix(transition_->dense);
  writer.WriteMatrix(portions_[0].left_out);
  writer.Write(truncation_);
  SaveOutside(outside(), writer);
  if (portions_.size() == 1) return;
  writer.WriteMatrix(portions_[1].inside);
  writer.WriteMatrix(portions_[1].left_out);
  SaveOutside(portions_[1].outside, writer);
}

std::size_t ReducedSpace::bytes() const {
  return BytesOf(basis_) + BytesOf(transition_->diagonal) + BytesOf(transition_->dense) +
         portions_.size() *
             (BytesOf(process()) + BytesOf(portions_[0].left_out) + 3 * BytesOf(outside().escaped));
}

Matrix ReducedSpace::Initial(double initial_scale) const {
  Matrix covariance = initial_scale * process();
  if (portions_.size() > 1) covariance += portions_[1].inside;
  return covariance;
}

ReducedTransition ReducedSpace::Reduce(std::shared_ptr<const SparseMatrix> transition) const {
  if (is_whole()) return {.whole = std::move(transition)};
  return {.dense = basis_.transpose() * Multiply(*transition, basis_)};
}

Matrix ReducedSpace::Observe(const SparseMatrix& measurement) const {
  return is_whole() ? Matrix(measurement) : Multiply(measurement, basis_);
}

Matrix ReducedSpace::Expand(ConstMatrixRef x) const {
  if (is_whole()) return x;
  if (x.cols() == 1) return basis_ * x.col(0);
  return basis_ * x;
}

double ReducedSpace::Weight(std::size_t portion, const Elapsed& elapsed,
                            AgeSeries Outside::* series) const {
  const AgeSeries& by_age = portions_[portion].outside.*series;
  return portion == 0 ? by_age.Accumulated(elapsed) : by_age.At(elapsed.steps);
}

Vector ReducedSpace::Remainder(const Elapsed& elapsed, AgeSeries Outside::* series) const {
  Vector sum = Vector::Zero(basis_.rows());
  for (std::size_t j = 0; j < portions_.size(); ++j)
    sum += Weight(j, elapsed, series) * portions_[j].left_out;
  return sum;
}

Vector ReducedSpace::Variance(const Matrix& covariance, const Elapsed& elapsed) const {
  if (is_whole()) return covariance.diagonal().cwiseMax(0);
  return (ExpandedDiagonal(basis_, covariance) + Remainder(elapsed, &Outside::surviving))
      .cwiseMax(0);
}

ReducedGain UpdateCovariance(Matrix& covariance, const Matrix& seen, const Matrix& noise,
                             const Context& context) {
  Matrix cross = seen * covariance;
  Matrix factor = cross * seen.transpose() + noise;
  const Vector spread = factor.diagonal();
  if (!spread.allFinite()) {
    FailIn("transition", ErrorCode::kNumerical,
           "the covariance overflowed; F must not grow so fast");
  }
  if (!FactorCholesky(factor, context) ||
      (factor.diagonal().array().square() <= 1e-14 * spread.array()).any()) {
    FailIn("noise", ErrorCode::kNumerical,
           "H P H' + R is singular, as some observations are redundant or already known "
           "exactly, or F has let the covariance grow too far; give them a larger noise");
  }
  SolveLower(factor, Transpose::kNo, cross);
  covariance.noalias() -= cross.transpose() * cross;
  SolveLower(factor, Transpose::kYes, cross);
  Matrix gain = cross.transpose();
  if ((spread.array() > kSharpObservation * noise.diagonal().array()).any()) {
    // Joseph's form, as a correction: P Hᵀ = K R after an exact update.
    const Matrix residual = covariance * seen.transpose() - gain * noise;
    covariance.noalias() -= residual * cross;
    covariance = (0.5 * (covariance + covariance.transpose())).eval();
  }
  return {std::move(gain), std::move(factor)};
}

void SolveInnovation(const Matrix& factor, MatrixRef b) {
  SolveLower(factor, Transpose::kNo, b);
  SolveLower(factor, Transpose::kYes, b);
}

}  // namespace hcov
