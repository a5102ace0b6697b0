#pragma once

#include <memory>

#include "core/base/archive.h"
#include "hcov/detail/covariance.h"

namespace hcov {

/// True for what BuildCovariance makes with h2, hss, h or hodlr. Dense, FFT and scaled operators
/// are rebuilt faster than they could be read.
bool IsWorthSaving(const Covariance& covariance);

/// Writes what was costly to find, and the measured accuracy; neither the points nor the kernel,
/// nor any block that holds plain values of the kernel. The operator must be worth saving.
void SaveCovariance(const Covariance& covariance, Writer& writer);

/// Needs the points and the kernel that the operator was built on. Respects the context's memory
/// limit as a build does. Throws kDamaged if the archive is cut short, inconsistent, or of another
/// matrix; a changed coefficient takes a checksum to notice.
std::shared_ptr<const Covariance> LoadCovariance(Reader& reader, const Points& points,
                                                 const Kernel& kernel, const Context& context);

}  // namespace hcov
