#pragma once

#include "client/cli/outputs.h"
#include "hcov/detail/client/client.h"

// What the commands that draw share.

namespace hcov::cli {

Option SeedOption();

/// Reads --samples and --seed. Without them the count is 0.
client::Draws ReadDraws(const Arguments& arguments);

/// Writes `samples`, a column per draw, and records the seed.
void WriteDraws(Outputs& outputs, const Matrix& samples, const client::Draws& draws,
                const std::string& title);

}  // namespace hcov::cli
