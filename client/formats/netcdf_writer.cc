#include "client/formats/netcdf_writer.h"

#include <fmt/format.h>

#include <array>
#include <cmath>
#include <utility>

#include "client/formats/netcdf_library.h"

namespace hcov {
namespace {

using Attributes = std::vector<std::pair<std::string, std::string>>;

/// A new file. All is defined before any value is written, so small variables wait here.
class Dataset {
 public:
  explicit Dataset(const std::string& path) : file_(NetcdfFile::Create(path)) {
    int previous = 0;
    file_.Check(Netcdf().set_fill(file_.id(), NC_NOFILL, &previous));
    Describe(NC_GLOBAL, {{"Conventions", "CF-1.8"}, {"source", "hcov"}});
  }

  int AddDimension(const std::string& name, Index size) {
    int dimension = 0;
    file_.Check(Netcdf().def_dim(file_.id(), name.c_str(), size, &dimension));
    return dimension;
  }

  int AddVariable(const std::string& name, const std::vector<int>& dimensions,
                  const Attributes& attributes, Vector values = {}) {
    int variable = 0;
    file_.Check(Netcdf().def_var(file_.id(), name.c_str(), NC_DOUBLE,
                                 static_cast<int>(dimensions.size()), dimensions.data(),
                                 &variable));
    Describe(variable, attributes);
    if (values.size() > 0) waiting_.emplace_back(variable, std::move(values));
    return variable;
  }

  /// A dimension with its coordinate variable, unless `values` is empty.
  int AddAxis(const std::string& name, Index size, const Attributes& attributes, Vector values) {
    const int dimension = AddDimension(name, size);
    if (values.size() > 0) AddVariable(name, {dimension}, attributes, std::move(values));
    return dimension;
  }

  void SetFillValue(int variable, double fill) {
    file_.Check(Netcdf().put_att_double(file_.id(), variable, "_FillValue", NC_DOUBLE, 1, &fill));
  }

  void EndDefinitions() {
    file_.Check(Netcdf().enddef(file_.id()));
    for (const auto& [variable, values] : waiting_) {
      file_.Check(Netcdf().put_var_double(file_.id(), variable, values.data()));
    }
  }

  void Put(int variable, const std::vector<std::size_t>& start,
           const std::vector<std::size_t>& count, const Vector& values) {
    file_.Check(
        Netcdf().put_vara_double(file_.id(), variable, start.data(), count.data(), values.data()));
  }

  void Close() { file_.Close(); }

 private:
  void Describe(int variable, const Attributes& attributes) {
    for (const auto& [name, text] : attributes) {
      file_.Check(
          Netcdf().put_att_text(file_.id(), variable, name.c_str(), text.size(), text.data()));
    }
  }

  NetcdfFile file_;
  std::vector<std::pair<int, Vector>> waiting_;
};

/// The dimensions of a variable, slowest first, and the extent of one layer along each.
struct Shape {
  std::vector<int> dimensions;
  std::vector<std::size_t> layer;

