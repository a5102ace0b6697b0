#include "core/posterior/serialize.h"

namespace hcov {

void SaveProjection(const Projection& projection, Writer& writer) {
  WriteVersion(writer);
  projection.Save(writer);
}

std::shared_ptr<const Projection> LoadProjection(
    Reader& reader, std::shared_ptr<const Covariance> prior,
    std::shared_ptr<const MeasurementMatrix> measurement) {
  ReadVersion(reader);
  return std::make_shared<const Projection>(reader, std::move(prior), std::move(measurement));
}

void SavePosterior(const Posterior& posterior, Writer& writer) {
  WriteVersion(writer);
  posterior.Save(writer);
}

std::shared_ptr<const Posterior> LoadPosterior(Reader& reader,
                                               std::shared_ptr<const Projection> projection,
                                               const Noise& noise, Drift drift, Indices present,
                                               const Context& context) {
  context.Report("loading", 0);
  ReadVersion(reader);
  return std::make_shared<const Posterior>(reader, std::move(projection), noise, std::move(drift),
                                           std::move(present), context);
}

}  // namespace hcov
