#pragma once

#include <memory>

#include "core/solver/preconditioner.h"
#include "core/solver/system.h"

namespace hcov {

struct SkeletonOptions {
  /// Weak admissibility, O(N) on curves; else strong, which also scales in the plane.
  bool weak = false;
  /// The root mean square error to aim for in the eigenvalues of F⁻¹A.
  double quality = 1e-4;
  /// Of A: about the size of its small eigenvalues.
  double typical_eigenvalue = 1;
  /// Most points in a leaf of the cluster tree; 0 chooses.
  Index leaf_size = 0;
};

/// Factors A by eliminating, cell by cell from the leaves up, all but the skeleton of each (Minden,
/// Ho, Damle and Ying 2017). A may be indefinite. Throws kNumerical if it appears singular, and
/// kResourceExhausted if the factor outgrows the context's memory limit.
std::unique_ptr<SymmetricFactorization> FactorSkeletons(const KernelSystem& system,
                                                        const SkeletonOptions& options,
                                                        const Context& context);

/// Reads what such a factorization saves.
std::unique_ptr<SymmetricFactorization> LoadSkeletonFactor(Reader& reader, const Context& context);

}  // namespace hcov