  void Add(int dimension, Index extent) {
    dimensions.push_back(dimension);
    layer.push_back(extent);
  }
};

Attributes CoordinateAttributes(const std::string& name) {
  if (name == "lon") return {{"standard_name", "longitude"}, {"units", "degrees_east"}};
  if (name == "lat") return {{"standard_name", "latitude"}, {"units", "degrees_north"}};
  return {{"long_name", name + " coordinate"}};
}

// Readers turn a fraction of a day into nanoseconds that are a little off, so times are whole
// numbers of the longest unit that can hold them.
int AddTimes(Dataset& dataset, const TimeAxis& time) {
  if (!time.dated)
    return dataset.AddAxis(time.name, time.count, {{"long_name", time.name}}, time.values);
  Eigen::ArrayXd values = (time.values.array() * 86400e3).round();
  const auto are_multiples = [&](double unit) {
    return ((values / unit).round() * unit == values).all();
  };
  std::string units = "days since 1970-01-01 00:00:00";
  if (are_multiples(86400e3)) {
    values /= 86400e3;
  } else if (are_multiples(1e3)) {
    values /= 1e3;
    units.replace(0, 4, "seconds");
  } else {
    const double first_day = std::floor(time.values.minCoeff());
    values -= first_day * 86400e3;
    units = "milliseconds since " + FormatDate(first_day, time.calendar).substr(0, 10);
  }
  return dataset.AddAxis(time.name, time.count,
                         {{"standard_name", "time"},
                          {"units", units},
                          {"calendar", CalendarName(time.calendar)},
                          {"axis", "T"}},
                         values);
}

void AddGrid(Dataset& dataset, const Domain& domain, Shape& shape) {
  constexpr std::array kAxes = {"X", "Y", "Z"};
  const std::vector<std::string> names = domain.AxisNames();
  const int ends = dataset.AddDimension("bounds", 2);
  for (int i = domain.grid->dimension() - 1; i >= 0; --i) {
    const GridAxis& axis = domain.grid->axes()[i];
    Vector centres(axis.cells);
    Vector bounds(2 * axis.cells);
    for (Index cell = 0; cell < axis.cells; ++cell) {
      centres[cell] = axis.centre(cell);
      bounds[2 * cell] = axis.lower + static_cast<double>(cell) * axis.spacing();
      if (cell > 0) bounds[2 * cell - 1] = bounds[2 * cell];
    }
    bounds[bounds.size() - 1] = axis.upper;
    Attributes attributes = CoordinateAttributes(names[i]);
    attributes.emplace_back("axis", kAxes.at(i));
    attributes.emplace_back("bounds", names[i] + "_bounds");
    const int dimension = dataset.AddAxis(names[i], axis.cells, attributes, std::move(centres));
    dataset.AddVariable(names[i] + "_bounds", {dimension, ends}, {}, std::move(bounds));
    shape.Add(dimension, axis.cells);
  }
}

void AddPoints(Dataset& dataset, const Domain& domain, Shape& shape) {
  const int dimension = dataset.AddDimension("point", domain.size);
  Index column = 0;
  for (const std::string& name : domain.AxisNames()) {
    dataset.AddVariable(name, {dimension}, CoordinateAttributes(name),
                        domain.points->col(column++));
  }
  shape.Add(dimension, domain.size);
}

}  // namespace

void RequireNetcdf() { Netcdf(); }

void WriteNetcdf(const std::string& path, const ResultField& field, const Domain& domain) {
  Dataset dataset(path);
  Shape shape;
  const Index columns = field.values.cols();
  const bool has_columns = !field.column_noun.empty();
  if (has_columns) {
    shape.Add(
        dataset.AddAxis(field.column_noun, columns, {{"long_name", field.column_noun + " number"}},
                        Vector::LinSpaced(columns, 1, static_cast<double>(columns))),
        1);
  }
  const TimeAxis& times = domain.time;
  if (times.count > 0) {
    shape.Add(AddTimes(dataset, times), 1);
  }
  Attributes attributes = {{"long_name", field.title}};
  if (domain.grid != nullptr) {
    AddGrid(dataset, domain, shape);
  } else {
    AddPoints(dataset, domain, shape);
    if (domain.points != nullptr) {
      attributes.emplace_back("coordinates", fmt::format("{}", fmt::join(domain.AxisNames(), " ")));
    }
  }
  // Last, since only that variable may be of any size.
  const int variable = dataset.AddVariable(field.name, shape.dimensions, attributes);
  dataset.SetFillValue(variable, NC_FILL_DOUBLE);
  dataset.EndDefinitions();

  std::vector<std::size_t> start(shape.layer.size());
  for (Index column = 0; column < columns; ++column) {
    for (Index time = 0; time < domain.slices(); ++time) {
      if (has_columns) start[0] = column;
      if (times.count > 0) start[has_columns ? 1 : 0] = time;
      dataset.Put(variable, start, shape.layer, Layer(field, domain, column, time, NC_FILL_DOUBLE));
    }
  }
  dataset.Close();
}

void WriteNetcdf(const std::string& path, const std::string& name, ConstMatrixRef values,
                 const std::vector<std::string>& columns) {
  Dataset dataset(path);
  const int rows = dataset.AddDimension("row", values.rows());
  if (columns.empty() && values.cols() > 1) {
    const int variable =
        dataset.AddVariable(name, {rows, dataset.AddDimension("column", values.cols())}, {});
    dataset.EndDefinitions();
    const auto width = static_cast<std::size_t>(values.cols());
    for (Index row = 0; row < values.rows(); ++row) {
      dataset.Put(variable, {static_cast<std::size_t>(row), 0}, {1, width},
                  values.row(row).transpose());
    }
  } else {
    for (Index i = 0; i < values.cols(); ++i) {
      dataset.AddVariable(columns.empty() ? name : columns[i], {rows}, {}, values.col(i));
    }
    dataset.EndDefinitions();
  }
  dataset.Close();
}

}  // namespace hcov
