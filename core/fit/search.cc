#include <nlopt.h>

#include <algorithm>
#include <cmath>
#include <exception>
#include <memory>
#include <new>

#include "core/fit/optimize.h"

namespace hcov {
namespace {

class Searcher {
 public:
  Searcher(const Objective& objective, const Box& box, const Vector& start,
           const std::function<bool(const Vector&)>& is_known)
      : objective_(objective),
        box_(box),
        is_known_(is_known),
        best_(start),
        highest_(objective(start)) {}

  const Vector& best() const { return best_; }
  bool met_singular() const { return met_singular_ && !arrived_; }

  void Run(nlopt_algorithm algorithm, double first_step, double last_step) {
    const auto size = static_cast<int>(best_.size());
    const std::unique_ptr<nlopt_opt_s, decltype(&nlopt_destroy)> owner(
        nlopt_create(algorithm, size), nlopt_destroy);
    optimizer_ = owner.get();
    if (optimizer_ == nullptr) throw std::bad_alloc();
    nlopt_set_max_objective(optimizer_, &Searcher::Call, this);
    nlopt_set_lower_bounds(optimizer_, box_.lower.data());
    nlopt_set_upper_bounds(optimizer_, box_.upper.data());
    nlopt_set_initial_step1(optimizer_, first_step);
    nlopt_set_xtol_abs1(optimizer_, last_step);
    nlopt_set_maxeval(optimizer_, 20 * size * (size + 2));
    lowest_ = highest_;
    Vector x = best_;
    double value = 0;
    // Whatever the outcome, the best trial stands; Climb judges whether it is a maximum.
    nlopt_optimize(optimizer_, x.data(), &value);
    if (failure_) std::rethrow_exception(failure_);
  }

 private:
  // No exception may cross NLopt's C frames.
  static double Call(unsigned size, const double* x, double* /*gradient*/, void* self) {
    auto& searcher = *static_cast<Searcher*>(self);
    try {
      if (!searcher.failure_) return searcher.Try(Eigen::Map<const Vector>(x, size));
    } catch (...) {
      searcher.failure_ = std::current_exception();
      nlopt_force_stop(searcher.optimizer_);
    }
    return 0;
  }

  double Try(const Vector& x) {
    const double value = x.allFinite() ? objective_(x) : -HUGE_VAL;
    if (!std::isfinite(value)) {
      met_singular_ = true;
      return lowest_ - 1;  // A quadratic model needs a finite value.
    }
    lowest_ = std::min(lowest_, value);
    if (value > highest_) {
      highest_ = value;
      best_ = x;
      arrived_ = is_known_ && is_known_(x);
      if (arrived_) nlopt_force_stop(optimizer_);
    }
    return value;
  }

  const Objective& objective_;
  const Box& box_;
  const std::function<bool(const Vector&)>& is_known_;
  Vector best_;
  double highest_;
  double lowest_ = 0;
  bool met_singular_ = false;
  bool arrived_ = false;
  nlopt_opt optimizer_ = nullptr;
  std::exception_ptr failure_;
};

}  // namespace

Vector Search(const Objective& objective, const Box& box, const Vector& start,
              const std::function<bool(const Vector&)>& is_known) {
  if (start.size() == 0) return start;
  Searcher searcher(objective, box, start, is_known);
  const bool single = start.size() == 1;  // BOBYQA is for two coordinates or more.
  searcher.Run(single ? NLOPT_LN_NELDERMEAD : NLOPT_LN_BOBYQA, 0.5, 0.01);
  // Singular trials spoil a quadratic model, but not a simplex.
  if (searcher.met_singular() && !single) searcher.Run(NLOPT_LN_NELDERMEAD, 0.3, 0.01);
  return box.Clamp(searcher.best());
}

}  // namespace hcov
