#include "client/formats/npz.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "client/formats/entries.h"
#include "client/formats/npy.h"
#include "client/formats/text.h"
#include "client/formats/zip_file.h"
#include "core/base/error.h"
#include "core/base/spelling.h"

namespace hcov {
namespace {

constexpr Index kMaxSize = std::numeric_limits<std::int32_t>::max();

class Archive {
 public:
  Archive(const std::string& path, std::string_view bytes) : path_(path), zip_(bytes) {
    for (const std::string& name : zip_.names()) {
      if (name.ends_with(".npy")) names_.emplace_back(name.substr(0, name.size() - 4));
    }
  }

  const std::string& path() const { return path_; }
  /// Of the arrays; none if this is no archive.
  const std::vector<std::string>& names() const { return names_; }
  bool Has(const std::string& name) const { return std::ranges::count(names_, name) > 0; }

  std::string Bytes(const std::string& name) const {
    std::string bytes = zip_.Read(name + ".npy", fmt::format("{}: array '{}'", path_, name));
    Require(IsNpy(bytes), "{}: array '{}' does not start as a .npy file does", path_, name);
    return bytes;
  }

  Matrix Array(const std::string& name) const {
    return ParseNpy(fmt::format("{}, array '{}'", path_, name), Bytes(name));
  }

  NpyArray Shaped(const std::string& name) const {
    return ParseNpyArray(fmt::format("{}, array '{}'", path_, name), Bytes(name));
  }

  /// Refuses all but `count` whole numbers from `lowest` to `highest`.
  Vector Integers(const std::string& name, Index count, Index highest, Index lowest = 0) const {
    Vector values = Shaped(name).values;
    Require(values.size() == count, "{}: array '{}' has {} entries; it must have {}", path_, name,
            values.size(), count);
    for (const double value : values) {
      Require(value >= static_cast<double>(lowest) && value <= static_cast<double>(highest) &&
                  value == std::floor(value),
              "{}: array '{}' holds {}; each must be an integer from {} to {}", path_, name, value,
              lowest, highest);
    }
    return values;
  }

