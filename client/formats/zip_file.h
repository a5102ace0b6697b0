#pragma once

#include <memory>
#include <string>
#include <string_view>
#include <vector>

struct zip;

namespace hcov {

bool IsZip(std::string_view bytes);

/// A zip archive in memory, which must outlive this.
class ZipFile {
 public:
  explicit ZipFile(std::string_view bytes);

  /// Of its members; none if this is no archive.
  const std::vector<std::string>& names() const { return names_; }
  /// Grows with what is there, whatever size the archive claims. `what` starts a refusal.
  std::string Read(const std::string& name, const std::string& what) const;

 private:
  std::shared_ptr<zip> zip_;
  std::vector<std::string> names_;
};

}  // namespace hcov
