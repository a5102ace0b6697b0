#include "core/inference/projection.h"

#include "core/base/archive.h"

namespace hcov {

Projection::Projection(std::shared_ptr<const Covariance> prior,
                       std::shared_ptr<const SparseMatrix> measurement, const Context& context)
    : prior_(std::move(prior)), measurement_(std::move(measurement)) {
  const SparseMatrix& h = *measurement_;
  probes_ = SampleProbes(prior_->exact(), h, context);
  const Matrix product =
      prior_->Project(StackRows(h, Selection(probes_.unknowns, h.cols())), h, context);
  Require(product.allFinite(), "operator: H Q Hᵀ overflows; rescale the operator or the kernel");
  const auto signal = product.topRows(h.rows());
  signal_covariance_ = 0.5 * (signal + signal.transpose());
  probe_error_ = product.bottomRows(probes_.exact.rows()) - probes_.exact;
}

Projection::Projection(Reader& reader, std::shared_ptr<const Covariance> prior,
                       std::shared_ptr<const SparseMatrix> measurement)
    : prior_(std::move(prior)),
      measurement_(std::move(measurement)),
      signal_covariance_(reader.ReadMatrix<Matrix>()),
      probes_(LoadProbes(reader, *measurement_)),
      probe_error_(reader.ReadMatrix<Matrix>()) {
  const Index rows = measurement_->rows();
  RequireIntact(HasShape(signal_covariance_, rows, rows) &&
                    HasShape(probe_error_, probes_.exact.rows(), rows),
                "projection");
}

void Projection::Save(Writer& writer) const {
  writer.WriteMatrix(signal_covariance_);
  SaveProbes(probes_, writer);
  writer.WriteMatrix(probe_error_);
}

std::size_t Projection::bytes() const {
  return BytesOf(signal_covariance_) + BytesOf(probes_.exact) + BytesOf(probe_error_);
}

}  // namespace hcov
