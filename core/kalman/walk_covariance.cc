#include "core/kalman/walk_covariance.h"

#include <algorithm>
#include <cmath>
#include <iterator>

#include "core/base/linalg.h"
#include "core/base/parallel.h"

namespace hcov {
namespace {

constexpr std::size_t kMostRuns = 1 << 16;

// Of an adjoint, an update keeps the share that the noise has in the innovation.
FilterLog::Link LinkOfModes(const WalkBasis& basis, const Matrix& innovation,
                            const Vector& spread) {
  return [pull = Matrix(innovation.array().colwise() / spread.array()),
          information = Vector(spread.cwiseInverse()),
          kept = Vector(basis.noise_values().cwiseQuotient(spread))](
             Adjoint& adjoint, bool /*with_root*/, const Context& /*context*/) {
    if (adjoint.pull.size() == 0) {
      adjoint = {pull, information};
      return;
    }
    adjoint.pull = pull + kept.asDiagonal() * adjoint.pull;
    adjoint.root = information + kept.cwiseAbs2().cwiseProduct(adjoint.root.col(0));
  };
}

Matrix Stacked(const Matrix& root, const Matrix& more, const Context& context = {}) {
  Matrix stacked(root.rows() + more.rows(), root.cols());
  stacked << root, more;
  return QrFactor(std::move(stacked), context).R();
}

}  // namespace

DiagonalCovariance::DiagonalCovariance(Index size, double initial_scale, bool is_kept)
    : is_kept_(is_kept),
      initial_scale_(initial_scale),
      scale_(initial_scale),
      cross_(Vector::Constant(size, initial_scale)),
      spent_(Vector::Zero(size)) {}

DiagonalCovariance::DiagonalCovariance(Reader& reader, const WalkHeader& header,
                                       const WalkBasis& basis)
    : initial_scale_(reader.Read<double>()),
      scale_(reader.Read<double>()),
      runs_(reader.ReadValues<Indices>()),
      cross_(reader.ReadMatrix<Vector>()),
      spent_(reader.ReadMatrix<Vector>()) {
  const auto signal = reader.ReadMatrix<Vector>();
  const auto noise = reader.ReadMatrix<Vector>();
  intervals_ = header.version < 3 ? std::vector(runs_.size(), 1.0)
                                  : reader.ReadValues<std::vector<double>>();
  RequireIntact(intervals_.size() == runs_.size(), "filter covariance");
  const Index size = basis.size();
  double scale = initial_scale_;
  for (std::size_t k = 0; k < runs_.size(); ++k) {
    scale += std::abs(static_cast<double>(runs_[k])) * intervals_[k];
  }
  RequireIntact(cross_.size() == size && spent_.size() == size && signal.size() == size &&
                    noise.size() == size && std::abs(scale - scale_) <= 1e-6 * scale_,
                "filter covariance");
  if (signal == basis.signal_values() && noise == basis.noise_values()) return;
  cross_.setConstant(initial_scale_);
  spent_.setZero();
  for (std::size_t k = 0; k < runs_.size(); ++k) {
    if (runs_[k] < 0) cross_.array() -= static_cast<double>(runs_[k]) * intervals_[k];
    for (Index step = 0; step < runs_[k]; ++step) Step(basis, intervals_[k]);
  }
}

void DiagonalCovariance::Save(const WalkBasis& basis, Writer& writer) const {
  writer.Write(initial_scale_);
  writer.Write(scale_);
  writer.WriteValues(runs_);
  writer.WriteMatrix(cross_);
  writer.WriteMatrix(spent_);
  writer.WriteMatrix(basis.signal_values());
  writer.WriteMatrix(basis.noise_values());
  writer.WriteValues(intervals_);
}

bool DiagonalCovariance::has_room() const { return runs_.size() < kMostRuns; }

void DiagonalCovariance::Record(Index run, double interval) {
  scale_ += std::abs(static_cast<double>(run)) * interval;
  // Two forecasts may add up to more than an Index holds.
  Index sum = 0;
  if (!runs_.empty() && (runs_.back() < 0) == (run < 0) && intervals_.back() == interval &&
      !__builtin_add_overflow(runs_.back(), run, &sum)) {
    runs_.back() = sum;
  } else if (run != 0 && is_kept_) {
    runs_.push_back(run);
    intervals_.push_back(interval);
  }
}

void DiagonalCovariance::Predict(Index steps, double interval) {
  Record(-steps, interval);
  cross_.array() += static_cast<double>(steps) * interval;
}

// Only positive terms are added, so nothing cancels.
std::pair<Vector, Vector> DiagonalCovariance::Step(const WalkBasis& basis, double interval) {
  cross_.array() += interval;
  Vector spread = cross_.cwiseProduct(basis.signal_values()) + basis.noise_values();
  RequireCovariance(spread.minCoeff() > 0);
  Vector gain = cross_.cwiseQuotient(spread);
  spent_ += gain.cwiseProduct(cross_);
  cross_ = gain.cwiseProduct(basis.noise_values());
  return {std::move(spread), std::move(gain)};
}

Matrix DiagonalCovariance::Update(const WalkBasis& basis, const FilterSteps& steps,
                                  const Matrix& residuals, const Matrix& steady) {
  Matrix given(basis.size(), steps.size() + steady.cols());
  given << residuals, steady;
  const Matrix rotated = MultiplyTransposedDense(basis.vectors(), given);
  Matrix target(basis.size(), 1 + steady.cols());
  target.rightCols(steady.cols()) = rotated.rightCols(steady.cols());
  Matrix change = Matrix::Zero(target.rows(), target.cols());
  Matrix innovations(basis.size(), steps.size());
  Matrix spreads(basis.size(), steps.size());
  for (Index t = 0; t < steps.size(); ++t) {
    target.col(0) = rotated.col(t);
    const auto [spread, gain] = Step(basis, steps.Interval(t));
    Record(1, steps.Interval(t));
    const Matrix innovation = target - basis.signal_values().asDiagonal() * change;
    change += gain.asDiagonal() * innovation;
    innovations.col(t) = innovation.col(0);
    spreads.col(t) = spread;
    if (steps.log == nullptr || !steps.log->smooths()) continue;
    FilterLog::Chain& chain = steps.log->chains[0];
    chain.links[steps.first_row + t] = LinkOfModes(basis, innovation, spread);
    chain.bytes += BytesOf(innovation) + 2 * BytesOf(spread);
  }
  if (steps.log != nullptr) steps.log->Add(steps.first_row, basis.modes(), innovations, spreads);
  return MultiplyDense(basis.vectors(), change, {});
}

Matrix DiagonalCovariance::Smooth(const WalkBasis& basis, const Adjoint& later) {
  const Matrix change = cross_.asDiagonal() * later.pull;
  const Vector taken = cross_.cwiseAbs2().cwiseProduct(later.root.col(0));
  spent_ += taken;
  cross_ = (cross_ - taken.cwiseProduct(basis.signal_values())).cwiseMax(0);
  return MultiplyDense(basis.vectors(), change, {});
}

// λ d = a − g. Where that does not cancel, it is free of the rounding that the sum d has gathered.
Vector DiagonalCovariance::Spent(const WalkBasis& basis) const {
  const Eigen::ArrayXd taken = scale_ - cross_.array();
  return (taken > cross_.array()).select(taken / basis.signal_values().array(), spent_);
}

WalkFactor DiagonalCovariance::Factor(const WalkBasis& basis) const {
  const Eigen::ArrayXd taken = scale_ - cross_.array();
  return {basis.vectors() * Spent(basis).cwiseSqrt().asDiagonal(),
          (taken > cross_.array()).select(cross_.array() / taken, 0)};
}

// V V⁻¹ is I only to the condition of V, so what all modes have in common is kept out of it.
Matrix DiagonalCovariance::Cross(const WalkBasis& basis) const {
  const double common = cross_.minCoeff();
  const Matrix scaled = basis.vectors() * (cross_.array() - common).matrix().asDiagonal();
  Matrix cross = MultiplyDense(scaled, basis.modes().dual.transpose(), {});
  cross.diagonal().array() += common;
  return cross;
}

CoupledCovariance::CoupledCovariance(const WalkModel& model, double initial_scale)
    : scale_(initial_scale),
      cross_(
          Matrix::Identity(model.basis->size(), model.basis->size()).replicate(model.sources(), 1)),
      root_(Matrix::Zero(cross_.rows(), cross_.rows())) {
  cross_.diagonal() *= initial_scale;
}

CoupledCovariance::CoupledCovariance(const WalkBasis& basis, const DiagonalCovariance& diagonal)
    : scale_(diagonal.scale()),
      cross_(diagonal.Cross(basis)),
      root_(diagonal.Factor(basis).factor.transpose()) {}

CoupledCovariance::CoupledCovariance(Reader& reader, const WalkModel& model)
    : scale_(reader.Read<double>()),
      updates_(reader.Read<Index>()),
      cross_(reader.ReadMatrix<Matrix>()),
      root_(reader.ReadMatrix<Matrix>()) {
  const Index size = model.sources() * model.basis->size();
  RequireIntact(
      updates_ >= 0 && HasShape(cross_, size, model.basis->size()) && HasShape(root_, size, size),
      "filter covariance");
}

void CoupledCovariance::Save(const WalkBasis& /*basis*/, Writer& writer) const {
  writer.Write(scale_);
  writer.Write(updates_);
  writer.WriteMatrix(cross_);
  writer.WriteMatrix(root_);
}

void CoupledCovariance::Predict(Index steps, double interval) {
  scale_ += static_cast<double>(steps) * interval;
  cross_.diagonal().array() += static_cast<double>(steps) * interval;
}

// With S = L Lᵀ and F = L⁻¹ Gᵀ in the rows present: ξ += Fᵀ L⁻¹ r, G −= Fᵀ L⁻¹ H P Hᵀ, D += Fᵀ F.
Matrix CoupledCovariance::Update(const WalkModel& model, const Noise& noise,
                                 const FilterSteps& step, const Matrix& residuals,
                                 const Context& context) {
  const Indices present = ObservedAt(step.series, 0);
  Predict(1, step.Interval(0));
  Matrix predicted = model.Seen(cross_, context)(present, Eigen::all);
  const Matrix lower = FactorInnovation(predicted(Eigen::all, present), noise, present, context);
  Matrix gain = cross_(Eigen::all, present).transpose();
  Matrix whitened = residuals(present, Eigen::all);
  if (step.log != nullptr) step.log->Add(step.first_row, present, whitened.col(0), lower);
  for (Matrix* part : {&predicted, &gain, &whitened}) {
    SolveLower(lower, Transpose::kNo, *part, context);
  }
  if (step.log != nullptr && step.log->smooths()) {
    WhitenedUpdate update = {Matrix(Selection(present, cross_.cols())), predicted.transpose()};
    SolveLower(lower, Transpose::kNo, update.seen, context);
    FilterLog::Chain& chain = step.log->chains[0];
    chain.bytes += 2 * BytesOf(predicted) + BytesOf(whitened);
    chain.links[step.first_row] = [update = std::move(update), whitened](
                                      Adjoint& adjoint, bool with_root, const Context& later) {
      update.Undo(whitened, with_root, adjoint, later);
    };
  }
  Indices absent;
  std::ranges::set_difference(AllIndices(cross_.cols()), present, std::back_inserter(absent));
  cross_(Eigen::all, absent) -=
      MultiplyDense(gain.transpose(), Matrix(predicted(Eigen::all, absent)), context);
  // Where there are data, G becomes G S⁻¹ R, which is free of that cancellation.
  Matrix kept = noise.Block(present);
  SolveLower(lower, Transpose::kNo, kept, context);
  cross_(Eigen::all, present) = MultiplyDense(gain.transpose(), kept, context);
  // The states of a smoother's first run serve only its log.
  if (model.has_variance && (step.log == nullptr || !step.log->smooths()))
    root_ = Stacked(root_, gain, context);
  ++updates_;
  return gain.transpose() * whitened;
}

Matrix CoupledCovariance::Smooth(const WalkBasis& /*basis*/, const Adjoint& later) {
  if (later.root.size() > 0)
    root_ = Stacked(root_, MultiplyDense(later.root, cross_.transpose(), {}));
  return cross_ * later.pull;
}

WalkFactor CoupledCovariance::Factor(const WalkBasis& /*basis*/) const {
  return {root_.transpose(), Vector::Zero(root_.rows())};
}

}  // namespace hcov
