#include "client/formats/result_folder.h"

#include <cerrno>
#include <cstdlib>
#include <system_error>
#include <utility>

#include "core/base/error.h"

namespace hcov {
namespace {

namespace fs = std::filesystem;

fs::path MakeHiddenFolder(const fs::path& parent) {
  std::string path = parent / ".hcov-XXXXXX";
  if (mkdtemp(path.data()) == nullptr) {
    throw std::system_error(errno, std::generic_category(), parent.string());
  }
  return path;
}

}  // namespace

ResultFolder::ResultFolder(fs::path folder) : folder_(std::move(folder)) {
  Require(!folder_.empty(), "--out: ''; it must name a folder");
  try {
    // Making and removing the missing parents could trip another run that shares them.
    fs::path existing = fs::absolute(folder_);
    while (!fs::exists(fs::symlink_status(existing))) existing = existing.parent_path();
    fs::remove(MakeHiddenFolder(existing));
  } catch (const std::system_error& error) {
    Fail(ErrorCode::kInvalidArgument, "--out: {}: {}; it must be a folder that can be written to",
         folder_.string(), error.code().message());
  }
}

ResultFolder::~ResultFolder() { RemoveStaging(); }

std::string ResultFolder::Stage(const std::string& name) {
  if (staging_.empty()) MakeStaging();
  Require(!fs::is_directory(folder_ / name), "--out: {} is a folder; a result needs that name",
          (folder_ / name).string());
  names_.push_back(name);
  return staging_ / name;
}

std::string ResultFolder::Scratch(const std::string& name) {
  if (staging_.empty()) MakeStaging();
  return staging_ / name;
}

void ResultFolder::Commit() {
  for (const std::string& name : names_) fs::rename(staging_ / name, folder_ / name);
  created_.clear();
  RemoveStaging();
}

void ResultFolder::MakeStaging() {
  fs::path parent;
  for (const fs::path& part : folder_) {
    parent /= part;
    if (fs::create_directory(parent)) created_.push_back(parent);
  }
  // Within the folder, so that renaming never crosses file systems.
  staging_ = MakeHiddenFolder(folder_);
}

void ResultFolder::RemoveStaging() noexcept {
  std::error_code ignored;
  if (!staging_.empty()) fs::remove_all(staging_, ignored);
  staging_.clear();
  for (; !created_.empty(); created_.pop_back()) fs::remove(created_.back(), ignored);
}

}  // namespace hcov
