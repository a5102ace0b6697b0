#pragma once

#include <optional>

#include "core/fit/several/signals.h"
#include "core/kalman/filter.h"
#include "core/kalman/reduced_space.h"

namespace hcov {

/// The coordinates x = B s in which a series is likely or not, whatever the covariances. For a
/// random walk B is H.
struct SeriesView {
  MeasurementMatrix rows;  ///< B
  Matrix seen = {};        ///< H in terms of x; empty for a random walk.
  /// F in terms of x: none, one for all steps, or one for each.
  std::vector<ReducedTransition> transitions = {};
  bool is_complete = true;  ///< Whether the data see nothing else.
};

/// With at most about `rank` orthonormal rows: those of H, H F, H F² and so on. `transitions` has
/// one for all steps, or one for each.
SeriesView ViewThrough(const SparseMatrix& measurement,
                       std::span<const std::shared_ptr<const SparseMatrix>> transitions,
                       Index steps, Index rank, const Context& context);

/// The likelihood of a series whose mean is zero. It refers to its arguments.
class SeriesLikelihood final : public TermLikelihood {
 public:
  /// The priors among `terms` are as the view sees them. `initial` are the components of C.
  SeriesLikelihood(const Resources& resources, const std::vector<SeenTerm>& terms,
                   std::vector<Component> initial, const SeriesView& view, const FilterSteps& steps,
                   double initial_scale, double tolerance);

  Evaluation Evaluate(const std::vector<Component>& components) override;
  void Run(const std::vector<Component>& components, FilterLog& log);

 private:
  /// The modes of a signal and a noise, and the data in them. Other multiples of the two have the
  /// same.
  struct Diagonal {
    std::vector<std::pair<std::string, double>> shape;
    double signal_weight;
    double noise_weight;
    Modes modes;
    Matrix data;
  };

  void Forget() override { diagonal_.reset(); }
  /// Q, R and C as they are seen.
  std::array<Matrix, 3> Sums(const std::vector<Component>& components);
  void RunInModes(const std::vector<Component>& components, FilterLog& log);
  void RunDensely(const std::vector<Component>& components, FilterLog& log);

  const std::vector<Component> initial_;
  const SeriesView& view_;
  const FilterSteps& steps_;
  const double initial_scale_;
  const bool has_modes_;
  const Lease room_;
  std::optional<Diagonal> diagonal_;
};

}  // namespace hcov
