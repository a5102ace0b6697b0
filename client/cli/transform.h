#pragma once

#include "client/cli/outputs.h"
#include "hcov/detail/client/nonlinear.h"

namespace hcov::cli {

OptionGroup TransformOptions();
/// None unless --transform is given, for the whole or for a part.
std::vector<client::Transform> ReadTransforms(Inputs& inputs, const Prior& prior);
/// Writes and summarizes the fields and the course of the search.
void WriteTransformed(Outputs& outputs, const client::NonlinearResult& result,
                      const client::Draws& draws);

}  // namespace hcov::cli
