#include "core/posterior/errors/error_model.h"

#include <cmath>

namespace hcov {
namespace {

constexpr Index kRowProbesOfVariances = 16;

}  // namespace

// Rounding moves each entry of Ψ by about ε |Ψ|, and the variance by Kᵀ δΨ K.
Vector RoundingOfRows(const Matrix& signal_covariance) {
  const Vector roots = signal_covariance.diagonal().cwiseAbs().cwiseSqrt();
  const Vector inverses = (roots.array() > 0).select(roots.cwiseInverse(), 0);
  // The absolute row sums, taken where the diagonal is 1 so that the units of the data drop out.
  Vector sizes(roots.size());
  for (Index j = 0; j < sizes.size(); ++j) {
    const auto column = signal_covariance.col(j).cwiseAbs();
    sizes[j] = roots[j] > 0 ? roots[j] * column.dot(inverses) : 0;
  }
  return 4 * kEpsilon * sizes / std::sqrt(static_cast<double>(sizes.size() + 1));
}

ErrorModel::ErrorModel(const Projection& projection, const Indices& present, Vector rounding,
                       const std::function<std::pair<Matrix, Matrix>(const Matrix&)>& respond,
                       const Context& context)
    : projection_(projection),
      rounding_(std::move(rounding)),
      reach_(projection.prior().exact(), projection.measurement(), present) {
  const Entries& exact = projection.prior().exact();
  // The trial only shows where the gain is large; its size is then found exactly.
  const auto [weights, fields] = respond(reach_.Trials(1));
  probes_ = Probes(exact, projection.measurement(), reach_, weights, fields);
  exact_ = ExactCrossCovariance(exact, probes_.unknowns(), projection.measurement(), context);
  exposures_ = fields.col(0).cwiseAbs2().cast<float>();
}

Vector ErrorModel::SampleErrorsInData(const Matrix& gains, const Context& context) const {
  const Covariance& prior = projection_.prior();
  const MeasurementMatrix& h = projection_.measurement();
  if (ErrsByRoundingAlone(prior)) return Vector::Zero(gains.cols());
  const RowProbes probes(h, prior.exact().Scales(), reach_, gains, kRowProbesOfVariances);
  const Matrix errors = Project(prior, Selection(probes.unknowns(), h.cols()), h, context) -
                        ExactCrossCovariance(prior.exact(), probes.unknowns(), h, context);
  return probes.ThroughData(errors * gains, gains, reach_.sums);
}

// δvariance = −2 Kᵢ · Eᵢ + Kᵢ H E Hᵀ Kᵢ. Solving again from the exact row shows the first term, and
// with it the rounding of the pass over all unknowns.
ErrorModel::Checked ErrorModel::CheckVariances(const Vector& variances, const Vector& priors,
                                               const Vector& explained, const GainSolver& solve,
                                               double tolerance, const Context& context) const {
  const Entries& exact = projection_.prior().exact();
  const MeasurementMatrix& h = projection_.measurement();
  const Matrix& signal = projection_.signal_covariance();
  Indices unknowns = ChooseVariancesToCheck(
      variances, priors, reach_.entry * exposures_.cast<double>(), kCheckedVariances);
  // Errors have a long tail, and the rows of the probes are at hand.
  Matrix cross(h.rows(), std::ssize(unknowns) + exact_.rows());
  cross << ExactCrossCovariance(exact, unknowns, h, context).transpose(), exact_.transpose();
  unknowns.insert(unknowns.end(), probes_.unknowns().begin(), probes_.unknowns().end());
  Gains gains = solve(unknowns, cross);
  const Matrix& weights = gains.weights;
  const Vector rounding =
      weights.cwiseAbs2().transpose() * rounding_ + reach_.Rounding(weights) +
      4 * kEpsilon * weights.cwiseProduct(cross).cwiseAbs().colwise().sum().transpose();
  const Vector of_row = gains.explained - explained(unknowns);
  Vector errors = rounding + kWorstToSampled * of_row.cwiseAbs() +
                  2 * SampleErrorsInData(weights, context) + projection_.MismatchOfForms(weights);

  VarianceError worst;
  for (Index k = 0; k < errors.size(); ++k) {
    worst.Add(errors[k], priors[unknowns[k]], variances[unknowns[k]]);
  }
  if (worst.At(tolerance) > tolerance && signal.size() > 0) {
    if (const auto product = ExactSignal(exact, h, weights, context)) {
      const Vector of_data =
          weights.cwiseProduct(signal * weights - *product).colwise().sum().transpose();
      errors = rounding + kWorstToSampled * (of_row + of_data).cwiseAbs();
    }
  }
  return {std::move(unknowns), std::move(errors), std::move(gains.weights)};
}

Vector ErrorModel::ErrorsOfSignal(const Matrix& gains) const {
  return gains.cwiseAbs2().transpose() * rounding_ + projection_.MismatchOfForms(gains);
}

std::size_t ErrorModel::bytes() const {
  return BytesOf(exact_) + BytesOf(exposures_) + 2 * BytesOf(reach_.sums);
}

}  // namespace hcov
