#pragma once

#include <optional>

#include "core/fit/several/signals.h"
#include "core/posterior/system/reduction.h"

namespace hcov {

/// The restricted likelihood of one set of observations, with its gradient and its average
/// information.
class Scoring final : public TermLikelihood {
 public:
  Scoring(const Resources& resources, const std::vector<SeenTerm>& terms, const Contrasts& data,
          double tolerance);

  const SolvedTrial& Solve(const std::vector<Component>& components);
  Evaluation Evaluate(const std::vector<Component>& components) override {
    return Solve(components).evaluation;
  }
  SlopeFinder Slopes() override { return std::bind_front(&Scoring::SlopeOf, this); }

 private:
  /// The trace of P S, and S ξ.
  struct Contraction {
    double trace = 0;
    Vector product;
  };

  void Forget() override { trial_ = {}; }
  Signal Project(const Component& component) override;
  Slope SlopeOf(const std::vector<Component>& components,
                const std::vector<std::vector<Component>>& moved);
  void TryToReduce();
  double NoiseOf(const std::vector<Component>& components) const;
  Contraction Contract(const Signal& signal, const Matrix& inverse) const;

  const Contrasts& data_;
  std::optional<Reduction> reduction_;
  Lease room_;
  Index room_for_ = 0;
  std::vector<std::pair<std::string, double>> last_;
  DenseTrial trial_;
};

}  // namespace hcov
