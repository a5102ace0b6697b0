#include "core/kalman/walk_covariance.h"

#include <cmath>

#include "core/base/linalg.h"

namespace hcov {
namespace {

constexpr std::size_t kMostRuns = 1 << 16;

}  // namespace

DiagonalCovariance::DiagonalCovariance(Index size, double initial_scale)
    : initial_scale_(initial_scale),
      scale_(initial_scale),
      cross_(Vector::Constant(size, initial_scale)),
      spent_(Vector::Zero(size)) {}

DiagonalCovariance::DiagonalCovariance(Reader& reader, const WalkBasis& basis)
    : initial_scale_(reader.Read<double>()),
      scale_(reader.Read<double>()),
      runs_(reader.ReadValues<Indices>()),
      cross_(reader.ReadMatrix<Vector>()),
      spent_(reader.ReadMatrix<Vector>()) {
  const auto signal = reader.ReadMatrix<Vector>();
  const auto noise = reader.ReadMatrix<Vector>();
  const Index size = basis.size();
  double scale = initial_scale_;
  for (const Index run : runs_) scale += std::abs(static_cast<double>(run));
  RequireIntact(cross_.size() == size && spent_.size() == size && signal.size() == size &&
                    noise.size() == size && std::abs(scale - scale_) <= 1e-6 * scale_,
                "filter covariance");
  if (signal == basis.signal_values() && noise == basis.noise_values()) return;
  cross_.setConstant(initial_scale_);
  spent_.setZero();
  for (const Index run : runs_) {
    if (run < 0) cross_.array() -= static_cast<double>(run);
    for (Index step = 0; step < run; ++step) Step(basis);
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
}

bool DiagonalCovariance::has_room() const { return runs_.size() < kMostRuns; }

void DiagonalCovariance::Record(Index run) {
  scale_ += std::abs(static_cast<double>(run));
  // Two forecasts may add up to more than an Index holds.
  Index sum = 0;
  if (!runs_.empty() && (runs_.back() < 0) == (run < 0) &&
      !__builtin_add_overflow(runs_.back(), run, &sum)) {
    runs_.back() = sum;
  } else if (run != 0) {
    runs_.push_back(run);
  }
}

void DiagonalCovariance::Predict(Index steps) {
  Record(-steps);
  cross_.array() += static_cast<double>(steps);
}

// Only positive terms are added, so nothing cancels.
Vector DiagonalCovariance::Step(const WalkBasis& basis) {
  cross_.array() += 1;
  Vector gain =
      cross_.cwiseQuotient(cross_.cwiseProduct(basis.signal_values()) + basis.noise_values());
  spent_ += gain.cwiseProduct(cross_);
  cross_ = gain.cwiseProduct(basis.noise_values());
  return gain;
}

Matrix DiagonalCovariance::Update(const WalkBasis& basis, const Matrix& residuals,
                                  const Matrix& steady) {
  const Matrix rotated = basis.vectors().transpose() * residuals;
  Matrix target(basis.size(), 1 + steady.cols());
  target.rightCols(steady.cols()) = basis.vectors().transpose() * steady;
  Matrix change = Matrix::Zero(target.rows(), target.cols());
  for (Index t = 0; t < rotated.cols(); ++t) {
    target.col(0) = rotated.col(t);
    const Vector gain = Step(basis);
    change += gain.asDiagonal() * (target - basis.signal_values().asDiagonal() * change);
  }
  Record(rotated.cols());
  return basis.vectors() * change;
}

// λ d = a − g. Where that does not cancel, it is free of the rounding that the sum d has gathered.
WalkFactor DiagonalCovariance::Factor(const WalkBasis& basis) const {
  WalkFactor result = {basis.vectors(), Vector::Zero(basis.size())};
  for (Index k = 0; k < basis.size(); ++k) {
    const double taken = scale_ - cross_[k];
    const bool is_seen = taken > cross_[k];
    result.factor.col(k) *= std::sqrt(is_seen ? taken / basis.signal_values()[k] : spent_[k]);
    if (is_seen) result.left[k] = cross_[k] / taken;
  }
  return result;
}

// V V⁻¹ is I only to the condition of V, so what all modes have in common is kept out of it.
Matrix DiagonalCovariance::Cross(const WalkBasis& basis) const {
  const double common = cross_.minCoeff();
  const Matrix scaled = basis.vectors() * (cross_.array() - common).matrix().asDiagonal();
  Matrix cross = scaled * basis.Dual(basis.vectors()).transpose();
  cross.diagonal().array() += common;
  return cross;
}

CoupledCovariance::CoupledCovariance(const WalkBasis& basis, const DiagonalCovariance& diagonal)
    : scale_(diagonal.scale()),
      cross_(diagonal.Cross(basis)),
      root_(diagonal.Factor(basis).factor.transpose()) {}

CoupledCovariance::CoupledCovariance(Reader& reader, const WalkBasis& basis)
    : scale_(reader.Read<double>()),
      updates_(reader.Read<Index>()),
      cross_(reader.ReadMatrix<Matrix>()),
      root_(reader.ReadMatrix<Matrix>()) {
  RequireIntact(updates_ >= 0 && HasShape(cross_, basis.size(), basis.size()) &&
                    HasShape(root_, basis.size(), basis.size()),
                "filter covariance");
}

void CoupledCovariance::Save(const WalkBasis& /*basis*/, Writer& writer) const {
  writer.Write(scale_);
  writer.Write(updates_);
  writer.WriteMatrix(cross_);
  writer.WriteMatrix(root_);
}

void CoupledCovariance::Predict(Index steps) {
  scale_ += static_cast<double>(steps);
  cross_.diagonal().array() += static_cast<double>(steps);
}

// With S = L Lᵀ and F = L⁻¹ Gᵀ in the rows present: ξ += Fᵀ L⁻¹ r, G −= Fᵀ L⁻¹ H P Hᵀ, D += Fᵀ F.
Matrix CoupledCovariance::Update(const WalkBasis& basis, const Noise& noise, const Indices& present,
                                 const Matrix& residuals, const Context& context) {
  Predict(1);
  Matrix predicted = MultiplyDense(basis.signal()(present, Eigen::all), cross_, context);
  const Matrix lower = FactorInnovation(predicted(Eigen::all, present), noise, present, context);
  Matrix gain = cross_(Eigen::all, present).transpose();
  Matrix whitened = residuals(present, Eigen::all);
  for (Matrix* part : {&predicted, &gain, &whitened}) {
    SolveLower(lower, Transpose::kNo, *part, context);
  }
  cross_ -= MultiplyDense(gain.transpose(), predicted, context);
  Matrix stacked(root_.rows() + gain.rows(), root_.cols());
  stacked << root_, gain;
  root_ = QrFactor(std::move(stacked)).R();
  ++updates_;
  return gain.transpose() * whitened;
}

WalkFactor CoupledCovariance::Factor(const WalkBasis& basis) const {
  return {root_.transpose(), Vector::Zero(basis.size())};
}

}  // namespace hcov
