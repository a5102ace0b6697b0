#pragma once

#include <string>
#include <vector>

#include "hcov/detail/model.h"

// Priors of several variables.

namespace hcov {

/// Their names; none for any other prior.
std::vector<std::string> VariablesOf(const Prior& prior);
/// The number of a variable. `field` is blamed for an unknown name.
Index FindVariable(std::string_view field, const Prior& prior, const std::string& name);
/// The variable of each unknown.
Indices VariableOfEach(const Prior& prior);
/// The unknowns of some variables, ascending.
Indices UnknownsOf(const Prior& prior, const std::vector<std::string>& names);
/// The positions of one variable in what VariableOfEach gives.
Indices PositionsOf(Index variable, const Indices& variables);

/// A trend for each variable that has one, with a table's rows repeated for all unknowns. Nothing
/// if the prior has no variables, or the trend is one table for them all.
std::vector<Trend::OfPart> TrendsOfVariables(const Trend& trend, const Prior& prior);

/// Refuses a B that is not a covariance matrix.
void CheckCoregionalization(const Array& matrix, const std::vector<std::string>& variables);

}  // namespace hcov
