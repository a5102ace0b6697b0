#pragma once

#include <memory>

#include "core/base/archive.h"
#include "hcov/detail/posterior.h"

// Each archive holds what was costly to compute. Loading takes the arguments of the constructor
// again, and throws kDamaged if the archive is cut short, inconsistent or of other sizes.

namespace hcov {

void SaveProjection(const Projection& projection, Writer& writer);
std::shared_ptr<const Projection> LoadProjection(
    Reader& reader, std::shared_ptr<const Covariance> prior,
    std::shared_ptr<const MeasurementMatrix> measurement);

void SavePosterior(const Posterior& posterior, Writer& writer);
std::shared_ptr<const Posterior> LoadPosterior(Reader& reader,
                                               std::shared_ptr<const Projection> projection,
                                               const Noise& noise, Drift drift, Indices present,
                                               const Context& context);

}  // namespace hcov
