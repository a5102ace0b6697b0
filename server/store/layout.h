#pragma once

#include <string>
#include <string_view>

#include "server/store/file.h"

namespace hcov::server::store {

/// Where things lie in a store.
struct Layout {
  explicit Layout(const std::string& directory)
      : root(directory),
        droppable(directory + "/cache"),
        held(directory + "/held"),
        records(directory + "/records"),
        temporary(directory + "/tmp"),
        lock(directory + "/lock") {}

  void MakeFolders() const {
    for (const std::string* folder : {&droppable, &held, &records, &temporary}) MakeFolder(*folder);
  }

  std::string root;
  std::string droppable;
  std::string held;  ///< Blobs that records need. Making room never looks here.
  std::string records;
  std::string temporary;
  std::string lock;  ///< Held while `held` or `records` changes.
};

inline std::string PathIn(const std::string& folder, std::string_view key) {
  return folder + "/" + FileName(key);
}

}  // namespace hcov::server::store
