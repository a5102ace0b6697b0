#pragma once

#include <functional>
#include <memory>

#include "core/solver/preconditioner.h"

// Inverses of variance * (D ⊗ E) + noise * I, from eigendecompositions of the factors.

namespace hcov {

/// A symmetric matrix as vectors * diag(values) * vectorsᵀ.
struct Spectrum {
  Vector values;
  Matrix vectors;  ///< Empty for the identity.

  std::size_t bytes() const { return BytesOf(values) + BytesOf(vectors); }
};

Spectrum SpectrumOf(Matrix matrix, const Context& context);
/// The peak memory of that, with the matrix.
double SpectrumBytes(Index size);
void SaveSpectrum(const Spectrum& spectrum, Writer& writer);
Spectrum LoadSpectrum(Reader& reader, Index size);

struct ShiftedProduct {
  double variance = 1;
  double noise = 0;
};

/// An inverse, and what building it showed of the matrix.
struct ProductInverse {
  std::unique_ptr<Preconditioner> inverse = nullptr;
  /// As in SolvePlan.
  double typical_eigenvalue = 1;
  double row_norm = 1;
  /// Only from InvertSpectra: log |det|, what rounding may have changed it by, and the largest
  /// |noise / eigenvalue|.
  double log_determinant = 0;
  double log_determinant_error = 0;
  double noise_sensitivity = 0;
};

/// The exact inverse; throws kNumerical if the matrix is numerically singular. With `stands_in`,
/// for a matrix that is only near the one to solve, it is instead a definite one that always
/// exists.
ProductInverse InvertSpectra(std::shared_ptr<const Spectrum> time,
                             std::shared_ptr<const Spectrum> space, const ShiftedProduct& product,
                             bool stands_in);

/// The factor that is too large to decompose.
struct LargeFactor {
  struct Shifted {
    std::shared_ptr<const Preconditioner> inverse;
    double typical_eigenvalue = 1;
    double row_norm = 1;
  };

  bool is_time = false;
  Index size = 0;
  double trace = 0;
  /// An approximate inverse of the factor plus `shift` I. Shifts are 0 or powers of ten.
  std::function<Shifted(double shift)> invert = nullptr;
};

/// A preconditioner. In the eigenvectors of the small factor the matrix has the blocks
/// λ (large + noise / λ I), and those whose shifts round to one power of ten share an inverse.
ProductInverse InvertBlocks(std::shared_ptr<const Spectrum> small, const LargeFactor& large,
                            const ShiftedProduct& product);

}  // namespace hcov
