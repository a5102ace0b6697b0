#include "client/formats/field.h"

#include <fmt/core.h>

namespace hcov {

std::vector<std::string> Domain::AxisNames() const {
  Index axes = points != nullptr ? points->cols() : 0;
  if (grid != nullptr) axes = grid->dimension();
  if (axes > 3) return NumberedNames("x", axes);
  std::vector<std::string> names = {lonlat ? "lon" : "x", lonlat ? "lat" : "y", "z"};
  names.resize(axes);
  return names;
}

Vector Layer(const ResultField& field, const Domain& domain, Index column, Index time,
             double fill) {
  if (field.on_layer) field.on_layer();
  const auto values = field.values.col(column).segment(time * domain.size, domain.size);
  if (domain.cells == nullptr) return values;
  Vector all = Vector::Constant(domain.grid->size(), fill);
  all(*domain.cells) = values;
  return all;
}

void ForEachLayer(const std::string& stem, const ResultField& field, const Domain& domain,
                  double fill,
                  const std::function<void(const std::string&, const Vector&)>& write) {
  const Index columns = field.values.cols();
  for (Index column = 0; column < columns; ++column) {
    for (Index time = 0; time < domain.slices(); ++time) {
      write(stem + SeriesSuffix("_", column, columns > 1 ? columns : 0) +
                SeriesSuffix("_t", time, domain.time.count),
            Layer(field, domain, column, time, fill));
    }
  }
}

std::vector<std::string> NumberedNames(const std::string& name, Index count) {
  if (count == 1) return {name};
  std::vector<std::string> names;
  for (Index i = 1; i <= count; ++i) names.push_back(name + std::to_string(i));
  return names;
}

std::string SeriesSuffix(std::string_view mark, Index index, Index count) {
  if (count == 0) return "";
  return fmt::format("{}{:0{}}", mark, index + 1, std::to_string(count).size());
}

}  // namespace hcov
