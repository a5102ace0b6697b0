#include "core/model/fields.h"

#include <algorithm>
#include <utility>

#include "core/base/cached.h"
#include "core/kernel/ellipsoids.h"

namespace hcov {
namespace {

// Those that it has, its points first. A grid becomes its centres.
std::vector<Array*> TablesOf(Field& field) {
  if (field.grid() != nullptr) field.locations = Array(field.grid()->Centres());
  std::vector<Array*> tables = {&std::get<Array>(field.locations)};
  for (auto* table : {&field.lengths, &field.angles, &field.levels.times, &field.levels.classes}) {
    if (table->has_value()) tables.push_back(&**table);
  }
  if (field.zone) tables.push_back(&field.zone->labels);
  return tables;
}

Matrix ValuesOf(const std::optional<Array>& table) { return table ? table->ToMatrix() : Matrix(); }

}  // namespace

const Prior& SpaceOf(const Prior& term) { return term.factors() ? *term.factors()->space : term; }

Prior WithField(Prior term, Field field) {
  if (auto* factors = std::get_if<SpaceTime>(&term.source)) {
    Prior space = *factors->space;
    space.source = std::move(field);
    factors->space = Share(std::move(space));
  } else {
    term.source = std::move(field);
  }
  return term;
}

const Zone* ZoneOf(const Prior& term) {
  const Field* field = SpaceOf(term).field();
  return field != nullptr && field->zone ? &*field->zone : nullptr;
}

Vector IndicatorOf(const Zone& zone) {
  return (zone.labels.AsVector().array() == zone.label).cast<double>();
}

Points PointsOf(const Field& field) {
  Points places = field.grid() ? Points(*field.grid(), field.system)
                               : Points(std::get<Array>(field.locations).ToMatrix(), field.system);
  Marks marks;
  if (field.levels.times) marks.times = field.levels.times->AsVector();
  if (field.levels.classes) marks.classes = field.levels.classes->AsVector();
  if (field.varies()) {
    marks.ellipsoids =
        Ellipsoids(field.kernel, places, ValuesOf(field.lengths), ValuesOf(field.angles));
  }
  return {std::move(places), std::move(marks)};
}

Field SomeOf(Field field, IndexSpan rows) {
  for (Array* table : TablesOf(field)) {
    Matrix storage;
    *table = Array(table->AsMatrix(storage)(rows, Eigen::all));
  }
  return field;
}

Field Joined(Field first, const Field& second) {
  Field copy = second;
  const std::vector<Array*> others = TablesOf(copy);
  for (auto other = others.begin(); Array* table : TablesOf(first)) {
    *table = Stack(table->ToMatrix(), (*other++)->ToMatrix());
  }
  return first;
}

bool AreSame(const std::optional<Array>& a, const std::optional<Array>& b) {
  if (!a || !b) return !a && !b;
  if (a->rows != b->rows || a->columns != b->columns) return false;
  if (a->row_major != b->row_major) return a->ToMatrix() == b->ToMatrix();
  return a->raw.bytes.data() == b->raw.bytes.data() || a->raw.bytes == b->raw.bytes;
}

bool HaveSamePoints(const Field& a, const Field& b) {
  if (a.system != b.system || a.locations.index() != b.locations.index() ||
      !AreSame(a.lengths, b.lengths) || !AreSame(a.angles, b.angles)) {
    return false;
  }
  if (a.grid() == nullptr)
    return AreSame(std::get<Array>(a.locations), std::get<Array>(b.locations));
  return std::ranges::equal(a.grid()->axes(), b.grid()->axes(), [](const auto& x, const auto& y) {
    return x.lower == y.lower && x.upper == y.upper && x.cells == y.cells;
  });
}

}  // namespace hcov
