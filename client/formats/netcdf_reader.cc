#include "client/formats/netcdf_reader.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cmath>
#include <cstdint>
#include <map>
#include <span>

#include "client/formats/netcdf_library.h"
#include "client/formats/netcdf_variable.h"
#include "client/formats/text.h"
#include "core/base/error.h"
#include "core/base/spelling.h"

namespace hcov {
namespace {

using Variables = std::vector<NetcdfVariable>;

enum class Role : std::uint8_t { kX, kY, kZ, kTime, kOther };

/// The library sees bytes and never a path, which it might take for a URL. Read from memory, a
/// classic file that is cut short also gives an error, where from disk it gives zeros.
class OpenFile {
 public:
  explicit OpenFile(std::string_view bytes)
      : status_(Netcdf().open_mem("input", NC_NOWRITE, bytes.size(),
                                  const_cast<char*>(bytes.data()), &id_)) {}
  ~OpenFile() {
    if (status_ == NC_NOERR) Netcdf().close(id_);
  }
  OpenFile(const OpenFile&) = delete;
  OpenFile& operator=(const OpenFile&) = delete;

  int id() const { return id_; }
  int status() const { return status_; }

 private:
  int id_ = -1;
  int status_;
};

bool IsInDegrees(const NetcdfVariable& coordinate, char direction) {
  std::string units = Lowercase(coordinate.Text("units"));
  std::erase(units, '_');
  return units.starts_with(std::string("degree") + direction) ||
         units.starts_with(std::string("degrees") + direction);
}

Role RoleOfName(const std::string& name) {
  static const std::map<std::string, Role> roles = {{"x", Role::kX},
                                                    {"lon", Role::kX},
                                                    {"longitude", Role::kX},
                                                    {"easting", Role::kX},
                                                    {"projection_x_coordinate", Role::kX},
                                                    {"grid_longitude", Role::kX},
                                                    {"y", Role::kY},
                                                    {"lat", Role::kY},
                                                    {"latitude", Role::kY},
                                                    {"northing", Role::kY},
                                                    {"projection_y_coordinate", Role::kY},
                                                    {"grid_latitude", Role::kY},
                                                    {"z", Role::kZ},
                                                    {"depth", Role::kZ},
                                                    {"height", Role::kZ},
                                                    {"altitude", Role::kZ},
                                                    {"elevation", Role::kZ},
                                                    {"lev", Role::kZ},
                                                    {"level", Role::kZ},
                                                    {"t", Role::kTime},
                                                    {"time", Role::kTime}};
  const auto found = roles.find(Lowercase(name));
  return found == roles.end() ? Role::kOther : found->second;
}

Role RoleOf(const NetcdfVariable& coordinate) {
  if (const Role role = RoleOfName(coordinate.Text("axis")); role != Role::kOther) return role;
  if (IsInDegrees(coordinate, 'e')) return Role::kX;
  if (IsInDegrees(coordinate, 'n')) return Role::kY;
  if (coordinate.is_time()) return Role::kTime;
  if (!coordinate.Text("positive").empty()) return Role::kZ;
  const Role role = RoleOfName(coordinate.Text("standard_name"));
  return role != Role::kOther ? role : RoleOfName(coordinate.name());
}

const NetcdfVariable* FindCoordinate(const Variables& all, const NetcdfDimension& dimension) {
  const auto found = std::ranges::find(all, dimension.name, &NetcdfVariable::name);
  const bool fits = found != all.end() && found->is_coordinate() && found->is_numeric() &&
                    found->dimensions()[0].size == dimension.size;
  return fits ? &*found : nullptr;
}

std::string ListNames(const Variables& all) {
  std::vector<std::string> names;
  for (const NetcdfVariable& variable : all) names.push_back(variable.name());
  return QuotedList(names);
}

const NetcdfVariable& FindVariable(const std::string& path, const Variables& all,
                                   std::string_view name) {
  std::vector<std::string_view> known;
  std::vector<const NetcdfVariable*> alike;
  for (const NetcdfVariable& variable : all) {
    if (variable.name() == name) return variable;
    if (Lowercase(variable.name()) == Lowercase(name)) alike.push_back(&variable);
    known.push_back(variable.name());
  }
  if (alike.size() == 1) return *alike[0];
  const std::string hint = Suggestion(name, known);
  Fail(ErrorCode::kInvalidArgument, "{}: no variable is named {}; {}{} variables are {}", path,
       Quoted(name), hint, hint.empty() ? "the" : "The", ListNames(all));
}

/// The one array that is neither a coordinate nor the bounds of one.
const NetcdfVariable& OnlyVariable(const std::string& path, const Variables& all) {
  std::vector<const NetcdfVariable*> data;
  for (const NetcdfVariable& variable : all) {
    const auto bounds = [&](const auto& other) { return other.Text("bounds") == variable.name(); };
    if (variable.is_numeric() && !variable.is_coordinate() && !variable.dimensions().empty() &&
        std::ranges::none_of(all, bounds)) {
      data.push_back(&variable);
    }
  }
  Require(data.size() == 1, "{}: choose a variable with FILE:NAME; the variables are {}", path,
          ListNames(all));
  return *data[0];
}

std::string DescribeShape(const NetcdfVariable& variable) {
  std::vector<std::string> names;
  for (const NetcdfDimension& dimension : variable.dimensions()) names.push_back(dimension.name);
  return fmt::format("{}({})", variable.name(), fmt::join(names, ", "));
}

/// Sorts the dimensions of `variable` by their roles. `count` variables of its shape interleave.
Raster Locate(const std::string& path, const Variables& all, const NetcdfVariable& variable,
              Index count) {
  Raster raster;
  std::map<Role, RasterAxis> axes;
  if (count > 1) axes[Role::kOther] = {.name = "variable", .size = count, .stride = 1};
  const std::vector<NetcdfDimension>& dimensions = variable.dimensions();
  Index stride = count;
  for (auto dimension = dimensions.rbegin(); dimension != dimensions.rend(); ++dimension) {
    RasterAxis axis = {.name = dimension->name, .size = dimension->size, .stride = stride};
    stride *= dimension->size;
    const NetcdfVariable* coordinate = FindCoordinate(all, *dimension);
    const Role role = coordinate != nullptr ? RoleOf(*coordinate) : RoleOfName(axis.name);
    if (role == Role::kOther && axis.size == 1) continue;
    if (coordinate != nullptr && role != Role::kOther &&
        (role != Role::kTime || coordinate->time_units())) {
      axis.centres = coordinate->Values();
      axis.calendar = coordinate->time_units().value_or(TimeUnits()).calendar;
      raster.in_degrees = raster.in_degrees || IsInDegrees(*coordinate, 'e');
    }
    if (axes.emplace(role, std::move(axis)).second) continue;
    Require(dimensions.size() <= 2,
            "{}: cannot tell the dimensions of {} apart; beside x, y, z and time there may be one "
            "other, or several variables. Give their coordinates an 'axis' attribute",
            path, DescribeShape(variable));
    return {};  // A plain matrix.
  }
  for (auto& [role, axis] : axes) {
    if (role < Role::kTime) {
      raster.space.push_back(std::move(axis));
    } else {
      (role == Role::kTime ? raster.time : raster.other) = std::move(axis);
    }
  }
  return raster;
}

/// The stored values as a matrix, whose rows run along the first dimension longer than 1.
Matrix Fold(const Vector& values, const NetcdfVariable& variable, Raster& raster) {
  std::vector<NetcdfDimension> dimensions = variable.dimensions();
  if (dimensions.size() > 2) std::erase_if(dimensions, [](const auto& d) { return d.size == 1; });
  const auto first = std::ranges::find_if(dimensions, [](const auto& d) { return d.size > 1; });
  Index rows = first == dimensions.end() ? 1 : first->size;
  if (dimensions.size() == 2 && raster.space.size() < 2) rows = dimensions[0].size;
  const Eigen::Map<const RowMatrix> stored(values.data(), rows, values.size() / rows);
  if (dimensions.size() != 2 || raster.time.name != dimensions[1].name) return stored;
  raster.time.stride = rows;
  const auto along = std::ranges::find(raster.space, dimensions[0].name, &RasterAxis::name);
  (along == raster.space.end() ? raster.other : *along).stride = 1;
  return stored.transpose();
}

Table ReadVariables(const TableSource& source, const OpenFile& file) {
  const std::string& path = source.path;
  CheckNetcdfRead(path, file.status());
  const Variables all = NetcdfVariable::All(path, file.id());
  Require(!all.empty(), "{}: it has no variables outside groups, which are not read", path);
  std::vector<const NetcdfVariable*> chosen;
  if (source.columns.empty()) {
    chosen.push_back(&OnlyVariable(path, all));
  } else {
    for (const std::string_view name : Split(source.columns, ',')) {
      chosen.push_back(&FindVariable(path, all, name));
    }
  }

  const NetcdfVariable& first = *chosen[0];
  const Vector values = first.Values();
  Table table;
  table.has_dates = first.is_time();
  table.calendar = first.time_units().value_or(TimeUnits()).calendar;
  table.raster = Locate(path, all, first, std::ssize(chosen));
  if (chosen.size() == 1) {
    table.dense = Fold(values, first, *table.raster);
    return table;
  }
  table.dense.resize(values.size(), std::ssize(chosen));
  for (Index column = 0; column < table.cols(); ++column) {
    const NetcdfVariable& variable = *chosen[column];
    Require(variable.dimensions() == first.dimensions(),
            "{}: {} and {} must have the same dimensions to be columns of one table", path,
            DescribeShape(first), DescribeShape(variable));
    table.dense.col(column) = column == 0 ? values : variable.Values();
  }
  return table;
}

}  // namespace

bool IsNetcdf(std::string_view bytes) {
  constexpr std::array<std::string_view, 4> kStarts = {"CDF\x01", "CDF\x02", "CDF\x05",
                                                       "\x89HDF\r\n\x1A\n"};
  return std::ranges::any_of(kStarts, [&](auto start) { return bytes.starts_with(start); });
}

Table ParseNetcdf(const TableSource& source, std::string_view bytes) {
  if (const OpenFile file(bytes); file.status() != EPERM) return ReadVariables(source, file);
  // The library reads a classic header in blocks, which can pass the end of a small file. With
  // padding it succeeds; values that then depend on the padding were cut off.
  constexpr std::size_t kPadding = 1 << 16;
  const auto read_padded = [&](char filler) {
    const std::string padded = std::string(bytes) + std::string(kPadding, filler);
    return ReadVariables(source, OpenFile(padded));
  };
  Table table = read_padded('\x55');
  const Matrix other = read_padded('\x2A').dense;
  const auto same = [](double a, double b) { return a == b || (std::isnan(a) && std::isnan(b)); };
  if (!std::ranges::equal(std::span(table.dense.data(), table.dense.size()),
                          std::span(other.data(), other.size()), same)) {
    CheckNetcdfRead(source.path, EPERM);
  }
  return table;
}

}  // namespace hcov
