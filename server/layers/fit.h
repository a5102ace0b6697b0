#pragma once

#include <memory>
#include <string>
#include <vector>

#include "core/inference/fit/fit.h"
#include "server/layers/inputs.h"
#include "server/layers/job.h"

namespace hcov::server {

/// All of a fit but the model.
struct FitInput {
  SurveyInput survey;
  /// The observations are values at the model's own points, and the survey has no H.
  bool at_points = false;
  DataInput data;
  std::string expression;  ///< The kernel as it was written, which numbers its terms.
  std::vector<std::string> fixed;
  Index folds = 0;
};

struct Fitting {
  std::shared_ptr<const FitResult> result;
  std::vector<std::string> drift_names;
};

/// `model` must have a kernel. Only the checked inputs enter the cache: no trial does, and neither
/// does the answer.
Fitting ComputeFit(Job& job, const ModelInput& model, const FitInput& input);

}  // namespace hcov::server
