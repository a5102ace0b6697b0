#pragma once

#include <string>
#include <string_view>
#include <vector>

// Each target returns whether the input was accepted. A refusal is an hcov::Error, which it
// catches; any other exception is a finding.

namespace hcov::fuzz {

/// A table or a mesh. A first line "@SUFFIX" is no part of it: that ends the name of the file, and
/// may choose columns, as "@.csv:x,y" does.
bool ReadsTable(std::string_view input);

bool ReadsKernel(std::string_view input);

/// The first byte tells what follows: a file of the store, or one of the archives that those hold,
/// here without a checksum to shield its loader. What loads is also used.
bool ReadsEntry(std::string_view input);
/// An intact input for each kind of entry.
std::vector<std::string> EntrySeeds();

}  // namespace hcov::fuzz
