#include "client/formats/netcdf_variable.h"

#include <algorithm>
#include <array>
#include <cerrno>
#include <cmath>
#include <limits>

#include "client/formats/netcdf_library.h"
#include "client/formats/number.h"
#include "client/formats/text.h"
#include "core/base/error.h"

namespace hcov {
namespace {

using Name = std::array<char, NC_MAX_NAME + 1>;

/// What the library puts where nothing was written. For bytes, any value is data.
std::optional<double> DefaultFill(int type) {
  switch (type) {
    case NC_SHORT:
      return NC_FILL_SHORT;
    case NC_USHORT:
      return NC_FILL_USHORT;
    case NC_INT:
      return NC_FILL_INT;
    case NC_UINT:
      return NC_FILL_UINT;
    // Rounded to a double, this is also the "not a time" of xarray.
    case NC_INT64:
      return static_cast<double>(NC_FILL_INT64);
    case NC_UINT64:
      return static_cast<double>(NC_FILL_UINT64);
    case NC_FLOAT:
      return NC_FILL_FLOAT;
    case NC_DOUBLE:
      return NC_FILL_DOUBLE;
    default:
      return std::nullopt;
  }
}

/// 2 to the number of bits, for the signed types in which classic files hold unsigned ones.
double UnsignedRange(int type) {
  return type == NC_BYTE ? 0x1p8 : type == NC_SHORT ? 0x1p16 : type == NC_INT ? 0x1p32 : 0;
}

}  // namespace

void CheckNetcdfRead(const std::string& path, int status) {
  if (status == NC_NOERR) return;
  // The library's answer to a read beyond the end of a file in memory.
  Require(status != EPERM, "{}: this netCDF file is cut short", path);
  Fail(ErrorCode::kInvalidArgument, "{}: this netCDF file cannot be read, and may be damaged: {}",
       path, Netcdf().strerror(status));
}

std::vector<NetcdfVariable> NetcdfVariable::All(const std::string& path, int group) {
  int count = 0;
  CheckNetcdfRead(path, Netcdf().inq_nvars(group, &count));
  std::vector<NetcdfVariable> all;
  for (int id = 0; id < count; ++id) all.push_back({path, group, id});
  return all;
}

NetcdfVariable::NetcdfVariable(std::string path, int group, int id)
    : path_(std::move(path)), group_(group), id_(id) {
  Name name = {};
  int rank = 0;
  CheckNetcdfRead(path_, Netcdf().inq_var(group, id, name.data(), &type_, &rank, nullptr, nullptr));
  name_ = name.data();
  std::vector<int>& ids = dimension_ids_;
  ids.resize(rank);
  CheckNetcdfRead(path_,
                  Netcdf().inq_var(group, id, nullptr, nullptr, nullptr, ids.data(), nullptr));
  for (const int dimension : ids) {
    std::size_t size = 0;
    CheckNetcdfRead(path_, Netcdf().inq_dim(group, dimension, name.data(), &size));
    dimensions_.push_back({name.data(), static_cast<Index>(size)});
  }
}

bool NetcdfVariable::is_numeric() const { return type_ != NC_CHAR && type_ <= NC_UINT64; }

bool NetcdfVariable::is_time() const {
  return Lowercase(Text("units")).find(" since ") != std::string::npos;
}

std::optional<TimeUnits> NetcdfVariable::time_units() const {
  return ParseTimeUnits(Text("units"), Text("calendar"));
}

std::string NetcdfVariable::Text(const char* attribute) const {
  nc_type type = NC_NAT;
  std::size_t size = 0;
  if (Netcdf().inq_att(group_, id_, attribute, &type, &size) != NC_NOERR) return "";
  std::string text;
  if (type == NC_CHAR) {
    text.resize(size);
    CheckNetcdfRead(path_, Netcdf().get_att_text(group_, id_, attribute, text.data()));
  } else if (type == NC_STRING && size == 1) {
    char* value = nullptr;
    CheckNetcdfRead(path_, Netcdf().get_att_string(group_, id_, attribute, &value));
    if (value != nullptr) text = value;
    Netcdf().free_string(1, &value);
  }
  return std::string(Trim(text.c_str()));
}

std::vector<double> NetcdfVariable::Numbers(const char* attribute) const {
  nc_type type = NC_NAT;
  std::size_t size = 0;
  if (Netcdf().inq_att(group_, id_, attribute, &type, &size) != NC_NOERR) return {};
  if (type == NC_CHAR || type == NC_STRING) {
    const std::optional<double> value = ParseNumber(Text(attribute));
    Require(value.has_value(), "{}: the {} of {} is {}; it must be a number", path_, attribute,
            Quoted(name_), Quoted(Text(attribute)));
    return {*value};
  }
  std::vector<double> values(size);
  CheckNetcdfRead(path_, Netcdf().get_att_double(group_, id_, attribute, values.data()));
  return values;
}

std::vector<double> NetcdfVariable::MissingMarks() const {
  std::vector<double> marks = Numbers("_FillValue");
  if (const auto fill = DefaultFill(type_); fill && marks.empty()) marks.push_back(*fill);
  for (const double mark : Numbers("missing_value")) {
    marks.push_back(type_ == NC_FLOAT ? ToSingle(mark) : mark);
  }
  return marks;
}

struct NetcdfVariable::Bounds {
  double lower = -HUGE_VAL;
  double upper = HUGE_VAL;

