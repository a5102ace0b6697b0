#include "core/posterior/system/bordered_system.h"

#include "core/base/linalg.h"

namespace hcov {

BorderedSystem::BorderedSystem(CheckedInverse inverse, Matrix drift, Matrix solved_drift)
    : inverse_(std::move(inverse)),
      drift_(std::move(drift)),
      solved_drift_(std::move(solved_drift)),
      inverse_schur_(Matrix::Identity(terms(), terms())) {
  if (terms() == 0) return;
  const IndefiniteFactor schur(Matrix(drift_.transpose() * solved_drift_));
  schur.Solve(inverse_schur_);
  schur_log_determinant_ = schur.LogDeterminant();
}

DataSystem::Solution BorderedSystem::Border(Matrix solved, ConstMatrixRef g) const {
  if (terms() == 0) return {std::move(solved), g};
  Matrix coefficients = inverse_schur_ * (drift_.transpose() * solved - g);
  solved.noalias() -= solved_drift_ * coefficients;
  return {std::move(solved), std::move(coefficients)};
}

DataSystem::Solution BorderedSystem::SolveWith(ConstMatrixRef y, ConstMatrixRef g,
                                               const Context& context) const {
  return Border(inverse_.inverse->Solve(y, context), g);
}

FactoredSystem::Estimate BorderedSystem::LogDeterminant() const {
  return {inverse_.log_determinant + schur_log_determinant_, inverse_.log_determinant_error};
}

FactoredSystem::InversePart BorderedSystem::InverseAt(IndexSpan rows, bool diagonal,
                                                      const Context& context) const {
  const Index count = std::ssize(rows);
  const Indices all(rows.begin(), rows.end());
  const auto* symmetric = dynamic_cast<const SymmetricFactorization*>(inverse_.inverse.get());
  // With Ψ = W Wᵀ, half a solve gives the diagonal of the inverse.
  const bool halves = diagonal && symmetric != nullptr && symmetric->is_definite();
  Matrix values(count, diagonal ? 1 : count);
  for (Index first = 0; first < count; first += kBlock) {
    Matrix units = Matrix::Zero(drift_.rows(), std::min(kBlock, count - first));
    for (Index j = 0; j < units.cols(); ++j) units(rows[first + j], j) = 1;
    const Matrix solved =
        halves ? symmetric->Forward(units, context) : inverse_.inverse->Solve(units, context);
    if (!diagonal) values.middleCols(first, units.cols()) = solved(all, Eigen::all);
    for (Index j = 0; diagonal && j < units.cols(); ++j) {
      values(first + j, 0) = halves ? solved.col(j).squaredNorm() : solved(rows[first + j], j);
    }
  }
  // The factor is only so accurate.
  const Vector own = diagonal ? Vector(values.col(0)) : Vector(values.diagonal());
  const Matrix seen = solved_drift_(all, Eigen::all);
  const Matrix shares = seen.lazyProduct(inverse_schur_);
  values -= diagonal ? Matrix(seen.cwiseProduct(shares).rowwise().sum())
                     : Matrix(shares.lazyProduct(seen.transpose()));
  return {std::move(values), std::max(1e-9, 10 * inverse_.defect) * own.cwiseAbs()};
}

// The drift adds (x − Zᵀc)ᵀ (Fᵀ Z)⁻¹ (x − Zᵀc) to a variance.
FactoredSystem::SplitForm BorderedSystem::Split() const {
  const Index p = terms();
  Matrix core = inverse_schur_.replicate(2, 2);
  core.topRightCorner(p, p) *= -1;
  core.bottomLeftCorner(p, p) *= -1;
  return {std::dynamic_pointer_cast<const Factorization>(inverse_.inverse), solved_drift_, core};
}

}  // namespace hcov
