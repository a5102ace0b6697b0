#include "core/nonlinear/field_map.h"

#include <algorithm>
#include <cmath>

#include "core/base/parallel.h"
#include "core/model/parts.h"

namespace hcov {
namespace {

using enum Transform::Kind;

double Logistic(double z) { return 1 / (1 + std::exp(-z)); }

double ValueAt(const Transform& g, double z) {
  if (g.kind == kLog) return std::exp(z);
  if (g.kind == kSoftplus) return std::max(z, 0.0) + std::log1p(std::exp(-std::abs(z)));
  return std::min(g.lower + (g.upper - g.lower) * Logistic(z), g.upper);
}

double SlopeAt(const Transform& g, double z) {
  if (g.kind == kLog) return std::exp(z);
  if (g.kind == kSoftplus) return Logistic(z);
  return (g.upper - g.lower) * Logistic(z) * Logistic(-z);
}

double InverseAt(const Transform& g, double s) {
  if (g.kind == kLog) return std::log(s);
  if (g.kind == kSoftplus) return s + std::log(-std::expm1(-s));
  return std::log((s - g.lower) / (g.upper - s));
}

}  // namespace

FieldMap::FieldMap(const Prior& model, const std::vector<Transform>& transforms) {
  for (const Transform& g : transforms) {
    const Member part = FindPart("transform", model, g.part);
    if (g.kind == kNone) continue;
    RequireIn(
        "transform", g.kind != kInterval || (g.lower < g.upper && std::isfinite(g.upper - g.lower)),
        "from {} to {}; the bounds must be finite, and the lower one first", g.lower, g.upper);
    for (const Piece& other : pieces_) {
      RequireIn("transform",
                part.first >= other.first + other.size || other.first >= part.first + part.size(),
                "given twice for the same unknowns");
    }
    pieces_.push_back({g, part.first, part.size()});
  }
}

Matrix FieldMap::Field(Matrix z) const {
  for (const Piece& piece : pieces_) {
    ParallelFor(z.cols(), [&](Index j) {
      for (double& value : z.col(j).segment(piece.first, piece.size)) {
        value = ValueAt(piece.transform, value);
      }
    });
  }
  return z;
}

Vector FieldMap::Slopes(const Vector& z) const {
  Vector slopes = Vector::Ones(z.size());
  for (const auto& [g, first, size] : pieces_) {
    for (Index i = first; i < first + size; ++i) slopes[i] = SlopeAt(g, z[i]);
  }
  return slopes;
}

Vector FieldMap::Latent(Vector field) const {
  for (const auto& [g, first, size] : pieces_) {
    for (Index i = first; i < first + size; ++i) {
      const double z = InverseAt(g, field[i]);
      RequireIn("start", std::isfinite(z),
                "{} in row {}; it is the field itself, so under this transform it must be {}",
                field[i], i + 1, g.kind == kInterval ? "strictly between the bounds" : "positive");
      field[i] = z;
    }
  }
  return field;
}

double FieldMap::Reach(ConstVectorRef change) const {
  double reach = 0;
  for (const auto& [g, first, size] : pieces_) {
    if (g.kind == kSoftplus) continue;
    reach = std::max(reach, change.segment(first, size).cwiseAbs().maxCoeff());
  }
  return reach;
}

}  // namespace hcov
