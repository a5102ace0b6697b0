#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace hcov::cli {

std::string ReadableBytes(std::uint64_t bytes);
std::string ReadableSeconds(double seconds);

/// To standard error, as harmless text.
void PrintWarnings(const std::vector<std::string>& warnings);

/// Prints rows in aligned columns, each cell as harmless text.
void PrintTable(std::vector<std::vector<std::string>> rows);

}  // namespace hcov::cli
