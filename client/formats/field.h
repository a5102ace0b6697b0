#pragma once

#include <functional>
#include <string>
#include <vector>

#include "client/formats/date.h"
#include "client/formats/mesh.h"
#include "client/formats/raster.h"
#include "hcov/detail/grid.h"

namespace hcov {

struct TimeAxis {
  std::string name = "time";
  Index count = 0;     ///< 0 for a field in space alone.
  Vector values = {};  ///< Empty if they are not known.
  bool dated = false;  ///< The values are days since 1970-01-01.
  Calendar calendar = Calendar::kGregorian;
};

/// Where and when the values of a field lie. It only points to what it describes.
struct Domain {
  Index size = 0;  ///< The number of points.
  const Grid* grid = nullptr;
  const Indices* cells = nullptr;  ///< If only these cells of the grid have values.
  const Matrix* points = nullptr;  ///< Without a grid; null too if the places are not known.
  const Mesh* mesh = nullptr;      ///< Its nodes are the points.
  bool lonlat = false;
  TimeAxis time = {};
  GeoKeys projection = {};

  /// 1 for a field in space alone.
  Index slices() const { return std::max<Index>(time.count, 1); }
  /// None if the places are not known.
  std::vector<std::string> AxisNames() const;
};

/// A row per time and point: row = time * points + point.
struct ResultField {
  std::string name;
  std::string title;
  ConstMatrixRef values;
  /// What a column is, such as "draw". Empty if there can be only one.
  std::string column_noun = {};
  /// If set, it is called as each time is read.
  std::function<void()> on_layer = nullptr;
};

/// One column at one time. On a grid it has a value for every cell: `fill` for those left out.
Vector Layer(const ResultField& field, const Domain& domain, Index column, Index time, double fill);

/// For formats with a file for each column and time: calls `write` with its stem and its Layer.
void ForEachLayer(const std::string& stem, const ResultField& field, const Domain& domain,
                  double fill, const std::function<void(const std::string&, const Vector&)>& write);

/// "y", or "y1", "y2" and so on.
std::vector<std::string> NumberedNames(const std::string& name, Index count);

/// For the names of a series of files: `mark`, then `index` + 1 with as many digits as `count` has.
/// Empty if `count` is 0.
std::string SeriesSuffix(std::string_view mark, Index index, Index count);

}  // namespace hcov
