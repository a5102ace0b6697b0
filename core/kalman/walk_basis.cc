#include "core/kalman/walk_basis.h"

#include <cmath>
#include <utility>

#include "core/base/archive.h"
#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/posterior/system/identifiability.h"

namespace hcov {
namespace {

// A negative eigenvalue beyond this share of the largest is no error of compression.
constexpr double kMostNegative = 1e-4;

}  // namespace

WalkBasis::WalkBasis(std::shared_ptr<const Projection> projection, Noise noise)
    : projection_(std::move(projection)), noise_(std::move(noise)) {
  noise_.CheckSize(size());
}

WalkBasis::WalkBasis(std::shared_ptr<const Projection> projection, Noise noise,
                     const Context& context)
    : WalkBasis(std::move(projection), std::move(noise)) {
  RequireIn("operator", size() > 0, "0 rows; a filter needs at least one");
  noise_.CheckIsCovariance();
  context.Report("diagonalizing", 0);
  const Indices rows = AllIndices(size());
  Matrix block = noise_.Block(rows);
  signal_ = projection_->signal_covariance() + block;
  CheckNoRepeats(signal_, Matrix(size(), 0), block.diagonal(), rows);
  signal_ = projection_->signal_covariance();
  modes_ = Diagonalize(signal_, std::move(block), context);
  RemoveNegativePart();
  ModelErrors(context);
}

void WalkBasis::ModelErrors(const Context& context) {
  const auto respond = [&](const Matrix& errors) {
    const Vector gains = (signal_values() + noise_values()).cwiseInverse();
    Matrix weights = vectors() * (gains.asDiagonal() * (vectors().transpose() * errors));
    Matrix fields = prior().Apply(MultiplyTransposed(measurement(), weights), context);
    return std::pair(std::move(weights), std::move(fields));
  };
  errors_ = std::make_shared<const ErrorModel>(*projection_, AllIndices(size()),
                                               RoundingOfRows(projection_->signal_covariance()),
                                               respond, context);
}

// The covariance of the state grows without limit where H sees nothing, and would in time make
// any negative part larger than the noise.
void WalkBasis::RemoveNegativePart() {
  const Index negative = (signal_values().array() < 0).count();
  const auto directions = modes_.dual.leftCols(negative);
  const Vector values = signal_values().head(negative);
  if (negative > 0) {
    const Matrix part = MultiplyDense(directions * values.asDiagonal(), directions.transpose(), {});
    RequireCovariance(OneNorm(part) <= kMostNegative * OneNorm(signal_));
    signal_ -= part;
  }
  modes_.signal_values.head(negative).setZero();
  RequireCovariance((signal_values() + noise_values()).minCoeff() > 0);
}

Matrix WalkBasis::Dual(ConstMatrixRef x) const {
  Matrix product = projection_->signal_covariance() * x;
  noise_.AddProduct(modes_.balance * x, product);
  return product;
}

void WalkBasis::Save(Writer& writer) const {
  writer.Write(projection_->signal_covariance().sum());
  writer.Write(modes_.balance);
  writer.Write(modes_.log_determinant);
  for (const Matrix* matrix : {&signal_, &modes_.vectors, &modes_.dual})
    writer.WriteMatrix(*matrix);
  for (const Vector* values : {&signal_values(), &noise_values()}) writer.WriteMatrix(*values);
}

std::shared_ptr<const WalkBasis> WalkBasis::Load(Reader& reader,
                                                 std::shared_ptr<const Projection> projection,
                                                 Noise noise, const Context& context) {
  if (reader.Read<double>() != projection->signal_covariance().sum()) return nullptr;
  WalkBasis basis(std::move(projection), std::move(noise));
  Modes& modes = basis.modes_;
  modes.balance = reader.Read<double>();
  modes.log_determinant = reader.Read<double>();
  for (Matrix* matrix : {&basis.signal_, &modes.vectors, &modes.dual}) {
    *matrix = reader.ReadMatrix<Matrix>();
    RequireIntact(HasShape(*matrix, basis.size(), basis.size()), "filter basis");
  }
  for (Vector* values : {&modes.signal_values, &modes.noise_values}) {
    *values = reader.ReadMatrix<Vector>();
    RequireIntact(values->size() == basis.size(), "filter basis");
  }
  basis.ModelErrors(context);
  return std::make_shared<const WalkBasis>(std::move(basis));
}

// Entries that err by ε √(sᵢᵢ sⱼⱼ) move the λ of a mode v by about ε Σ sᵢᵢ vᵢ².
double WalkBasis::LikelihoodRounding(double scale) const {
  const Vector diagonal = signal_.diagonal().cwiseAbs();
  double sum = 0;
  for (Index k = 0; k < size(); ++k) {
    sum += diagonal.dot(vectors().col(k).cwiseAbs2()) /
           (signal_values()[k] + noise_values()[k] / scale);
  }
  return kEpsilon * sum / static_cast<double>(size());
}

std::size_t WalkBasis::bytes() const {
  return 3 * BytesOf(signal_) + BytesOf(noise_.full()) + 2 * BytesOf(signal_values()) +
         errors_->bytes();
}

}  // namespace hcov
