#pragma once

#include <unistd.h>

#include <filesystem>
#include <fstream>
#include <stdexcept>
#include <string>
#include <string_view>

namespace hcov::fuzz {

/// A file in a folder of this process's own. Both last as long as it does.
class ScratchFile {
 public:
  ScratchFile(const std::string& name, std::string_view bytes) : path_(folder_ / name) {
    std::filesystem::create_directories(path_.parent_path());
    std::ofstream file(path_, std::ios::binary);
    if (!(file << bytes).flush()) {
      throw std::runtime_error(path_.string() + " cannot be written");
    }
  }
  ~ScratchFile() {
    std::error_code ignored;
    std::filesystem::remove_all(folder_, ignored);
  }
  ScratchFile(const ScratchFile&) = delete;
  ScratchFile& operator=(const ScratchFile&) = delete;

  std::string folder() const { return folder_; }
  std::string path() const { return path_; }

 private:
  std::filesystem::path folder_ =
      std::filesystem::temp_directory_path() / ("hcov-fuzz-" + std::to_string(getpid()));
  std::filesystem::path path_;
};

}  // namespace hcov::fuzz
