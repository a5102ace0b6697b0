#pragma once

#include <functional>
#include <optional>
#include <variant>
#include <vector>

#include "server/layers/inputs.h"
#include "server/layers/job.h"

namespace hcov::server {

struct DesignInput {
  std::vector<SurveyInput> candidates;
  std::optional<DenseInput> truth;
  std::variant<double, DenseInput> prior_mean;
};

/// Runs `work`, and starts the message of an error in it with "candidate N: ", counting from 1.
void NamingCandidate(Index index, const std::function<void()>& work);

/// A score per candidate, each from an inversion to the model's tolerance; NaN, with a warning,
/// for one that cannot be inverted. Nothing of the candidates is cached or stored.
Vector ComputeScores(Job& job, const ModelInput& model, const DesignInput& design);

}  // namespace hcov::server
