#pragma once

#include "core/kalman/filter.h"
#include "core/kalman/reduced_plan.h"
#include "core/kalman/reduced_stepper.h"

namespace hcov {

/// The start of what ReducedFilter::Save wrote.
struct ReducedHeader {
  std::int32_t version = 0;
  TransitionAims aims = {};
  Vector units = {};  ///< The rest is for dynamics in these.
};
ReducedHeader ReadReducedHeader(Reader& reader, Index size);

/// A Kalman filter whose mean lives in the full space and whose covariance lives in the plan's fine
/// space. A second one runs beside it in the coarse space, for the error estimates. What goes
/// in and comes out is in the user's units.
class ReducedFilter final : public Filter {
 public:
  /// At step 0.
  ReducedFilter(Dynamics dynamics, ReducedPlan plan, const Vector& mean);
  ReducedFilter(Dynamics dynamics, Reader& reader, const ReducedHeader& header,
                const Context& context);

  std::shared_ptr<const Filter> Advance(const FilterSteps& steps,
                                        const Context& context) const override;
  std::shared_ptr<const Filter> Forecast(Index steps, const Context& context) const override;
  State Smoothed(const Hindsight& later, const Context& context) const override;
  FilterField Mean(const Context& context) const override;
  FilterField Variance(const Context& context) const override;
  Moments Totals(Totalling& totalling, bool checks, const Context& context) const override;

  Index rank() const override { return plan_.fine->rank(); }
  double truncation() const override { return plan_.fine->truncation(); }
  /// With the bases, which are saved as part of it.
  std::size_t bytes() const override;
  void Save(Writer& writer) const override;

 private:
  /// Without `data`, only predicts.
  std::shared_ptr<const Filter> Run(Index count, const FilterSteps* data,
                                    const Context& context) const;
  Elapsed elapsed() const { return {step_, dynamics_->initial_scale, intervals_}; }
  /// From the difference between the two filters.
  double ErrorFrom(double gap) const;
  /// With a column each for the variances, and for what F has reshaped of them outside the basis.
  Matrix VariancesOfTotals(const ReducedSpace& space, const Matrix& covariance,
                           const SparseMatrix& a, Totalling& totalling,
                           const Context& context) const;
  Vector ToUser(const Vector& values) const;

  std::shared_ptr<const Dynamics> dynamics_;
  std::shared_ptr<const Gauge> gauge_ = std::make_shared<const Gauge>(*dynamics_);
  ReducedPlan plan_;
  Index step_ = 0;
  std::vector<double> intervals_;  ///< Up to the last that was not 1.
  bool has_varied_ = false;        ///< Whether a step has had another F.
  ReducedTrack fine_;
  ReducedTrack coarse_;  ///< Empty in the whole space.
};

}  // namespace hcov
