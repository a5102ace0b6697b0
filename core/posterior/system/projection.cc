#include "hcov/detail/projection.h"

#include "core/base/archive.h"
#include "core/base/error.h"
#include "core/base/symmetric.h"
#include "core/base/validate.h"
#include "core/operator/exact_rows.h"
#include "core/posterior/errors/probes.h"

namespace hcov {
namespace {

Matrix SignalOf(const Covariance& prior, const MeasurementMatrix& h, const Context& context) {
  // A dense one is checked as it is made.
  if (h.dense() == nullptr) ColumnWeights(h, prior.size());
  return Project(prior, h, h, context);
}

}  // namespace

Projection::Projection(std::shared_ptr<const Covariance> prior,
                       std::shared_ptr<const SparseMatrix> measurement, const Context& context)
    : Projection(std::move(prior),
                 std::make_shared<const MeasurementMatrix>(std::move(measurement)), context) {}

// NOLINTBEGIN(performance-unnecessary-value-param): as the others take them.
Projection::Projection(std::shared_ptr<const Covariance> prior,
                       std::shared_ptr<const MeasurementMatrix> measurement, const Context& context)
    : Projection(prior, measurement, Summed{SignalOf(*prior, *measurement, context)}) {}
// NOLINTEND(performance-unnecessary-value-param)

Projection::Projection(std::shared_ptr<const Covariance> prior,
                       std::shared_ptr<const MeasurementMatrix> measurement, Summed summed)
    : prior_(std::move(prior)),
      measurement_(std::move(measurement)),
      signal_covariance_(std::move(summed.signal_covariance)) {
  RequireIn("operator", AreFinite(signal_covariance_),
            "H Q Hᵀ overflows; rescale the operator or the kernel");
  Symmetrize(signal_covariance_);
}

// With rows of size 1, the product of the difference with random signs has its Frobenius norm.
Projection::Projection(std::shared_ptr<const Covariance> prior,
                       std::shared_ptr<const MeasurementMatrix> measurement,
                       Matrix signal_covariance, const Context& context)
    : prior_(std::move(prior)),
      measurement_(std::move(measurement)),
      signal_covariance_(std::move(signal_covariance)) {
  constexpr Index kProbes = 4;
  const MeasurementMatrix& h = *measurement_;
  MirrorLower(signal_covariance_);
  RequireFinite("signal_covariance", signal_covariance_);
  Vector sizes = Reach(prior_->exact(), h, AllIndices(h.rows())).sums;
  sizes = (sizes.array() > 0).select(sizes, 1);
  const Matrix probes = sizes.cwiseInverse().asDiagonal() * RandomSigns(h.rows(), kProbes, 4);
  const SparseMatrix sources = Matrix(MultiplyTransposed(h, probes).transpose()).sparseView();
  const Matrix errors = signal_covariance_ * probes - Project(*prior_, h, sources, context);
  // Twice their root mean square.
  mismatch_ = SafeNorm(sizes.cwiseInverse().asDiagonal() * errors) * sizes.cwiseAbs2();
}

Vector Projection::MismatchOfForms(const Matrix& gains) const {
  if (mismatch_.size() == 0) return Vector::Zero(gains.cols());
  return gains.cwiseAbs2().transpose() * mismatch_;
}

Projection::Projection(Reader& reader, std::shared_ptr<const Covariance> prior,
                       std::shared_ptr<const MeasurementMatrix> measurement)
    : prior_(std::move(prior)),
      measurement_(std::move(measurement)),
      signal_covariance_(reader.ReadMatrix<Matrix>()) {
  const Index rows = measurement_->rows();
  RequireIntact(HasShape(signal_covariance_, rows, rows), "projection");
}

void Projection::Save(Writer& writer) const { writer.WriteMatrix(signal_covariance_); }

std::size_t Projection::bytes() const { return BytesOf(signal_covariance_); }

}  // namespace hcov
