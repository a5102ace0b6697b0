#include "core/model/pieces.h"

#include <fmt/format.h>

#include <utility>

#include "core/kernel/levels.h"
#include "core/model/fields.h"
#include "core/operator/fft.h"
#include "core/plan/routes.h"

namespace hcov {
namespace {

using Pieces = std::vector<Piece>;

Piece OfZone(Field field, Method method) {
  const Vector inside = IndicatorOf(std::exchange(field.zone, std::nullopt).value());
  Indices rows;
  Indices picks(inside.size(), -1);
  for (Index i = 0; i < inside.size(); ++i) {
    if (inside[i] == 0) continue;
    picks[i] = std::ssize(rows);
    rows.push_back(i);
  }
  if (rows.empty()) return {{Array(Matrix::Ones(1, 1))}, std::move(picks)};
  field = SomeOf(std::move(field), rows);
  // A thin zone may fill too little of its grid.
  if (method == Method::kFft && !field.varies() && !SuitsFft(PointsOf(field)))
    method = Method::kAuto;
  return {{.source = std::move(field), .method = method}, std::move(picks)};
}

Pieces OfLevels(Field field, const Points& points, Method method) {
  Pieces pieces;
  field.levels = {};
  for (const Separable& term : Separate(field.kernel)) {
    Placement placement(points, term);
    if (placement.firsts.empty()) continue;
    if (!SuitsFactors(placement.cells(), points.size())) return {};
    Field in_space = SomeOf(field, placement.firsts);
    in_space.kernel = term.space;
    Prior piece = {.source = std::move(in_space), .method = method};
    const Vector& levels = placement.levels;
    if (levels.size() == 1) {
      piece.multiple = term.Between(levels, levels)(0, 0);
    } else {
      const Prior time = term.time ? Prior{Field{Array(levels), *term.time}}
                                   : Prior{Array(term.Between(levels, levels))};
      piece.source = SpaceTime::Of(time, piece);
    }
    pieces.push_back({std::move(piece), std::move(placement.cell)});
  }
  return pieces;
}

}  // namespace

Cached<Pieces> PiecesOf(const PriorSource& prior, Method method) {
  const Prior& model = prior.model();
  const Field& given = *model.field();
  if (!given.zone && (!given.has_levels() || method == Method::kDense)) return {Share(Pieces())};
  // A plan for the whole says nothing of the format that suits each factor.
  if (!given.zone) method = model.method;
  const Key key = MakeKey("pieces", prior.source_key(), MethodName(method), model.leaf_size);
  return prior.resources().Derive<Pieces>(key, [&] {
    // This also refuses a bad value by its row among all points.
    const Cached<Points> points = prior.GetPoints();
    const Lease room = prior.resources().Reserve(fmt::format("model: {} unknowns", model.size()),
                                                 2 * prior.PointsBytes());
    Field field = given;
    field.kernel = field.kernel.Normalized();
    Pieces pieces = field.zone ? Pieces{OfZone(std::move(field), method)}
                               : OfLevels(std::move(field), *points.value, method);
    std::size_t bytes = 0;
    for (Piece& piece : pieces) {
      piece.prior.leaf_size = model.leaf_size;
      bytes +=
          BytesOf(piece.picks) + points->bytes() / points->size() * SpaceOf(piece.prior).size();
    }
    return Cached<Pieces>{Share(std::move(pieces)), bytes};
  });
}

}  // namespace hcov
