#pragma once

#include <functional>
#include <string>
#include <string_view>
#include <vector>

namespace hcov::fuzz {

/// Something that a store keeps.
struct EntryKind {
  /// Loads and uses it.
  std::function<void(std::string_view bytes)> read;
  std::function<std::vector<std::string>()> examples;
};

/// The envelope and the records.
std::vector<EntryKind> StoreFileKinds();
/// Operators, inverses, posteriors and filters, all of one small model.
std::vector<EntryKind> ArchiveKinds();

}  // namespace hcov::fuzz
