#include "tests/fuzz/entries.h"

#include "core/base/error.h"
#include "server/store/store.h"
#include "tests/fuzz/targets.h"

namespace hcov::fuzz {
namespace {

const std::vector<EntryKind>& Kinds() {
  static const std::vector<EntryKind> kinds = [] {
    std::vector<EntryKind> all = StoreFileKinds();
    for (EntryKind& kind : ArchiveKinds()) all.push_back(std::move(kind));
    return all;
  }();
  return kinds;
}

}  // namespace

bool ReadsEntry(std::string_view input) {
  if (input.empty()) return false;
  const auto kind = static_cast<unsigned char>(input[0]);
  if (kind >= Kinds().size()) return false;
  try {
    Kinds()[kind].read(input.substr(1));
    return true;
  } catch (const Error&) {
    return false;
  } catch (const server::StoreError&) {
    return false;
  }
}

std::vector<std::string> EntrySeeds() {
  std::vector<std::string> seeds;
  for (std::size_t kind = 0; kind < Kinds().size(); ++kind) {
    for (const std::string& example : Kinds()[kind].examples()) {
      seeds.push_back(static_cast<char>(kind) + example);
    }
  }
  return seeds;
}

}  // namespace hcov::fuzz
