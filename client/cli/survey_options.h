#pragma once

#include "client/cli/model_options.h"

namespace hcov::cli {

OptionGroup SurveyOptions();

/// Everything that an inversion needs beside the prior covariance.
struct Observations {
  client::Survey survey;
  Vector values;  ///< NaN where missing.
  client::PriorMean prior_mean = 0.0;
};

Observations ReadObservations(Inputs& inputs, const Prior& prior);

/// The table of --rays, which must have the coordinates of two ends in this grid's dimension.
Matrix ReadRays(Inputs& inputs, const Grid& grid);

}  // namespace hcov::cli
