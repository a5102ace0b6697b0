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

/// The first line names a computing RPC, and the rest is its request in protobuf's text format. A
/// fresh server works on it for at most `seconds`.
bool ServesRequest(std::string_view input, double seconds);
/// Each RPC with each kind of model. Some of those are refused.
std::vector<std::string> RequestSeeds();
/// Changes several fields at once. Parts of `donor`, another input, may be grafted in.
std::string MutateRequest(std::string_view input, std::string_view donor, unsigned seed);

}  // namespace hcov::fuzz
