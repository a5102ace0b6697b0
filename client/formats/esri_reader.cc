#include "client/formats/esri_reader.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>
#include <map>

#include "client/formats/number.h"
#include "client/formats/text.h"
#include "client/formats/words.h"
#include "core/base/error.h"

namespace hcov {
namespace {

bool IsKey(const std::string& word) {
  constexpr std::array<std::string_view, 10> kKeys = {
      "ncols",     "nrows",    "xllcorner", "yllcorner", "xllcenter",
      "yllcenter", "cellsize", "dx",        "dy",        "nodata_value"};
  return std::ranges::count(kKeys, word) > 0;
}

using Header = std::map<std::string, double>;

Header ReadHeader(WordReader& reader) {
  Header header;
  while (true) {
    std::string key = Lowercase(reader.Peek());
    if (key.ends_with("centre")) std::swap(key[key.size() - 2], key.back());
    if (!IsKey(key)) return header;
    reader.Word();
    if (!header.emplace(key, reader.Number()).second) reader.Refuse(key + " appears twice");
  }
}

/// The value of whichever key the header has.
double OneOf(const WordReader& reader, const Header& header, const std::string& first,
             const std::string& second) {
  const std::string names = first == second ? first : first + " or " + second;
  const bool has_first = header.contains(first);
  if (first == second ? !has_first : has_first == header.contains(second)) {
    reader.Refuse(fmt::format("the header must give {}, once", names));
  }
  const double value = header.at(has_first ? first : second);
  if (!std::isfinite(value)) reader.Refuse(names + " must be a finite number");
  return value;
}

RasterAxis ReadAxis(const WordReader& reader, const Header& header, const std::string& name,
                    const std::string& count_key) {
  const double count = OneOf(reader, header, count_key, count_key);
  if (count < 1 || count > static_cast<double>(Grid::kMaxCells) || count != std::floor(count)) {
    reader.Refuse(fmt::format("{} is {}; it must be a positive whole number", count_key, count));
  }
  RasterAxis axis = {.name = name, .size = reader.Bounded(static_cast<Index>(count))};
  axis.spacing = OneOf(reader, header, "cellsize", "d" + name);
  if (axis.spacing <= 0) reader.Refuse("the cell size must be positive");
  const double origin = OneOf(reader, header, name + "llcorner", name + "llcenter");
  const double shift = header.contains(name + "llcorner") ? 0.5 : 0;
  axis.centres.resize(axis.size);
  for (Index i = 0; i < axis.size; ++i) {
    axis.centres[i] = origin + (static_cast<double>(i) + shift) * axis.spacing;
  }
  return axis;
}

}  // namespace

bool IsEsriGrid(std::string_view text) {
  const std::string path;
  WordReader reader(path, text);
  return IsKey(Lowercase(reader.Word())) && ParseCell(reader.Word()).is_number() &&
         IsKey(Lowercase(reader.Word()));
}

Table ParseEsriGrid(const std::string& path, std::string_view text) {
  WordReader reader(path, text);
  const Header header = ReadHeader(reader);
  RasterAxis x = ReadAxis(reader, header, "x", "ncols");
  RasterAxis y = ReadAxis(reader, header, "y", "nrows");
  x.stride = 1;
  y.stride = x.size;
  y.centres.reverseInPlace();
  reader.Bounded(x.size * y.size);

  // The format's default.
  const double mark = header.contains("nodata_value") ? header.at("nodata_value") : -9999;
  Table table;
  table.dense.resize(y.size, x.size);
  for (double& value : table.dense.reshaped<Eigen::RowMajor>()) {
    value = reader.Number();
    if (IsRasterMark(value, mark)) {
      value = std::numeric_limits<double>::quiet_NaN();
    }
  }
  // Some programs end with remarks, such as PROJECTION and NOTES.
  if (ParseCell(reader.Word()).is_number()) {
    reader.Refuse(fmt::format("more values than the {} rows of {} in the header", y.size, x.size));
  }
  table.raster = Raster{.space = {std::move(x), std::move(y)}};
  return table;
}

}  // namespace hcov
