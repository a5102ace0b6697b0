#pragma once

#include "core/base/archive.h"
#include "core/solver/problem.h"

namespace hcov {

/// True for every kind of inverse but the diagonal.
bool IsWorthSaving(const CheckedInverse& inverse);

/// Writes all of an inverse that is worth saving, and what its check showed.
void SaveInverse(const CheckedInverse& inverse, Writer& writer);

/// Takes about as much memory as the archive has bytes. Throws kDamaged if it is cut short or
/// inconsistent; a changed coefficient takes a checksum to notice.
CheckedInverse LoadInverse(Reader& reader, const Context& context);

}  // namespace hcov
