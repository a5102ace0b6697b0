#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>
#include <pugixml.hpp>
#include <utility>

#include "client/formats/geotiff.h"
#include "client/formats/number.h"
#include "client/formats/text.h"
#include "client/formats/tiff_library.h"
#include "core/base/error.h"

namespace hcov {
namespace {

constexpr Index kMostValues = Index{1} << 30;

struct Cursor {
  std::string_view bytes;
  toff_t at = 0;
};

TiffFile Open(Cursor& cursor) {
  const auto read = [](thandle_t handle, void* to, tmsize_t size) {
    auto& [bytes, at] = *static_cast<Cursor*>(handle);
    const std::size_t count = at < bytes.size() ? bytes.copy(static_cast<char*>(to), size, at) : 0;
    at += count;
    return static_cast<tmsize_t>(count);
  };
  const auto seek = [](thandle_t handle, toff_t offset, int from) {
    auto& [bytes, at] = *static_cast<Cursor*>(handle);
    return at = offset + (from == SEEK_CUR ? at : 0) + (from == SEEK_END ? bytes.size() : 0);
  };
  const auto size = [](thandle_t handle) -> toff_t {
    return static_cast<Cursor*>(handle)->bytes.size();
  };
  return {Tiff().ClientOpen(
              "input", "rm", &cursor, read, read, seek, [](thandle_t) { return 0; }, size, nullptr,
              nullptr),
          Tiff().Close};
}

template <typename Integer>
Index Number(TIFF* file, std::uint32_t tag) {
  Integer value = 0;
  Tiff().GetFieldDefaulted(file, tag, &value);
  return value;
}

// How a tag comes depends on whether this version of the library knows it.
template <typename Values>
Values List(TIFF* file, TiffTag tag, TIFFDataType type) {
  const TIFFField* field = Tiff().FindField(file, tag, TIFF_ANY);
  if (field == nullptr || Tiff().FieldDataType(field) != type) return {};
  typename Values::value_type* data = nullptr;
  std::uint32_t count = 0;
  if (Tiff().FieldPassCount(field) == 0) {
    if (type != TIFF_ASCII || Tiff().GetField(file, tag, &data) == 0) return {};
    while (data[count] != 0) ++count;
  } else if (Tiff().FieldReadCount(field) == TIFF_VARIABLE2) {
    Tiff().GetField(file, tag, &count, &data);
  } else if (std::uint16_t few = 0; Tiff().GetField(file, tag, &few, &data) != 0) {
    count = few;
  }
  return data != nullptr ? Values(data, data + count) : Values();
}

std::string Text(TIFF* file, TiffTag tag) {
  const auto text = List<std::string>(file, tag, TIFF_ASCII);
  return text.substr(0, text.find('\0'));
}

template <typename Stored>
double Load(const char* bytes) {
  Stored value = 0;
  std::memcpy(&value, bytes, sizeof value);
  return static_cast<double>(value);
}

auto LoaderOf(const std::string& path, Index format, Index bits) {
  const bool is_signed = format == SAMPLEFORMAT_INT;
  if (format == SAMPLEFORMAT_IEEEFP && bits >= 32 && bits <= 64)
    return bits == 32 ? Load<float> : Load<double>;
  if (is_signed || format == SAMPLEFORMAT_UINT) {
    if (bits == 8) return is_signed ? Load<std::int8_t> : Load<std::uint8_t>;
    if (bits == 16) return is_signed ? Load<std::int16_t> : Load<std::uint16_t>;
    if (bits == 32) return is_signed ? Load<std::int32_t> : Load<std::uint32_t>;
    if (bits == 64) return is_signed ? Load<std::int64_t> : Load<std::uint64_t>;
  }
  Fail(ErrorCode::kInvalidArgument,
       "{}: values of this kind, with {} bits, are not read; convert it with 'gdal_translate -ot "
       "Float32'",
       path, bits);
}

// A row per cell, in the order of the file, and a column per band.
Matrix ReadBands(const std::string& path, TIFF* file, Index width, Index height) {
  const Index bands = Number<std::uint16_t>(file, TIFFTAG_SAMPLESPERPIXEL);
  const Index bits = Number<std::uint16_t>(file, TIFFTAG_BITSPERSAMPLE);
  const auto load = LoaderOf(path, Number<std::uint16_t>(file, TIFFTAG_SAMPLEFORMAT), bits);
  const bool is_tiled = Tiff().IsTiled(file) != 0;
  const Index across = is_tiled ? Number<std::uint32_t>(file, TIFFTAG_TILEWIDTH) : width;
  const Index down = is_tiled ? Number<std::uint32_t>(file, TIFFTAG_TILELENGTH)
                              : std::min(height, Number<std::uint32_t>(file, TIFFTAG_ROWSPERSTRIP));
  Require(std::min({bands, across, down, width, height}) > 0 &&
              std::max(across, width) <= kMostValues / bands / std::max(down, height),
          "{}: it must have from 1 to {} values", path, kMostValues);
  const Index together =
      Number<std::uint16_t>(file, TIFFTAG_PLANARCONFIG) == PLANARCONFIG_CONTIG ? bands : 1;
  const auto read = is_tiled ? Tiff().ReadEncodedTile : Tiff().ReadEncodedStrip;
  std::vector<char> block(across * down * together * bits / 8);
  Matrix values(width * height, bands);
  std::uint32_t number = 0;
  for (Index band = 0; band < bands; band += together) {
    for (Index top = 0; top < height; top += down) {
      for (Index left = 0; left < width; left += across) {
        const Index rows = std::min(down, height - top);
        Require(read(file, number++, block.data(), std::ssize(block)) >=
                    rows * across * together * bits / 8,
                "{}: this TIFF is cut short or damaged, or has a compression that is not read; "
                "convert it with 'gdal_translate'",
                path);
        for (Index i = 0; i < rows * across * together; ++i) {
          const Index x = left + i / together % across;
          if (x < width)
            values((top + i / together / across) * width + x, band + i % together) =
                load(&block[i * bits / 8]);
        }
      }
    }
  }
  return values;
}

// Applies GDAL's mark for no data, and each band's scale and offset.
void Unpack(TIFF* file, Matrix& bands) {
  if (const std::optional<double> mark = ParseNumber(Trim(Text(file, kNoDataTag)))) {
    bands = bands.unaryExpr([&](double value) { return IsRasterMark(value, *mark) ? NAN : value; });
  }
  pugi::xml_document metadata;
  metadata.load_string(Text(file, kMetadataTag).c_str());
  for (const std::string_view role : {"scale", "offset"}) {
    for (const pugi::xml_node item : metadata.document_element()) {
      const Index band = item.attribute("sample").as_int(-1);
      if (item.attribute("role").value() != role || band < 0 || band >= bands.cols()) continue;
      const double value = ParseNumber(item.child_value()).value_or(NAN);
      bands.col(band) = role == "scale" ? Vector(bands.col(band) * value)
                                        : Vector(bands.col(band).array() + value);
    }
  }
}

Raster Locate(const std::string& path, TIFF* file, Index width, Index height) {
  using Doubles = std::vector<double>;
  const auto scale = List<Doubles>(file, kPixelScaleTag, TIFF_DOUBLE);
  const auto tie = List<Doubles>(file, kTiePointTag, TIFF_DOUBLE);
  auto map = List<Doubles>(file, kTransformationTag, TIFF_DOUBLE);
  if (scale.size() >= 2 && tie.size() == 6) {
    // As GDAL does, this takes a negative step in y for a slip of the writer's.
    const double down = std::abs(scale[1]);
    map = {scale[0], 0, 0, tie[3] - tie[0] * scale[0], 0, -down, 0, tie[4] + tie[1] * down};
  }
  Require(map.size() >= 8,
          "{}: this TIFF does not say where its cells lie; give it an origin and a cell size, as "
          "'gdalwarp' does",
          path);
  Require(map[1] == 0 && map[4] == 0 && std::isnormal(map[0]) && std::isnormal(map[5]),
          "{}: its cells are turned against the axes; align them with 'gdalwarp'", path);
  Raster raster;
  raster.projection = {List<std::vector<std::uint16_t>>(file, kKeysTag, TIFF_SHORT),
                       List<Doubles>(file, kKeyNumbersTag, TIFF_DOUBLE), Text(file, kKeyTextTag)};
  double shift = 0.5;
  // Each key has an id, a place, a count and a value. Results are written by their cells' corners.
  std::vector<std::uint16_t>& keys = raster.projection.keys;
  for (std::size_t at = 4; at + 3 < keys.size(); at += 4) {
    if (keys[at] == 1024) raster.in_degrees = keys[at + 3] == 2;
    if (keys[at] == 1025 && std::exchange(keys[at + 3], 1) == 2) shift = 0;
  }
  const auto axis = [&](const char* name, Index size, double origin, double step) {
    const Vector places = Vector::NullaryExpr(
        size, [&](Index i) { return origin + (static_cast<double>(i) + shift) * step; });
    return RasterAxis{.name = name, .size = size, .centres = places, .spacing = std::abs(step)};
  };
  raster.space = {axis("x", width, map[3], map[0]), axis("y", height, map[7], map[5])};
  return raster;
}

}  // namespace

bool IsTiff(std::string_view bytes) {
  using namespace std::string_view_literals;
  return std::ranges::count(std::array{"II*\0"sv, "MM\0*"sv, "II+\0"sv, "MM\0+"sv},
                            bytes.substr(0, 4)) > 0;
}

Table ParseGeoTiff(const TableSource& source, std::string_view bytes) {
  Cursor cursor = {bytes};
  const TiffFile file = Open(cursor);
  Require(file != nullptr, "{}: this TIFF is cut short or damaged", source.path);
  const Index width = Number<std::uint32_t>(file.get(), TIFFTAG_IMAGEWIDTH);
  const Index height = Number<std::uint32_t>(file.get(), TIFFTAG_IMAGELENGTH);
  Matrix bands = ReadBands(source.path, file.get(), width, height);
  Unpack(file.get(), bands);
  Table table = {.dense = bands(Eigen::all, SelectColumns(source, bands.cols(), {}))};
  Raster& raster = table.raster.emplace(Locate(source.path, file.get(), width, height));
  raster.other = {.name = "band", .size = table.cols(), .stride = 1};
  raster.space[0].stride = table.cols();
  raster.space[1].stride = table.cols() * width;
  return table;
}

}  // namespace hcov
