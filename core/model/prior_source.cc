#include "core/model/prior_source.h"

#include <fmt/format.h>

#include "core/base/validate.h"
#include "core/kernel/evaluator.h"
#include "core/model/arrays.h"
#include "core/model/checks.h"
#include "core/model/fields.h"
#include "core/model/keys.h"
#include "core/model/parts.h"
#include "core/operator/build.h"
#include "core/operator/sparse_matrix.h"

namespace hcov {
namespace {

void CheckSourceValues(Resources& resources, const Prior& prior) {
  if (const Field* field = prior.field()) {
    const KernelEvaluator suits(field->kernel, *PriorSource(resources, prior).GetPoints().value);
    return;
  }
  if (const auto* sparse = std::get_if<SparseArray>(&prior.source)) {
    SparseCovariance(*ToSparse(resources, "covariance", *sparse));
    return;
  }
  const auto& matrix = std::get<Array>(prior.source);
  const Lease room = resources.Reserve(Describe("covariance", matrix), matrix.bytes());
  RequireSymmetric("covariance", matrix.ToMatrix());
}

}  // namespace

// NOLINTNEXTLINE(misc-no-recursion): as deep as parts nest.
PriorSource::PriorSource(Resources& resources, Prior model)
    : resources_(&resources.ForPriors()), model_(std::move(model)) {
  // Method, tolerance and leaf size choose among the operators for one Q, and are in their keys.
  const auto& [source, scale, method, tolerance, leaf_size, multiple] = model_;
  double variance = multiple;
  if (const auto* factors = std::get_if<SpaceTime>(&source)) {
    const auto& [of_time, of_space, times, variables, pairs] = *factors;
    if (times) RequireFinite("times", times->AsVector());
    const PriorSource time(resources, *of_time);
    const PriorSource space(resources, *of_space);
    description_ = fmt::format("{} at {} times, by {}", space.description_, of_time->size(),
                               time.description_);
    // With an explicit D the times still count, through the drift.
    source_key_ =
        MakeKey("kronecker", time.matrix_key_, space.matrix_key_, KeyOf(resources, times));
    if (pairs) source_key_ = MakeKey("paired", source_key_, KeyOf(resources, pairs));
    if (!variables.empty()) {
      description_ = fmt::format("{} for {} variables", space.description_, variables.size());
    }
    for (const std::string& name : variables) source_key_ = MakeKey("variable", source_key_, name);
  } else if (const auto* field = std::get_if<Field>(&source)) {
    const auto& [locations, kernel, system, expression, lengths, angles, zone, levels] = *field;
    points_key_ = MakeKey(
        "points", static_cast<int>(system),
        field->grid() ? KeyOf(*field->grid()) : KeyOf(resources, std::get<Array>(locations)));
    description_ = kernel.Normalized().ToString();
    if (field->varies() || field->has_levels()) {
      // The kernel supplies what the tables leave out, and the deviations are in the scale.
      const auto& [times, classes, variables, deviations] = levels;
      points_key_ = MakeKey("marks", points_key_, KeyOf(resources, lengths),
                            KeyOf(resources, angles), KeyOf(resources, times),
                            KeyOf(resources, classes), field->varies() ? description_ : "");
      for (const std::string& name : variables)
        points_key_ = MakeKey("variable", points_key_, name);
    }
    source_key_ = MakeKey("kernel", points_key_, description_);
    if (zone)
      source_key_ = MakeKey("zone", source_key_, KeyOf(resources, zone->labels), zone->label);
    if (field->varies()) description_ += ", varying with place";
    if (levels.classes)
      description_ = fmt::format("{} terms between classes", kernel.products().size());
    variance *= kernel.OverallVariance();
  } else if (const auto* parts = std::get_if<Parts>(&source)) {
    const auto& [members, names] = *parts;
    description_ = parts->is_sum() ? fmt::format("a sum of {} terms", members.size())
                                   : fmt::format("the parts {}", fmt::join(names, ", "));
    for (const Member& member : MembersOf(model_)) {
      const PriorSource own = member.Blamed([&] { return PriorSource(resources, member.prior); });
      source_key_ = MakeKey("part", source_key_, member.path.front(), own.matrix_key_);
    }
  } else if (const auto* sparse = std::get_if<SparseArray>(&source)) {
    description_ = "sparse matrix";
    source_key_ = MakeKey("explicit", KeyOf(resources, "covariance", *sparse));
  } else {
    source_key_ = MakeKey("explicit", KeyOf(resources, std::get<Array>(source)));
  }
  matrix_key_ = MakeKey("matrix", source_key_, variance, KeyOf(resources, scale));
}

EntryInfo PriorSource::Describe(std::string kind, std::string_view detail, Method method,
                                double tolerance) const {
  return {
      .kind = std::move(kind),
      .description = detail.empty() ? description_ : fmt::format("{}; {}", description_, detail),
      .method = method,
      .unknowns = model_.size(),
      .tolerance = tolerance};
}

double PriorSource::PointsBytes() const {
  const auto dimension = static_cast<double>(model_.field()->dimension());
  const double marks = (model_.field()->varies() ? 21 : 0) + (model_.field()->has_levels() ? 6 : 0);
  return 8 * (static_cast<double>(model_.size()) + dimension) * (2 * dimension + 3 + marks);
}

Cached<Points> PriorSource::GetPoints() const {
  return resources_->Derive<Points>(points_key_, [&] {
    const Field& field = *model_.field();
    const Lease room = resources_->Reserve(
        fmt::format("model: {} points in {} dimensions", field.size(), field.dimension()),
        PointsBytes());
    return Hold(Share(PointsOf(field)));
  });
}

Vector PriorSource::Scale() const {
  if (!model_.scale) return {};
  RequireFinite("scale", model_.scale->AsVector());
  return model_.scale->AsVector();
}

Key KeyOf(Resources& resources, const NoiseModel& noise) {
  const auto& [constant, array, covariance] = noise;
  if (!covariance) return MakeKey("values", constant, KeyOf(resources, array));
  return InNoise([&] { return PriorSource(resources, *covariance).matrix_key(); });
}

void CheckValues(Resources& resources, const Prior& prior) {
  for (const Member& leaf : LeavesOf(Checked(prior, kAlgebraTolerance))) {
    leaf.Blamed([&] {
      const Prior& term = leaf.prior;
      const SpaceTime* factors = term.factors();
      if (factors != nullptr) {
        if (factors->times) RequireFinite("times", factors->times->AsVector());
        InTime([&] { CheckSourceValues(resources, *factors->time); });
      }
      CheckSourceValues(resources, factors != nullptr ? *factors->space : term);
      if (term.scale) CheckScale(term.scale->AsVector(), term.size());
    });
  }
}

}  // namespace hcov
