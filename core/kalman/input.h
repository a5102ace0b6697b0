#pragma once

#include "core/base/resources.h"
#include "core/kalman/filter.h"
#include "core/model/checks.h"
#include "hcov/detail/filter.h"

// From a filter as the user states it to the steps that it takes.

namespace hcov {

/// A checked prior and setup, whose algorithm is never kAuto.
struct FilterInput {
  /// For a filter that ends with one series, `only` is that: its F may stand for the filter's own.
  FilterInput(const Prior& prior, FilterSetup given, const Series* only = nullptr);

  /// H and R, or those of a series.
  Survey SurveyOf(const Series& series = {}) const;
  /// The values of a series with a row per step, once it is known to suit the filter.
  Array StepsOf(const Series& series) const;
  Index rows() const { return RowsOf(setup.measurement, model); }
  /// Each is empty for zero.
  Vector InitialMean() const;
  Vector Forcing() const;

  Prior model;
  FilterSetup setup;
  bool tolerance_is_given;
};

/// Runs `work` on the initial covariance, so that its errors name it.
template <typename Work>
auto InInitial(const Work& work) {
  return Member{.prior = {}, .path = {"initial_covariance"}}.Blamed(work);
}

/// A series with its values checked, and all that its steps refer to.
class SeriesSteps {
 public:
  /// `now` is the time of the filter's last step, or of its start if that is known.
  SeriesSteps(Resources& resources, const FilterInput& input, const Series& series,
              std::optional<Moment> now);
  SeriesSteps(const SeriesSteps&) = delete;
  SeriesSteps& operator=(const SeriesSteps&) = delete;

  FilterSteps steps() const;
  const Vector& times() const { return times_; }
  /// The time of the last step.
  Moment end() const { return end_; }

 private:
  void TakeTimes(const Series& series, std::optional<Moment> now);
  void TakeForcing(Resources& resources, const Array& forcing, const Prior& model);

  Array values_;
  std::vector<Lease> room_;
  Matrix storage_;
  Eigen::Map<const Matrix> table_;
  Cached<SparseMatrix> measurement_;
  Cached<Noise> noise_;
  Vector times_;
  Moment end_;
  std::vector<double> intervals_;
  std::vector<Vector> forcing_;
  std::vector<std::shared_ptr<const SparseMatrix>> transitions_;
};

}  // namespace hcov
