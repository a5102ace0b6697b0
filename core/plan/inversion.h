#pragma once

#include <vector>

#include "core/base/resources.h"
#include "core/plan/costs.h"

namespace hcov {

/// What the choice of an inversion's route rests on.
struct InversionShape {
  Index observations = 0;
  Index unknowns = 0;
  double entries = 0;  ///< Of H.
  /// The unknowns that H has entries for, if the noise lets observations be reduced to them; else
  /// 0.
  Index touched = 0;
  /// Whether there is noise, and a product with it costs far less than the direct solver does.
  bool has_cheap_noise = false;
  bool is_correlated = false;  ///< The noise, where `touched` is not 0.
  bool is_space_time = false;
  /// Of Q: in the format for plain products, and in that for projections on sparse rows.
  OperatorCost products = {};
  OperatorCost projections = {};
  bool projects_by_products = true;  ///< Whether the second has no way of its own.
  bool sums_entries = false;         ///< Whether it is dense.

  Index solves = 1;  ///< The mean, the totals and the draws.
  bool variance = false;
  double sampling_error = 0;
  bool log_likelihood = false;
};

enum class InversionRoute : std::uint8_t { kFactored, kReduced, kIterated };

/// The routes to try, in turn. Later ones serve only if those before them fall short.
std::vector<InversionRoute> PlanInversion(const InversionShape& shape, Solver solver,
                                          const Resources& resources);

/// Whether a factor among the observations is clearly quicker with the first's format of Q.
bool ProjectsQuicker(InversionShape one, InversionShape other);

Route DescribeRoute(InversionRoute route, const InversionShape& shape);

}  // namespace hcov
