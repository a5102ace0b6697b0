#pragma once

#include "client/cli/model_options.h"

// Several variables, zones, and lengths and angles that vary with place.

namespace hcov::cli {

std::vector<Option> GeologyOptions();

/// Gives the model its matrix between variables. Returns their number, or 0 for one field.
Index ReadVariables(const Arguments& arguments, Prior& prior);
/// As --coregionalization takes it.
std::string CoregionalizationText(const Matrix& matrix);

/// For a prior that is otherwise complete. Zones make its model a sum.
void ReadGeology(Inputs& inputs, Prior& prior);
/// The zone of each of some sites, as the prior numbers them.
Vector ReadSiteZones(Inputs& inputs, const Prior& prior, const Count& sites);

/// A number for each variable, if the option is a list such as 0.1,0.3.
std::optional<Vector> ReadPerVariable(const Arguments& arguments, const std::string& option,
                                      Index variables);

}  // namespace hcov::cli
