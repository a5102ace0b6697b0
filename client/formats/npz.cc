#include "client/formats/npz.h"

#include <fmt/format.h>
#include <zip.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>
#include <memory>

#include "client/formats/entries.h"
#include "client/formats/npy.h"
#include "core/base/error.h"

namespace hcov {
namespace {

class Archive {
 public:
  Archive(const std::string& path, std::string_view bytes) : path_(path) {
    zip_source_t* source = zip_source_buffer_create(bytes.data(), bytes.size(), 0, nullptr);
    if (source == nullptr) throw std::bad_alloc();
    zip_.reset(zip_open_from_source(source, ZIP_RDONLY, nullptr));
    if (!zip_) {
      zip_source_free(source);
      return;
    }
    for (zip_int64_t i = 0; i < zip_get_num_entries(zip_.get(), 0); ++i) {
      const char* text = zip_get_name(zip_.get(), i, 0);
      const std::string_view name = text != nullptr ? text : "";
      if (name.ends_with(".npy")) names_.emplace_back(name.substr(0, name.size() - 4));
    }
  }

  const std::string& path() const { return path_; }
  /// Of the arrays; none if this is no archive.
  const std::vector<std::string>& names() const { return names_; }
  bool Has(const std::string& name) const { return std::ranges::count(names_, name) > 0; }

  /// Grows with what is there, whatever size the archive claims.
  std::string Bytes(const std::string& name) const {
    const std::unique_ptr<zip_file_t, decltype(&zip_fclose)> file(
        zip_fopen(zip_.get(), (name + ".npy").c_str(), 0), zip_fclose);
    Require(file != nullptr, "{}: array '{}' cannot be read: {}", path_, name,
            zip_strerror(zip_.get()));
    std::string bytes;
    std::array<char, 1 << 16> piece;
    while (const zip_int64_t count = zip_fread(file.get(), piece.data(), piece.size())) {
      Require(count > 0, "{}: array '{}' is damaged: {}", path_, name,
              zip_file_strerror(file.get()));
      bytes.append(piece.data(), count);
    }
    Require(IsNpy(bytes), "{}: array '{}' does not start as a .npy file does", path_, name);
    return bytes;
  }

  Matrix Array(const std::string& name) const {
    return ParseNpy(fmt::format("{}, array '{}'", path_, name), Bytes(name));
  }

  /// Refuses all but `count` whole numbers from 0 to `highest`.
  Vector Integers(const std::string& name, Index count, Index highest) const {
    Vector values = Array(name).reshaped();
    Require(values.size() == count, "{}: array '{}' has {} entries; it must have {}", path_, name,
            values.size(), count);
    for (const double value : values) {
      Require(value >= 0 && value <= static_cast<double>(highest) && value == std::floor(value),
              "{}: array '{}' holds {}; each must be an integer from 0 to {}", path_, name, value,
              highest);
    }
    return values;
  }

 private:
  const std::string& path_;
  std::unique_ptr<zip_t, decltype(&zip_discard)> zip_{nullptr, zip_discard};
  std::vector<std::string> names_;
};

// Three letters after the header's line, as bytes or as UTF-32.
std::string SparseFormat(const Archive& archive) {
  std::string bytes = archive.Bytes("format");
  std::erase(bytes, '\0');
  return bytes.substr(bytes.size() - 3);
}

// The row of each entry of a CSR matrix with this many rows, or the column in CSC.
Vector ExpandOffsets(const Archive& archive, Index lines, Index count) {
  const Vector offsets = archive.Integers("indptr", lines + 1, count);
  Require(offsets[0] == 0 && offsets[lines] == static_cast<double>(count) &&
              std::is_sorted(offsets.begin(), offsets.end()),
          "{}: array 'indptr' must ascend from 0 to the number of entries, {}", archive.path(),
          count);
  Vector expanded(count);
  for (Index line = 0; line < lines; ++line) {
    const auto first = static_cast<Index>(offsets[line]);
    expanded.segment(first, static_cast<Index>(offsets[line + 1]) - first)
        .setConstant(static_cast<double>(line));
  }
  return expanded;
}

SparseMatrix ReadSparse(const Archive& archive) {
  constexpr Index kMaxEmptyRows = Index{1} << 24;
  const std::string format = SparseFormat(archive);
  Require(format == "csr" || format == "csc" || format == "coo",
          "{}: sparse format '{}'; it must be csr, csc or coo, so save matrix.tocsr()",
          archive.path(), format);
  const Vector shape = archive.Integers("shape", 2, std::numeric_limits<std::int32_t>::max());
  const auto rows = static_cast<Index>(shape[0]);
  const auto cols = static_cast<Index>(shape[1]);
  const Vector values = archive.Array("data").reshaped();
  const Index count = values.size();
  Require(rows <= kMaxEmptyRows + count, "{}: {} rows for {} entries; at most {} may be empty",
          archive.path(), rows, count, kMaxEmptyRows);

  const bool is_coo = format == "coo";
  const Vector row = format == "csr"
                         ? ExpandOffsets(archive, rows, count)
                         : archive.Integers(is_coo ? "row" : "indices", count, rows - 1);
  const Vector column = format == "csc"
                            ? ExpandOffsets(archive, cols, count)
                            : archive.Integers(is_coo ? "col" : "indices", count, cols - 1);
  std::vector<SparseEntry> entries(count);
  for (Index i = 0; i < count; ++i) {
    Require(std::isfinite(values[i]), "{}, row {}, column {}: {}; it must be a finite number",
            archive.path(), row[i] + 1, column[i] + 1, values[i]);
    entries[i] = {static_cast<std::int32_t>(row[i]), static_cast<std::int32_t>(column[i]),
                  values[i]};
  }
  return Compress(rows, cols, std::move(entries));
}

}  // namespace

std::optional<Table> ParseNpz(const std::string& path, std::string_view bytes) {
  if (!bytes.starts_with("PK\x03\x04")) return std::nullopt;
  const Archive archive(path, bytes);
  if (archive.names().empty()) return std::nullopt;
  Table table;
  table.is_sparse = archive.Has("format") && archive.Has("shape") && archive.Has("data");
  if (table.is_sparse) {
    table.sparse = ReadSparse(archive);
    return table;
  }
  Require(archive.names().size() == 1,
          "{}: it holds the arrays {}; it must hold just one, or a SciPy sparse matrix", path,
          fmt::join(archive.names(), ", "));
  table.dense = archive.Array(archive.names().front());
  return table;
}

}  // namespace hcov
