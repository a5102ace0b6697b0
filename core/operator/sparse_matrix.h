#pragma once

#include <memory>
#include <string_view>

#include "hcov/detail/covariance.h"

namespace hcov {

/// A covariance that is given entry by entry, and stays sparse. Refuses one that is not symmetric
/// to the digits of a text file.
std::shared_ptr<const Covariance> SparseCovariance(const SparseMatrix& matrix);

/// The entries of such a covariance; null for any other.
const SparseMatrix* SparseEntriesOf(const Covariance& covariance);

}  // namespace hcov
