#include "core/posterior/system/seen_drift.h"

#include "core/base/error.h"
#include "core/base/linalg.h"

namespace hcov {

void CheckDriftIsSeen(const Drift& drift, const Matrix& seen, const Vector& row_sums) {
  // With rows that average, and terms of size 1, what is left of a term is what is seen of it.
  const Vector row_scales = (row_sums.array() > 0).select(row_sums.cwiseInverse(), 0);
  const Matrix r = QrFactor(row_scales.asDiagonal() * seen).R();
  constexpr double kUnseen = 1e-9;
  for (Index term = 0; term < drift.terms(); ++term) {
    const double size =
        drift.basis().col(term).cwiseAbs().maxCoeff() * std::sqrt(static_cast<double>(seen.rows()));
    RequireIn("drift", term < r.rows() && std::abs(r(term, term)) > kUnseen * size,
              "the term '{}' cannot be estimated, since the {} observations {}; use a drift "
              "without it",
              drift.names()[term], seen.rows(),
              term == 0 ? "do not see it" : "do not see it apart from the terms before it");
  }
}

SeenDrift::SeenDrift(const Drift& drift, const Matrix& seen, const Vector& row_sums)
    : basis(Matrix::Identity(seen.rows(), drift.terms())) {
  if (drift.terms() == 0) return;
  CheckDriftIsSeen(drift, seen, row_sums);
  const QrFactor qr(seen);
  qr.ApplyQ(Transpose::kNo, basis);
  to_drift = qr.R().transpose();
  InvertLower(to_drift);
  to_drift.transposeInPlace();
}

// Twice, since the first pass leaves only rounding errors of data that lie on the trend.
Matrix RemoveTrend(const Matrix& basis, MatrixRef values) {
  Matrix coefficients = Matrix::Zero(basis.cols(), values.cols());
  for (int pass = 0; pass < 2 && basis.cols() > 0; ++pass) {
    const Matrix shares = basis.transpose() * values;
    values.noalias() -= basis * shares;
    coefficients += shares;
  }
  if (basis.cols() == basis.rows()) values.setZero();
  return coefficients;
}

}  // namespace hcov