 private:
  const std::string& path_;
  ZipFile zip_;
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

// The row and the column of each stored value.
struct Places {
  Vector row;
  Vector column;
};

// BSR is CSR whose entries are dense blocks.
Places PlaceBlocks(const Archive& archive, const NpyArray& data, Index rows, Index cols) {
  const Indices& shape = data.shape;
  Require(shape.size() == 3 && shape[1] > 0 && shape[2] > 0 && rows % shape[1] == 0 &&
              cols % shape[2] == 0,
          "{}: array 'data' must hold blocks that tile the matrix", archive.path());
  const Vector block_row = ExpandOffsets(archive, rows / shape[1], shape[0]);
  const Vector block_column = archive.Integers("indices", shape[0], cols / shape[2] - 1);
  Places places = {data.values, data.values};
  for (Index i = 0; i < data.values.size(); ++i) {
    const Index block = i / (shape[1] * shape[2]);
    const Index row = static_cast<Index>(block_row[block]) * shape[1] + i / shape[2] % shape[1];
    const Index column = static_cast<Index>(block_column[block]) * shape[2] + i % shape[2];
    places.row[i] = static_cast<double>(row);
    places.column[i] = static_cast<double>(column);
  }
  return places;
}

// In DIA, data(k, j) lies in column j and row j - offsets(k), which may be outside the matrix.
Places PlaceDiagonals(const Archive& archive, const NpyArray& data) {
  Require(data.shape.size() == 2, "{}: array 'data' must have a row per diagonal", archive.path());
  const Vector offsets = archive.Integers("offsets", data.shape[0], kMaxSize, -kMaxSize);
  Places places = {data.values, data.values};
  for (Index i = 0; i < data.values.size(); ++i) {
    places.column[i] = static_cast<double>(i % data.shape[1]);
    places.row[i] = places.column[i] - offsets[i / data.shape[1]];
  }
  return places;
}

Places Place(const Archive& archive, const std::string& format, const NpyArray& data, Index rows,
             Index cols) {
  const Index count = data.values.size();
  if (format == "bsr") return PlaceBlocks(archive, data, rows, cols);
  if (format == "dia") return PlaceDiagonals(archive, data);
  if (format == "csr") {
    return {ExpandOffsets(archive, rows, count), archive.Integers("indices", count, cols - 1)};
  }
  if (format == "csc") {
    return {archive.Integers("indices", count, rows - 1), ExpandOffsets(archive, cols, count)};
  }
  Require(format == "coo", "{}: sparse format {}; it must be csr, csc, coo, bsr or dia",
          archive.path(), Quoted(format));
  if (!archive.Has("coords")) {
    return {archive.Integers("row", count, rows - 1), archive.Integers("col", count, cols - 1)};
  }
  const Vector both = archive.Integers("coords", 2 * count, std::max(rows, cols) - 1);
  return {both.head(count), both.tail(count)};
}

SparseMatrix ReadSparse(const Archive& archive) {
  constexpr Index kMaxEmptyRows = Index{1} << 24;
  const std::string format = SparseFormat(archive);
  // A 1-D array becomes a column, as a dense one does.
  const bool is_vector = archive.Shaped("shape").values.size() == 1;
  const Vector shape = archive.Integers("shape", is_vector ? 1 : 2, kMaxSize, 1);
  const auto rows = static_cast<Index>(shape[0]);
  const Index cols = is_vector ? 1 : static_cast<Index>(shape[1]);
  const NpyArray data = archive.Shaped("data");
  const Index count = data.values.size();
  Require(rows <= kMaxEmptyRows + count, "{}: {} rows for {} entries; at most {} may be empty",
          archive.path(), rows, count, kMaxEmptyRows);

  const Places places =
      is_vector ? Places{archive.Integers(format == "coo" ? "coords" : "indices", count, rows - 1),
                         Vector::Zero(count)}
                : Place(archive, format, data, rows, cols);
  const bool is_padded = format == "bsr" || format == "dia";
  std::vector<SparseEntry> entries;
  entries.reserve(count);
  for (Index i = 0; i < count; ++i) {
    const auto row = static_cast<Index>(places.row[i]);
    const auto column = static_cast<Index>(places.column[i]);
    const double value = data.values[i];
    const bool is_inside = row >= 0 && row < rows && column < cols;
    if (is_padded && (!is_inside || value == 0)) continue;
    Require(is_inside, "{}, row {}, column {}: it lies outside the matrix", archive.path(), row + 1,
            column + 1);
    Require(std::isfinite(value), "{}, row {}, column {}: {}; it must be a finite number",
            archive.path(), row + 1, column + 1, value);
    entries.push_back({static_cast<std::int32_t>(row), static_cast<std::int32_t>(column), value});
  }
  SparseMatrix matrix = Compress(rows, cols, std::move(entries));
  // True and true make true.
  if (data.is_boolean) matrix.coeffs() = matrix.coeffs().min(1);
  return matrix;
}

}  // namespace

std::optional<Table> ParseNpz(TableSource& source, std::string_view bytes) {
  const std::string& path = source.path;
  if (!IsZip(bytes)) return std::nullopt;
  const Archive archive(path, bytes);
  if (archive.names().empty()) return std::nullopt;
  Table table;
  table.is_sparse = archive.Has("format") && archive.Has("shape") && archive.Has("data");
  if (table.is_sparse) {
    table.sparse = ReadSparse(archive);
    return table;
  }
  const std::vector<std::string>& names = archive.names();
  const std::string hint = Suggestion(source.columns, {names.begin(), names.end()});
  const bool is_named = archive.Has(source.columns);
  Require(is_named || names.size() == 1, "{}: {}{} holds the arrays {}; choose one with FILE:NAME",
          path, hint, hint.empty() ? "it" : "It", fmt::join(names, ", "));
  table.dense = archive.Array(is_named ? std::exchange(source.columns, "") : names.front());
  return table;
}

}  // namespace hcov
