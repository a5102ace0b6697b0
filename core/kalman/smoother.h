#pragma once

#include "core/base/resources.h"
#include "core/kalman/filter.h"

namespace hcov {

/// What the later data say of some steps. It runs the filter once and walks back through its log.
class Smoother {
 public:
  /// `stops` are the steps, ascending from 1. The log gets their innovations.
  Smoother(const Resources& resources, Filter::State state, const FilterSteps& steps, Indices stops,
           bool with_variance, FilterLog& log);

  /// For each stop in turn.
  const Hindsight& Next();

 private:
  /// Takes what holds for one step back to an earlier one.
  void GoBack(Index from, Index to, Hindsight& hindsight) const;
  /// A refusal names `growth` times all that has been set aside.
  void SetAside(std::size_t bytes, double growth = 1);

  const Resources& resources_;
  const Indices stops_;
  const bool with_variance_;
  const std::string what_;
  std::array<FilterLog::Chain, 2> chains_;
  double bytes_ = 0;
  std::vector<Lease> room_;
  // Only the last of each group of stops is kept, and a group's others are found again from it.
  Index group_size_;
  std::vector<Hindsight> lasts_;
  std::vector<Hindsight> group_;
  Index next_ = 0;
};

}  // namespace hcov
