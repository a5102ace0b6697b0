#pragma once

#include "core/base/sparse.h"
#include "core/operator/entries.h"

namespace hcov {

class Reader;
class Writer;

/// Σⱼ |H(j, i)| for each unknown i. Refuses an H that is not finite, or has other columns than one
/// per unknown.
Vector ColumnWeights(const SparseMatrix& measurement, Index unknowns);

/// The given rows of the exact Q Hᵀ.
Matrix ExactCrossCovariance(const Entries& exact, IndexSpan rows, const SparseMatrix& measurement,
                            const Vector& column_weights, const Context& context);

/// A sample of the rows of Q Hᵀ, from which the errors of answers are estimated.
struct Probes {
  Indices unknowns;  ///< First those spread evenly, then those drawn where H has its weight.
  Index spread = 0;  ///< How many are of the first kind.
  Matrix exact;      ///< A row per unknown above.
};

/// Refuses what ColumnWeights does.
Probes SampleProbes(const Entries& exact, const SparseMatrix& measurement, const Context& context);

void SaveProbes(const Probes& probes, Writer& writer);
Probes LoadProbes(Reader& reader, const SparseMatrix& measurement);

}  // namespace hcov
