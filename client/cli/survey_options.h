#pragma once

#include "client/cli/measurements.h"
#include "client/cli/model_options.h"
#include "client/cli/noise_options.h"

namespace hcov::cli {

/// Those for R; MeasurementOptions adds those for H.
OptionGroup NoiseOptions(const std::string& default_noise = "no noise");
OptionGroup MeasurementOptions(const std::string& default_noise = "no noise");
/// --obs, --drift and --prior-mean.
OptionGroup ObservationOptions();
/// All of the above.
OptionGroup SurveyOptions();
/// With times and sites too, as ReadObservations takes them.
OptionGroup JointSurveyOptions();
std::vector<Option> SiteTableOptions();

/// Everything that an inversion needs beside the prior covariance.
struct Observations {
  client::Survey survey;
  Vector values;  ///< NaN where missing.
  client::PriorMean prior_mean = 0.0;
};

Observations ReadObservations(Inputs& inputs, const Prior& prior);

/// These take what the parts of a model file give, or else the option.
client::Drift ReadDrift(Inputs& inputs, const Prior& prior);
client::PriorMean ReadPriorMean(Inputs& inputs, const Prior& prior);

}  // namespace hcov::cli
