#pragma once

#include <string>
#include <variant>
#include <vector>

#include "client/cli/inputs.h"
#include "client/cli/model_options.h"

namespace hcov::cli {

/// H of one survey.
struct Measured {
  std::vector<client::PartMeasurement> pieces;
  Count rows;
  Vector times = {};  ///< Of footprints, in days since 1970-01-01.
  Matrix sites = {};

  client::MeasurementOperator Operator() const;
};

bool HasMeasurement(const Arguments& arguments);
/// Reads --operator, --rays or --sites, for all unknowns or by part.
Measured ReadMeasured(Inputs& inputs, const Prior& prior);
/// The same into `result`. Returns the number of observations.
Count ReadMeasurement(Inputs& inputs, const Prior& prior, client::MeasurementOperator& result);

/// A matrix with a column per unknown. The files of a repeated option are stacked by rows. With
/// `times`, they may be footprints, whose times are added to it.
std::variant<client::Array, client::SparseArray> ReadMatrix(Inputs& inputs,
                                                            const std::string& option,
                                                            const Count& unknowns,
                                                            Vector* times = nullptr);

/// A table of rays, which must have the coordinates of two ends in this grid's dimension.
Matrix ReadRays(Inputs& inputs, const Grid& grid, const std::string& option = "--rays");

}  // namespace hcov::cli
