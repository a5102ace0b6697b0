#include "client/formats/npy.h"

#include <algorithm>
#include <cstdint>
#include <cstring>

#include "client/formats/bytes.h"
#include "client/formats/file.h"
#include "client/formats/number.h"
#include "client/formats/text.h"
#include "core/base/error.h"

namespace hcov {
namespace {

constexpr std::string_view kMagic = "\x93NUMPY";

struct Header {
  std::string_view type;
  bool fortran_order = false;
  std::string_view shape_text;
  Indices shape;
  Index rows = 1;
  Index cols = 1;
  std::string_view data;
};

template <typename T>
Matrix Convert(const std::string& path, const Header& header) {
  const Index count = std::ssize(header.data) / static_cast<Index>(sizeof(T));
  Require(count % header.rows == 0 && count / header.rows == header.cols,
          "{}: the header says {} x {}, but the file holds {} values; it is cut short or damaged",
          path, header.rows, header.cols, count);
  const bool big_endian = header.type.starts_with('>');
  const Index row_step = header.fortran_order ? 1 : header.cols;
  const Index column_step = header.fortran_order ? header.rows : 1;
  Matrix values(header.rows, header.cols);
  constexpr Index kTileRows = 512;  // So that transposing stays in the cache.
  for (Index tile = 0; tile < header.rows; tile += kTileRows) {
    for (Index column = 0; column < header.cols; ++column) {
      for (Index row = tile; row < std::min(tile + kTileRows, header.rows); ++row) {
        const Index item = row * row_step + column * column_step;
        values(row, column) =
            static_cast<double>(LoadValue<T>(header.data.data() + item * sizeof(T), big_endian));
      }
    }
  }
  return values;
}

/// The text that follows `key` and its colon in the header's Python dictionary.
std::string_view ValueOf(const std::string& path, std::string_view dictionary,
                         std::string_view key) {
  const std::size_t colon = dictionary.find(':', dictionary.find(key));
  const std::string_view value =
      colon == std::string_view::npos ? "" : Trim(dictionary.substr(colon + 1));
  Require(!value.empty(), "{}: the .npy header has no '{}'; the file is damaged", path, key);
  return value;
}

void ParseShape(const std::string& path, std::string_view text, Header& header) {
  const std::string_view inside = text.substr(1, text.find(')') - 1);
  std::vector<std::string_view> sizes = Split(inside, ',');
  if (sizes.back().empty()) sizes.pop_back();
  header.shape_text = inside;
  for (std::string_view digits : sizes) {
    if (digits.ends_with('L')) digits.remove_suffix(1);  // Written by Python 2.
    header.shape.push_back(ParseInteger(digits).value_or(-1));
    Require(header.shape.back() >= 0, "{}: shape {}; sizes must be positive 64-bit integers", path,
            Quoted(inside));
  }
}

Header ParseHeader(const std::string& path, std::string_view bytes) {
  constexpr std::size_t kLengthAt = 8;
  Require(bytes.size() >= kLengthAt + 4, "{}: the .npy header is cut short", path);
  const int version = static_cast<unsigned char>(bytes[kMagic.size()]);
  Require(version >= 1 && version <= 3, "{}: .npy version {}; it must be 1 to 3", path, version);
  const std::size_t length_bytes = version == 1 ? 2 : 4;
  std::uint32_t length = 0;
  std::memcpy(&length, bytes.data() + kLengthAt, length_bytes);
  bytes.remove_prefix(kLengthAt + length_bytes);
  Require(length <= bytes.size(), "{}: the .npy header is cut short", path);

  const std::string_view dictionary = bytes.substr(0, length);
  Header header;
  header.data = bytes.substr(length);
  const std::string_view type = ValueOf(path, dictionary, "descr");
  Require(!type.starts_with('['), "{}: this is a record array; save a plain array of numbers",
          path);
  header.type = type.substr(1, type.find(type[0], 1) - 1);
  const std::string_view order = ValueOf(path, dictionary, "fortran_order");
  header.fortran_order = order.starts_with("True");
  Require(header.fortran_order || order.starts_with("False"),
          "{}: fortran_order is {}; it must be True or False", path, Quoted(order));
  ParseShape(path, ValueOf(path, dictionary, "shape"), header);
  return header;
}

std::string_view BytesIn(const double* values, Index count) {
  return {reinterpret_cast<const char*>(values), count * sizeof(double)};
}

Matrix ConvertAnyType(const std::string& path, const Header& header) {
  const std::string_view type = header.type.substr(header.type.find_first_of("<>|=") == 0 ? 1 : 0);
  if (type == "f8") return Convert<double>(path, header);
  if (type == "f4") return Convert<float>(path, header);
  if (type == "f2") return Convert<Eigen::half>(path, header);
  if (type == "f16") return Convert<long double>(path, header);
  if (type == "i8") return Convert<std::int64_t>(path, header);
  if (type == "i4") return Convert<std::int32_t>(path, header);
  if (type == "i2") return Convert<std::int16_t>(path, header);
  if (type == "i1") return Convert<std::int8_t>(path, header);
  if (type == "u8") return Convert<std::uint64_t>(path, header);
  if (type == "u4") return Convert<std::uint32_t>(path, header);
  if (type == "u2") return Convert<std::uint16_t>(path, header);
  if (type == "u1" || type == "b1") return Convert<std::uint8_t>(path, header);
  Fail(ErrorCode::kInvalidArgument, "{}: type {}; it must be a real floating-point or integer type",
       path, Quoted(header.type));
}

}  // namespace

bool IsNpy(std::string_view bytes) { return bytes.starts_with(kMagic); }

Matrix ParseNpy(const std::string& path, std::string_view bytes) {
  Header header = ParseHeader(path, bytes);
  Require(header.shape.size() <= 2, "{}: shape {}; an array must have one or two dimensions", path,
          Quoted(header.shape_text));
  Require(std::ranges::count(header.shape, 0) == 0,
          "{}: shape {}; sizes must be positive 64-bit integers", path, Quoted(header.shape_text));
  if (!header.shape.empty()) header.rows = header.shape[0];
  if (header.shape.size() == 2) header.cols = header.shape[1];
  return ConvertAnyType(path, header);
}

NpyArray ParseNpyArray(const std::string& path, std::string_view bytes) {
  Header header = ParseHeader(path, bytes);
  const Indices& shape = header.shape;
  if (std::ranges::count(shape, 0) > 0) return {shape, {}};
  for (const Index size : shape) {
    Require(size <= std::ssize(bytes) / header.rows,
            "{}: shape {} does not fit in the file; it is cut short or damaged", path,
            Quoted(header.shape_text));
    header.rows *= size;
  }
  const Vector stored = ConvertAnyType(path, header);
  NpyArray array = {shape, stored, header.type.ends_with("b1")};
  if (!header.fortran_order) return array;
  for (Index item = 0; item < stored.size(); ++item) {
    Index place = 0;
    Index rest = item;
    for (const Index size : shape) {
      place = place * size + rest % size;
      rest /= size;
    }
    array.values[place] = stored[item];
  }
  return array;
}

std::string NpyHeader(Index rows, std::optional<Index> columns) {
  const std::string shape =
      columns ? fmt::format("{}, {}", rows, *columns) : fmt::format("{},", rows);
  // 10 bytes of preamble and 118 of dictionary align the data to 64 bytes.
  constexpr char kDictionaryBytes = 118;
  const std::string dictionary =
      fmt::format("{{'descr': '<f8', 'fortran_order': False, 'shape': ({}), }}", shape);
  return std::string(kMagic) + std::string{1, 0, kDictionaryBytes, 0} +
         fmt::format("{:<{}}\n", dictionary, kDictionaryBytes - 1);
}

void WriteNpy(const std::string& path, ConstMatrixRef values) {
  OutputFile file(path);
  file.Write(
      NpyHeader(values.rows(), values.cols() == 1 ? std::nullopt : std::optional(values.cols())));
  if (values.cols() == 1) {
    file.Write(BytesIn(values.data(), values.rows()));
  } else {
    constexpr Index kTileRows = 1024;
    RowMatrix tile;
    for (Index row = 0; row < values.rows(); row += kTileRows) {
      tile = values.middleRows(row, std::min(kTileRows, values.rows() - row));
      file.Write(BytesIn(tile.data(), tile.size()));
    }
  }
  file.Close();
}

}  // namespace hcov
