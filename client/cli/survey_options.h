#pragma once

#include "client/cli/model_options.h"

namespace hcov::cli {

/// Those for R; MeasurementOptions adds those for H.
OptionGroup NoiseOptions(const std::string& default_noise = "no noise");
OptionGroup MeasurementOptions(const std::string& default_noise = "no noise");
/// --obs, --drift and --prior-mean.
OptionGroup ObservationOptions();
/// All of the above.
OptionGroup SurveyOptions();

/// Everything that an inversion needs beside the prior covariance.
struct Observations {
  client::Survey survey;
  Vector values;  ///< NaN where missing.
  client::PriorMean prior_mean = 0.0;
};

Observations ReadObservations(Inputs& inputs, const Prior& prior);

/// Reads --operator or --rays into `result`, and returns the number of observations.
Count ReadMeasurement(Inputs& inputs, const Prior& prior, client::MeasurementOperator& result);

/// A matrix with a column per unknown. The files of a repeated option are stacked by rows.
std::variant<client::Array, client::SparseArray> ReadMatrix(Inputs& inputs,
                                                            const std::string& option,
                                                            const Count& unknowns);

client::Drift ReadDrift(Inputs& inputs, const Count& unknowns);
client::PriorMean ReadPriorMean(Inputs& inputs, const Count& unknowns);

/// The table of --rays, which must have the coordinates of two ends in this grid's dimension.
Matrix ReadRays(Inputs& inputs, const Grid& grid);

}  // namespace hcov::cli