  bool Exclude(double value) const { return value < lower || value > upper; }
};

// CF wants bounds in the stored type. Packed integers with real bounds mean the unpacked values.
std::array<NetcdfVariable::Bounds, 2> NetcdfVariable::ValidRanges() const {
  std::array<Bounds, 2> ranges;
  // No coordinate may be missing, and longitudes often keep the range of another convention.
  if (is_coordinate()) return ranges;
  const auto is_real = [](int type) { return type == NC_FLOAT || type == NC_DOUBLE; };
  for (const std::string name : {"valid_range", "valid_min", "valid_max"}) {
    nc_type type = NC_NAT;
    if (Netcdf().inq_att(group_, id_, name.c_str(), &type, nullptr) != NC_NOERR) continue;
    // Text is no bound to the netCDF library either.
    if (type == NC_CHAR || type == NC_STRING) continue;
    std::vector<double> ends = Numbers(name.c_str());
    if (ends.size() != (name == "valid_range" ? 2 : 1)) continue;
    const bool is_unpacked = is_real(type) && !is_real(type_);
    for (double& end : ends) {
      if (type_ == NC_FLOAT) end = ToSingle(end);
      if (end < 0 && !is_unpacked && Lowercase(Text("_Unsigned")) == "true")
        end += UnsignedRange(type_);
    }
    // Unpacking rounds, and so may pass a bound that was exact.
    const double slack =
        is_unpacked ? 1e-6 * std::max(std::abs(ends.front()), std::abs(ends.back())) : 0;
    if (name != "valid_max") ranges.at(is_unpacked ? 1 : 0).lower = ends.front() - slack;
    if (name != "valid_min") ranges.at(is_unpacked ? 1 : 0).upper = ends.back() + slack;
  }
  return ranges;
}

// Whether it may have been written to less than the length of an unlimited dimension but its first.
bool NetcdfVariable::EndsEarly() const {
  int count = 0;
  CheckNetcdfRead(path_, Netcdf().inq_unlimdims(group_, &count, nullptr));
  std::vector<int> unlimited(count);
  CheckNetcdfRead(path_, Netcdf().inq_unlimdims(group_, &count, unlimited.data()));
  const std::vector<double> marks = MissingMarks();
  const auto is_fill = [&](double value) {
    return std::isnan(value) || std::ranges::count(marks, value) > 0;
  };
  for (std::size_t d = 1; d < dimensions_.size(); ++d) {
    if (std::ranges::count(unlimited, dimension_ids_[d]) == 0) continue;
    std::vector<std::size_t> start(dimensions_.size());
    std::vector<std::size_t> sizes;
    std::size_t total = 1;
    for (std::size_t i = 0; i < dimensions_.size(); ++i)
      total *= sizes.emplace_back(i == d ? 1 : dimensions_[i].size);
    start[d] = dimensions_[d].size - 1;
    std::vector<double> last(total);
    CheckNetcdfRead(path_,
                    Netcdf().get_vara_double(group_, id_, start.data(), sizes.data(), last.data()));
    if (std::ranges::all_of(last, is_fill)) return true;
  }
  return false;
}

// The library moves the values of a variable that ends early, unless they are read line by line.
void NetcdfVariable::ReadStored(Vector& values) const {
  if (!EndsEarly())
    return CheckNetcdfRead(path_, Netcdf().get_var_double(group_, id_, values.data()));
  std::vector<std::size_t> start(dimensions_.size());
  std::vector<std::size_t> sizes(dimensions_.size(), 1);
  sizes.back() = dimensions_.back().size;
  for (Index first = 0; first < values.size(); first += dimensions_.back().size) {
    for (Index rest = first, d = std::ssize(start) - 1; d >= 0; rest /= dimensions_[d--].size)
      start[d] = rest % dimensions_[d].size;
    CheckNetcdfRead(
        path_, Netcdf().get_vara_double(group_, id_, start.data(), sizes.data(), &values[first]));
  }
}

Vector NetcdfVariable::Values() const {
  constexpr Index kMaxValues = Index{1} << 31;
  Require(is_numeric(), "{}: {} does not hold numbers", path_, Quoted(name_));
  Index count = 1;
  for (const NetcdfDimension& dimension : dimensions_) {
    Require(dimension.size > 0 && dimension.size <= kMaxValues / count,
            "{}: {} must have from 1 to {} values", path_, Quoted(name_), kMaxValues);
    count *= dimension.size;
  }
  const std::optional<TimeUnits> units = time_units();
  Require(units || !is_time(),
          "{}: {} is in {}, calendar {}; times must be in a unit of fixed length, such as days, "
          "since a date of a CF calendar",
          path_, Quoted(name_), Quoted(Text("units")), Quoted(Text("calendar")));
  Vector values(count);
  ReadStored(values);

  const auto [packed, unpacked] = ValidRanges();
  const std::vector<double> marks = MissingMarks();
  const std::vector<double> scale = Numbers("scale_factor");
  const std::vector<double> offset = Numbers("add_offset");
  const double range = Lowercase(Text("_Unsigned")) == "true" ? UnsignedRange(type_) : 0;
  for (double& value : values) {
    const double stored = value;
    if (value < 0) value += range;
    const auto is_mark = [&](double mark) { return mark == stored || mark == value; };
    if (std::ranges::any_of(marks, is_mark) || packed.Exclude(value))
      value = std::numeric_limits<double>::quiet_NaN();
    if (!scale.empty()) value *= scale[0];
    if (!offset.empty()) value += offset[0];
    if (unpacked.Exclude(value)) value = std::numeric_limits<double>::quiet_NaN();
    if (units) value = units->ToDays(value);
  }
  return values;
}

}  // namespace hcov
