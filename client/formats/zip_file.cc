#include "client/formats/zip_file.h"

#include <zip.h>

#include <array>

#include "core/base/error.h"

namespace hcov {

bool IsZip(std::string_view bytes) { return bytes.starts_with("PK\x03\x04"); }

ZipFile::ZipFile(std::string_view bytes) {
  zip_source_t* source = zip_source_buffer_create(bytes.data(), bytes.size(), 0, nullptr);
  if (source == nullptr) throw std::bad_alloc();
  zip_t* opened = zip_open_from_source(source, ZIP_RDONLY, nullptr);
  if (opened == nullptr) {
    zip_source_free(source);
    return;
  }
  zip_.reset(opened, zip_discard);
  for (zip_int64_t i = 0; i < zip_get_num_entries(opened, 0); ++i) {
    if (const char* name = zip_get_name(opened, i, 0)) names_.emplace_back(name);
  }
}

std::string ZipFile::Read(const std::string& name, const std::string& what) const {
  const std::unique_ptr<zip_file_t, decltype(&zip_fclose)> file(
      zip_fopen(zip_.get(), name.c_str(), 0), zip_fclose);
  Require(file != nullptr, "{} cannot be read: {}", what, zip_strerror(zip_.get()));
  std::string bytes;
  std::array<char, 1 << 16> piece;
  while (const zip_int64_t count = zip_fread(file.get(), piece.data(), piece.size())) {
    Require(count > 0, "{} is damaged: {}", what, zip_file_strerror(file.get()));
    bytes.append(piece.data(), count);
  }
  return bytes;
}

}  // namespace hcov
