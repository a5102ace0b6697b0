#include "core/inference/projection.h"

#include "core/base/archive.h"
#include "core/inference/exact_rows.h"

namespace hcov {

Projection::Projection(std::shared_ptr<const Covariance> prior,
                       std::shared_ptr<const SparseMatrix> measurement, const Context& context)
    : prior_(std::move(prior)), measurement_(std::move(measurement)) {
  const SparseMatrix& h = *measurement_;
  ColumnWeights(h, prior_->size());
  const Matrix product = prior_->Project(h, h, context);
  Require(product.allFinite(), "operator: H Q Hᵀ overflows; rescale the operator or the kernel");
  signal_covariance_ = 0.5 * (product + product.transpose());
}

Projection::Projection(Reader& reader, std::shared_ptr<const Covariance> prior,
                       std::shared_ptr<const SparseMatrix> measurement)
    : prior_(std::move(prior)),
      measurement_(std::move(measurement)),
      signal_covariance_(reader.ReadMatrix<Matrix>()) {
  const Index rows = measurement_->rows();
  RequireIntact(HasShape(signal_covariance_, rows, rows), "projection");
}

void Projection::Save(Writer& writer) const { writer.WriteMatrix(signal_covariance_); }

std::size_t Projection::bytes() const { return BytesOf(signal_covariance_); }

}  // namespace hcov
