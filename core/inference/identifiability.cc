#include "core/inference/identifiability.h"

#include <fmt/format.h>

#include <cmath>

#include "core/base/linalg.h"

namespace hcov {

Vector AbsoluteRowSums(const SparseMatrix& measurement) {
  Vector sums = Vector::Zero(measurement.rows());
  for (Index row = 0; row < measurement.rows(); ++row) {
    for (SparseMatrix::InnerIterator entry(measurement, row); entry; ++entry) {
      sums[row] += std::abs(entry.value());
    }
  }
  return sums;
}

void CheckDriftIsSeen(const Drift& drift, const Matrix& seen, const Vector& row_sums) {
  // With rows that average, and terms of size 1, what is left of a term is what is seen of it.
  const Vector row_scales = (row_sums.array() > 0).select(row_sums.cwiseInverse(), 0);
  const Matrix r = QrFactor(row_scales.asDiagonal() * seen).R();
  constexpr double kUnseen = 1e-9;
  for (Index term = 0; term < drift.terms(); ++term) {
    const double size =
        drift.basis().col(term).cwiseAbs().maxCoeff() * std::sqrt(static_cast<double>(seen.rows()));
    Require(term < r.rows() && std::abs(r(term, term)) > kUnseen * size,
            "drift: the term '{}' cannot be estimated, since the {} observations {}; use a drift "
            "without it",
            drift.names()[term], seen.rows(),
            term == 0 ? "do not see it" : "do not see it apart from the terms before it");
  }
}

void CheckRowVaries(bool varies, Index row) {
  Require(varies,
          "operator: row {} measures nothing that varies, and has no noise; remove it, or give "
          "it a noise variance",
          row + 1);
}

void CheckNoRepeats(const Matrix& psi, const Matrix& seen, const Vector& noise_variances,
                    IndexSpan present) {
  constexpr double kSame = 1e-14;
  for (Index j = 0; j < psi.cols(); ++j) {
    if (noise_variances[j] > 0) continue;
    const double size = psi.col(j).cwiseAbs().maxCoeff();
    CheckRowVaries(size > 0 || seen.row(j).norm() > 0, present[j]);
    Indices rows = {present[j] + 1};
    for (Index i = j + 1; i < psi.rows(); ++i) {
      // The variance of the difference is a quick first test.
      if (noise_variances[i] > 0 ||
          std::abs(psi(i, i) + psi(j, j) - 2 * psi(i, j)) > kSame * size) {
        continue;
      }
      if ((psi.col(i) - psi.col(j)).cwiseAbs().maxCoeff() <= kSame * size &&
          (seen.row(i) - seen.row(j)).norm() <= kSame * seen.row(j).norm() && rows.size() < 20) {
        rows.push_back(present[i] + 1);
      }
    }
    Require(rows.size() == 1,
            "observations: rows {} measure the same thing without noise; average them, or give "
            "them a noise variance",
            fmt::join(rows, ", "));
  }
}

}  // namespace hcov
