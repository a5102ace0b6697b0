#include "core/posterior/system/identifiability.h"

#include <fmt/format.h>

#include <cmath>

#include "core/base/error.h"
#include "core/base/linalg.h"

namespace hcov {

void CheckRowVaries(bool varies, Index row) {
  RequireIn("operator", varies,
            "row {} measures nothing that varies, and has no noise; remove it, or give "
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
    RequireIn("observations", rows.size() == 1,
              "rows {} measure the same thing without noise; average them, or give "
              "them a noise variance",
              fmt::join(rows, ", "));
  }
}

}  // namespace hcov
