#include "core/inference/projection.h"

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

std::size_t Projection::bytes() const {
  return BytesOf(signal_covariance_) + BytesOf(probes_.exact) + BytesOf(probe_error_);
}

}  // namespace hcov
