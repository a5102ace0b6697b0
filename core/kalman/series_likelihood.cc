#include "core/kalman/series_likelihood.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/linalg.h"
#include "core/kalman/reduced_probes.h"

namespace hcov {
namespace {

double WorkBytes(const SeriesView& view, const FilterSteps& steps, std::size_t terms) {
  const auto size = static_cast<double>(std::max(view.rows.rows(), steps.series.cols()));
  return 8 * (static_cast<double>(terms + 10) * size * size +
              6 * static_cast<double>(steps.series.size()));
}

}  // namespace

SeriesView ViewThrough(const SparseMatrix& measurement,
                       std::span<const std::shared_ptr<const SparseMatrix>> transitions,
                       Index steps, Index rank, const Context& context) {
  const Index size = measurement.cols();
  if (size <= rank) {
    SeriesView view = {
        MeasurementMatrix(std::make_shared<const SparseMatrix>(Selection(AllIndices(size), size))),
        measurement};
    for (const auto& transition : transitions) view.transitions.push_back({.whole = transition});
    return view;
  }
  Matrix basis(size, 0);
  Matrix front = Extend(basis, Matrix(measurement).transpose());
  if (basis.cols() == 0) Extend(basis, Matrix::Ones(size, 1));
  // With one F, the rows close under it or reach back to the start. Several take turns, in an order
  // that soon has some from every stretch of the series.
  const Index count = std::ssize(transitions);
  Random random(5);
  for (Index depth = 0, idle = 0; basis.cols() < rank && idle < std::min<Index>(count, 64);
       ++depth) {
    context.ThrowIfCancelled();
    if (count == 1 && depth == steps) break;
    const double place = std::fmod(0.5 + 0.618034 * static_cast<double>(depth), 1);
    const SparseMatrix& f = *transitions[static_cast<Index>(place * static_cast<double>(count))];
    if (count > 1 && (front.cols() == 0 || depth % 2 == 1)) {
      front = basis * RandomSigns(basis.cols(), measurement.rows(), random);
    }
    front = Extend(basis, MultiplyTransposed(f, front));
    idle = front.cols() == 0 ? idle + 1 : 0;
  }
  SeriesView view = {MeasurementMatrix(Share(RowMatrix(basis.transpose()))),
                     Multiply(measurement, basis),
                     {},
                     basis.cols() < rank};
  for (const auto& transition : transitions) {
    context.ThrowIfCancelled();
    view.transitions.push_back({.dense = basis.transpose() * Multiply(*transition, basis)});
  }
  return view;
}

SeriesLikelihood::SeriesLikelihood(const Resources& resources, const std::vector<SeenTerm>& terms,
                                   std::vector<Component> initial, const SeriesView& view,
                                   const FilterSteps& steps, double initial_scale, double tolerance)
    : TermLikelihood(resources, terms, (!steps.series.array().isNaN()).count(), tolerance),
      initial_(std::move(initial)),
      view_(view),
      steps_(steps),
      initial_scale_(initial_scale),
      has_modes_(view.transitions.empty() && initial_.empty() && !steps.HasGaps()),
      room_(resources.Reserve(what_, WorkBytes(view, steps, terms.size()))) {}

Evaluation SeriesLikelihood::Evaluate(const std::vector<Component>& components) {
  FilterLog log;
  Run(components, log);
  RequireCovariance(std::isfinite(log.LogLikelihood()));
  const double rounding = 16 * kEpsilon * (std::abs(log.log_determinant) + log.quadratic);
  return {log.log_determinant, log.quadratic, rounding, rounding};
}

void SeriesLikelihood::Run(const std::vector<Component>& components, FilterLog& log) {
  has_modes_ ? RunInModes(components, log) : RunDensely(components, log);
}

std::array<Matrix, 3> SeriesLikelihood::Sums(const std::vector<Component>& components) {
  std::vector<Component> all = components;
  all.insert(all.end(), initial_.begin(), initial_.end());
  const auto& signals = SignalsOf(all);
  const Index size = view_.rows.rows();
  const Index rows = steps_.series.cols();
  std::array<Matrix, 3> sums = {Matrix::Zero(size, size), Matrix::Zero(rows, rows),
                                has_modes_ ? Matrix() : Matrix::Zero(size, size)};
  for (std::size_t k = 0; k < all.size(); ++k) {
    const std::size_t of_trial = terms_[all[k].term].is_noise ? 1 : 0;
    signals.at(all[k].key).AddTo(sums.at(k < components.size() ? of_trial : 2), all[k].weight);
  }
  return sums;
}

void SeriesLikelihood::RunInModes(const std::vector<Component>& components, FilterLog& log) {
  std::array<double, 2> weights = {};
  for (const Component& part : components)
    weights.at(terms_[part.term].is_noise ? 1 : 0) += part.weight;
  std::vector<std::pair<std::string, double>> shape;
  for (const Component& part : components) {
    shape.emplace_back(part.key, part.weight / weights.at(terms_[part.term].is_noise ? 1 : 0));
  }
  if (!diagonal_ || diagonal_->shape != shape) {
    diagonal_.reset();
    auto [signal, noise, initial] = Sums(components);
    Modes modes = Diagonalize(std::move(signal), std::move(noise), context_);
    Matrix data = (steps_.series * modes.vectors).transpose();
    diagonal_ = {std::move(shape), weights[0], weights[1], std::move(modes), std::move(data)};
  }
  const auto& [known, signal_weight, noise_weight, modes, data] = *diagonal_;
  const Eigen::ArrayXd signal =
      RelativeGap(weights[0], signal_weight) * modes.signal_values.cwiseMax(0);
  const Eigen::ArrayXd noise = RelativeGap(weights[1], noise_weight) * modes.noise_values;
  Eigen::ArrayXd mean = Eigen::ArrayXd::Zero(signal.size());
  Eigen::ArrayXd variance = initial_scale_ * signal;
  for (Index t = 0; t < steps_.size(); ++t) {
    variance += steps_.Interval(t) * signal;
    if (std::isnan(steps_.series(t, 0))) continue;
    const Eigen::ArrayXd spread = variance + noise;
    const Eigen::ArrayXd innovation = data.col(t).array() - mean;
    log.Add(t, modes, innovation, spread);
    mean += variance / spread * innovation;
    variance *= noise / spread;
  }
}

void SeriesLikelihood::RunDensely(const std::vector<Component>& components, FilterLog& log) {
  auto [process, noise, covariance] = Sums(components);
  covariance += initial_scale_ * process;
  const Index size = process.rows();
  const bool is_walk = view_.transitions.empty();
  const Matrix seen = is_walk ? Matrix::Identity(size, size) : view_.seen;
  const ReducedTransition identity = {.diagonal = Vector::Ones(size)};
  Matrix mean = Matrix::Zero(size, 1);
  for (Index t = 0; t < steps_.size(); ++t) {
    context_.ThrowIfCancelled();
    const ReducedTransition& transition =
        is_walk ? identity : view_.transitions[view_.transitions.size() > 1 ? t : 0];
    mean = transition.Carry(mean, context_);
    transition.Predict(covariance, process, steps_.Interval(t), context_);
    const Indices present = ObservedAt(steps_.series, t);
    if (present.empty()) continue;
    const Vector residual = Vector(steps_.series.row(t).transpose() - seen * mean)(present);
    const ReducedGain update =
        UpdateCovariance(covariance, seen(present, Eigen::all), noise(present, present), context_);
    log.Add(t, present, residual, update.innovation);
    mean += update.gain * residual;
  }
}

}  // namespace hcov
