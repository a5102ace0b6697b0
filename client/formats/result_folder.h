#pragma once

#include <filesystem>
#include <string>
#include <vector>

namespace hcov {

/// A folder whose new files appear only when all of them are complete. Without Commit() it is left
/// as it was found.
class ResultFolder {
 public:
  /// Refuses a folder that cannot be made or written to. Leaves nothing behind, so a run that is
  /// interrupted before it has results needs no cleaning up.
  explicit ResultFolder(std::filesystem::path folder);
  ~ResultFolder();
  ResultFolder(const ResultFolder&) = delete;
  ResultFolder& operator=(const ResultFolder&) = delete;

  const std::filesystem::path& path() const { return folder_; }
  const std::vector<std::string>& names() const { return names_; }

  /// Where to write the file that Commit() will move into the folder as `name`.
  std::string Stage(const std::string& name);

  /// Where to write a file that ends with the run.
  std::string Scratch(const std::string& name);

  /// Moves the files in, in the order of their staging.
  void Commit();

 private:
  void MakeStaging();
  void RemoveStaging() noexcept;

  std::filesystem::path folder_;
  std::filesystem::path staging_;
  std::vector<std::filesystem::path> created_;  ///< Folders made here, outermost first.
  std::vector<std::string> names_;
};

}  // namespace hcov
