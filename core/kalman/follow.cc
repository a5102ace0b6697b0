#include "core/kalman/follow.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "core/kalman/smoother.h"
#include "core/operator/footprint.h"

namespace hcov {
namespace {

// The numbers of a history that are held at once, if memory allows.
constexpr Index kBatchValues = Index{1} << 26;
constexpr Index kMostInBatch = 4096;
constexpr std::size_t kFewInBatch = 4;

Indices OneTo(Index count) {
  Indices steps(count);
  std::iota(steps.begin(), steps.end(), 1);
  return steps;
}

class Follower {
 public:
  Follower(Resources& resources, const FilterTask& task, const std::optional<FilterErrors>& aims)
      : resources_(resources),
        task_(task),
        outputs_(task.work.outputs),
        count_(task.steps.size()),
        aims_(aims) {
    if (outputs_.history != History::kNone)
      shown_ = outputs_.steps.empty() ? OneTo(count_) : outputs_.steps;
    if (task.aggregates != nullptr) totalling_.emplace(*task.aggregates);
    stops_ = totalling_ ? OneTo(count_) : shown_;
    if (stops_.empty() || stops_.back() != count_) stops_.push_back(count_);
  }

  FilterOutcome Run(Filter::State state, const std::string& what, double workspace) {
    const Lease room = Prepare(*state, what, workspace);
    const Context& context = resources_.context();
    const Context within = stops_.size() > 1 ? context.Quiet() : context;
    std::optional<Smoother> smoother;
    if (outputs_.history == History::kSmoothed) {
      state->Smoothed({}, context);  // Refuses at once, rather than after the steps.
      smoother.emplace(resources_, state, task_.steps, stops_, outputs_.variance || totalling_,
                       log_);
    }
    for (Index done = 0, place = 0; const Index stop : stops_) {
      if (stops_.size() > 1)
        context.Report("filtering", static_cast<double>(done) / static_cast<double>(count_));
      if (stop > done) {
        state = state->Advance(task_.steps.Slice(done, stop - done, smoother ? nullptr : &log_),
                               within);
      }
      done = stop;
      Filter::State seen = smoother ? state->Smoothed(smoother->Next(), within) : state;
      if (task_.work.ahead != 0) seen = seen->Forecast(task_.work.ahead, context);
      if (totalling_) AddTotals(*seen, place++, within);
      if (stop == count_ || std::ranges::binary_search(shown_, stop))
        batch_.push_back(std::move(seen));
      if ((stop == count_ || std::ssize(batch_) == batch_size_) && !Show(stop == count_, within)) {
        outcome_.is_whole = false;
        break;
      }
    }
    outcome_.answer.state = std::move(state);
    outcome_.answer.estimate.log_likelihood = log_.LogLikelihood();
    outcome_.answer.estimate.innovations = std::move(log_.standardized);
    return std::move(outcome_);
  }

 private:
  Lease Prepare(const Filter& state, const std::string& what, double workspace) {
    const Index size = task_.input.model.size();
    const Index columns = task_.steps.series.cols();
    const Index totals = totalling_ ? totalling_->matrix().rows() : 0;
    const Index of_step = (outputs_.variance ? 2 : 1) * size +
                          static_cast<Index>(state.bytes() / 8) +
                          (task_.steps.HasGaps() ? 2 * columns * columns : 0);
    batch_size_ = std::clamp<Index>(
        WorkspaceAllowance(kBatchValues, resources_.context().memory_limit) / of_step, 1,
        std::min(kMostInBatch, std::ssize(shown_) + 1));
    const double kept = static_cast<double>(stops_.size()) * 2 * static_cast<double>(totals) +
                        (outputs_.innovations ? static_cast<double>(count_ * columns) : 0);
    const double of_totals =
        static_cast<double>(totals) * static_cast<double>(6 * state.rank() + 400);
    Lease room = resources_.Reserve(
        totals > 0 ? fmt::format("{}, with {} totals at {} steps,", what, totals, stops_.size())
                   : what,
        workspace + 8 * (kept + of_totals +
                         (shown_.empty() ? 0 : static_cast<double>(batch_size_ * of_step))));
    if (outputs_.innovations) log_.standardized.setConstant(count_, columns, std::nan(""));
    if (totalling_) {
      FilterEstimate& estimate = outcome_.answer.estimate;
      estimate.totals.resize(std::ssize(stops_), totals);
      estimate.total_variances.resize(std::ssize(stops_), totals);
    }
    return room;
  }

  void AddTotals(const Filter& state, Index place, const Context& context) {
    const bool checks = place == 0 || place + 1 == std::ssize(stops_);
    const Moments totals = state.Totals(totalling_.value(), checks, context);
    outcome_.answer.estimate.totals.row(place) = totals.means.transpose();
    outcome_.answer.estimate.total_variances.row(place) = totals.variances.transpose();
    outcome_.errors.Raise(totals.errors);
  }

  // Turns the batch into fields. Returns false if it gives up.
  bool Show(bool is_last, const Context& context) {
    const bool is_walk = task_.input.setup.algorithm == FilterAlgorithm::kRandomWalk;
    // With a transition the mean costs nothing, so a step that returns no field is still judged.
    if (is_walk && !outputs_.mean && !outputs_.variance && shown_.empty()) return true;
    if (aims_ && is_walk && batch_.size() > kFewInBatch) {
      // One mean often tells, for far less than the whole batch costs.
      outcome_.errors.Raise({batch_.back()->Mean(context).error_estimate, 0});
      if (!outcome_.errors.AreWithin(*aims_)) return false;
    }
    const Moments fields = batch_.front()->FieldsOf(batch_, outputs_.variance, context);
    batch_.clear();
    outcome_.errors.Raise(fields.errors);
    if (aims_ && !shown_.empty() && !outcome_.errors.AreWithin(*aims_)) return false;
    if (const Index count = std::min(fields.means.cols(), std::ssize(shown_) - sent_); count > 0) {
      task_.history(sent_, fields.means.leftCols(count),
                    fields.variances.leftCols(outputs_.variance ? count : 0));
      sent_ += count;
    }
    FilterEstimate& estimate = outcome_.answer.estimate;
    if (is_last && outputs_.mean) estimate.mean = fields.means.rightCols(1);
    if (is_last && outputs_.variance) estimate.variance = fields.variances.rightCols(1);
    return true;
  }

  Resources& resources_;
  const FilterTask& task_;
  const FilterOutputs& outputs_;
  const Index count_;
  const std::optional<FilterErrors> aims_;
  Indices shown_;  // The steps of the history.
  Indices stops_;  // Those, those of the totals, and the last.
  std::optional<Totalling> totalling_;
  FilterLog log_;
  Index batch_size_ = 1;
  std::vector<Filter::State> batch_;
  Index sent_ = 0;
  FilterOutcome outcome_;
};

}  // namespace

FilterOutcome Follow(Resources& resources, const FilterTask& task, Filter::State start,
                     const std::string& what, double workspace,
                     const std::optional<FilterErrors>& aims) {
  return Follower(resources, task, aims).Run(std::move(start), what, workspace);
}

}  // namespace hcov
