#include "core/kalman/filter.h"

#include <algorithm>
#include <cmath>

#include "core/base/error.h"

namespace hcov {
namespace {

template <typename T>
const T& OfStep(std::span<const T> values, Index row) {
  return values[values.size() == 1 ? 0 : row];
}

template <typename T>
std::span<const T> OfSteps(std::span<const T> values, Index first, Index count) {
  return values.size() <= 1 ? values : values.subspan(first, count);
}

double Worse(double a, double b) {
  return std::isnan(b) ? std::numeric_limits<double>::infinity() : std::max(a, b);
}

}  // namespace

double FilterSteps::Interval(Index row) const {
  return intervals.empty() ? 1 : OfStep(intervals, row);
}

double FilterSteps::Duration() const {
  double sum = 0;
  for (Index t = 0; t < size(); ++t) sum += Interval(t);
  return sum;
}

const Vector& FilterSteps::Forcing(Index row, const Vector& own) const {
  return forcing.empty() ? own : OfStep(forcing, row);
}

std::shared_ptr<const SparseMatrix> FilterSteps::Transition(Index row) const {
  return transitions.empty() ? nullptr : OfStep(transitions, row);
}

FilterSteps FilterSteps::Slice(Index first, Index count, FilterLog* slice_log) const {
  return {series.middleRows(first, count),
          measurement,
          noise,
          OfSteps(intervals, first, count),
          OfSteps(forcing, first, count),
          OfSteps(transitions, first, count),
          slice_log,
          first_row + first};
}

bool FilterSteps::HasGaps() const {
  const Eigen::Array<Index, Eigen::Dynamic, 1> missing = series.array().isNaN().rowwise().count();
  return (missing > 0 && missing < series.cols()).any();
}

void FilterErrors::Raise(const FilterErrors& other) {
  mean = Worse(mean, other.mean);
  variance = Worse(variance, other.variance);
}

const Matrix& Totalling::Once(const void* owner, const std::function<Matrix()>& compute) {
  const auto found = products_.find(owner);
  return (found != products_.end() ? found : products_.emplace(owner, compute()).first)->second;
}

Filter::State Filter::Smoothed(const Hindsight& /*later*/, const Context& /*context*/) const {
  FailIn("smooth", ErrorCode::kInvalidArgument,
         "requested; it needs a random walk with its own H, or the reduced-basis algorithm");
}

Moments Filter::FieldsOf(std::span<const State> states, bool with_variance,
                         const Context& context) const {
  Moments fields;
  const auto put = [&](Matrix& all, Index column, const FilterField& field) {
    all.resize(field.values.size(), std::ssize(states));
    all.col(column) = field.values;
    return field.error_estimate;
  };
  for (Index t = 0; t < std::ssize(states); ++t) {
    context.ThrowIfCancelled();
    fields.errors.Raise(
        {put(fields.means, t, states[t]->Mean(context)),
         with_variance ? put(fields.variances, t, states[t]->Variance(context)) : 0});
  }
  return fields;
}

Indices ObservedAt(ConstMatrixRef series, Index row) {
  Indices present;
  present.reserve(series.cols());
  for (Index i = 0; i < series.cols(); ++i) {
    if (!std::isnan(series(row, i))) present.push_back(i);
  }
  return present;
}

}  // namespace hcov
