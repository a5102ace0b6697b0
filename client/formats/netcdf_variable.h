#pragma once

#include <array>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "client/formats/date.h"
#include "hcov/detail/matrix.h"

namespace hcov {

struct NetcdfDimension {
  std::string name;
  Index size = 0;

  bool operator==(const NetcdfDimension&) const = default;
};

/// A variable of an open netCDF file or group. Failures are bad input.
class NetcdfVariable {
 public:
  static std::vector<NetcdfVariable> All(const std::string& path, int group);

  const std::string& name() const { return name_; }
  const std::vector<NetcdfDimension>& dimensions() const { return dimensions_; }
  bool is_numeric() const;
  bool is_coordinate() const { return dimensions_.size() == 1 && dimensions_[0].name == name_; }
  /// Whether its units are such as "days since 2000-01-01".
  bool is_time() const;
  /// Empty if it is no time, or one that has no length in days.
  std::optional<TimeUnits> time_units() const;

  /// Of an attribute; empty if there is none.
  std::string Text(const char* attribute) const;
  /// In stored order: unpacked, with NaN for what is missing, and times in days since 1970-01-01.
  Vector Values() const;

 private:
  struct Bounds;

  NetcdfVariable(std::string path, int group, int id);

  std::vector<double> Numbers(const char* attribute) const;
  std::vector<double> MissingMarks() const;
  /// The bounds of valid values: as stored, and then as unpacked.
  std::array<Bounds, 2> ValidRanges() const;
  bool EndsEarly() const;
  void ReadStored(Vector& values) const;

  std::string path_;
  int group_;
  int id_;
  int type_ = 0;
  std::string name_;
  std::vector<NetcdfDimension> dimensions_;
  std::vector<int> dimension_ids_;
};

/// Refuses the file unless a call of the library returned success.
void CheckNetcdfRead(const std::string& path, int status);

}  // namespace hcov
