#pragma once

#include <functional>
#include <memory>

#include "core/eigenmodes/find.h"

namespace hcov {

/// One factor of a Kronecker product Q M.
struct ModeFactor {
  Index size = 0;
  /// Its `count` leading modes.
  std::function<std::shared_ptr<const Eigenmodes>(Index count)> find = nullptr;
};

/// The leading modes of `variance` times a product, with `mass` times the product of the factors'
/// mass matrices for M. Asks each factor for more modes only while its next could be among them.
/// `reserve` is told, as they come to light, the least number of modes and the memory they take.
Eigenmodes MultiplyEigenmodes(const ModeFactor& time, const ModeFactor& space, double variance,
                              double mass, const EigenmodeOptions& options,
                              const std::function<void(Index count, double bytes)>& reserve);

}  // namespace hcov
