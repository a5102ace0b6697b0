#pragma once

#include <optional>
#include <string>

#include "client/formats/file.h"
#include "client/formats/result_files.h"

namespace hcov {

/// A field at many times, which goes to disk as it comes. It refers to the folder.
class HistoryFile {
 public:
  /// With `as_array` the result is an .npy file with a row per time.
  HistoryFile(ResultFolder& folder, std::string name, bool as_array);

  /// Takes the times from `first` on, a column each.
  void Put(Index first, const Matrix& block);
  /// `domain` has the times. It is not needed for an array.
  void Finish(ResultFiles& files, const std::string& title, const Domain& domain);

 private:
  ResultFolder& folder_;
  const std::string name_;
  const bool as_array_;
  std::string path_;
  std::optional<OutputFile> file_;
  Index unknowns_ = 0;
  Index times_ = 0;
};

}  // namespace hcov
