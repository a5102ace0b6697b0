#include "core/posterior/system/projection_parts.h"

#include "core/base/archive.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/model/keys.h"
#include "core/plan/routes.h"
#include "core/posterior/serialize.h"

namespace hcov {
namespace {

void SaveSigned(const Projection& projection, Writer& writer) {
  WriteSignature(projection.prior(), writer);
  SaveProjection(projection, writer);
}

}  // namespace

void WriteSignature(const Covariance& covariance, Writer& writer) {
  writer.Write(covariance.accuracy().relative);
}

bool MatchesSignature(const Covariance& covariance, Reader& reader) {
  const auto saved = reader.Read<double>();
  return std::abs(covariance.accuracy().relative - saved) <= 1e-4 * saved + 1e-15;
}

ProjectionParts::ProjectionParts(const PriorParts& prior, const SurveyParts& survey,
                                 std::optional<Array> given)
    : prior_(prior),
      survey_(survey),
      resources_(survey.resources()),
      given_(std::move(given)),
      key_(MakeKey("measured prior", prior.key(), survey.measurement_key(),
                   KeyOf(resources_, given_))) {}

std::optional<double> ProjectionParts::TightestAtHand(std::string_view kind, const Key& key,
                                                      double tolerance) const {
  std::vector<double> decades = prior_.Decades(tolerance);
  std::ranges::reverse(decades);
  return resources_.FirstAtHand(decades, [&](double decade) { return MakeKey(kind, key, decade); });
}

double ProjectionParts::ChooseDecade(double tolerance) const {
  if (const auto decade = TightestAtHand("projection", key_, tolerance)) return *decade;
  return prior_.ChooseDecade(tolerance);
}

EntryInfo ProjectionParts::Describe(std::string kind, double decade) const {
  return prior_.Describe(std::move(kind), fmt::format("{} observations", survey_.rows()), decade);
}

Cached<Projection> ProjectionParts::Get(double decade) const {
  const Key key = MakeKey("projection", key_, decade);
  return resources_.Get<Projection>(key, Describe("projection", decade), [&] {
    const Cached<MeasurementMatrix> h = survey_.GetMeasurement();
    const Cached<Covariance> q = prior_.GetCovariance(decade);
    const Context& context = resources_.context();
    Recipe<Projection> recipe = {
        .what = DescribeSystem(survey_.rows(), q->size()),
        .build_bytes = BuildBytes(*q.value, *h.value),
        .build = [&] {
          return Share(given_ ? Projection(q.value, h.value, given_->ToMatrix(), context)
                              : Projection(q.value, h.value, context));
        }};
    if (!given_ && prior_.model().parts()) {
      // The terms set their own memory aside.
      recipe.build_bytes = 0;
      recipe.build = [&] {
        return Share(Projection(q.value, h.value, AddUpTerms(*h.value, decade)));
      };
    } else if (!given_) {
      recipe.load = [&](Reader& from) {
        return MatchesSignature(*q.value, from) ? LoadProjection(from, q.value, h.value) : nullptr;
      };
      recipe.save = SaveSigned;
    }
    return Hold(resources_.LoadOrBuild(key, recipe), q.total_bytes() + h.total_bytes());
  });
}

Cached<Matrix> ProjectionParts::GetOfTerm(const PriorParts::Leaf& leaf, const MeasurementMatrix& h,
                                          double decade) const {
  const PriorParts term = leaf.prior->WithUnitVariance();
  const Index size = term.model().size();
  const double own = leaf.prior->DecadeWithin(decade);
  const Cached<Covariance> q = term.GetCovariance(own);
  // The measured error stands for the operator, as in a signature.
  const Key key = MakeKey(
      "projection of a term", term.key(), own, fmt::format("{:.3e}", q->accuracy().relative),
      KeyOfColumns(resources_, survey_.measurement(), prior_.model(), leaf.first, size));
  Recipe<Matrix> recipe = {
      .what = DescribeSystem(h.rows(), size),
      .build_bytes = BuildBytes(*q.value, h) + static_cast<double>(h.bytes()),
      .build =
          [&] {
            const MeasurementMatrix some = h.Columns(leaf.first, size);
            return Share(Project(*q.value, some, some, resources_.context()));
          },
      .load =
          [&](Reader& from) {
            auto signal = Share(from.ReadMatrix<Matrix>());
            RequireIntact(HasShape(*signal, h.rows(), h.rows()), "projection");
            return signal;
          },
      .save = [](const Matrix& signal, Writer& to) { to.WriteMatrix(signal); }};
  // A baseline has so few unknowns that its projection is quicker to form than to keep.
  if (term.is_exact() && 10 * size < h.rows()) {
    const Lease room = resources_.Reserve(recipe.what, recipe.build_bytes);
    return {recipe.build()};
  }
  const std::string detail = fmt::format("a term, for {} observations", h.rows());
  return resources_.Get<Matrix>(key, term.Describe("projection", detail, own), [&] {
    const auto signal = resources_.LoadOrBuild(key, recipe);
    return Cached<Matrix>{signal, BytesOf(*signal)};
  });
}

Projection::Summed ProjectionParts::AddUpTerms(const MeasurementMatrix& h, double decade) const {
  const Lease room = resources_.Reserve(DescribeSystem(h.rows(), h.cols()),
                                        8 * static_cast<double>(h.rows() * h.rows()));
  Matrix sum = LargeMatrix(h.rows(), h.rows());
  sum.setZero();
  for (const PriorParts::Leaf& leaf : prior_.Leaves()) {
    const Cached<Matrix> term = GetOfTerm(leaf, h, decade);
    const double variance = OverallVariance(leaf.prior->model());
    ParallelFor(sum.cols(), [&](Index j) { sum.col(j) += variance * term->col(j); });
  }
  return {std::move(sum)};
}

double ProjectionParts::BuildBytes(const Covariance& q, const MeasurementMatrix& h) const {
  return SystemBytes(h.rows(), q.size()) +
         (h.sparse() != nullptr ? 2 * static_cast<double>(h.bytes()) : 0) +
         prior_.ProjectingBytes(q, h.rows(), h.dense() != nullptr);
}

void ProjectionParts::MarkUsed(double decade) const {
  prior_.MarkUsed(decade);
  resources_.MarkUsed(MakeKey("projection", key_, decade));
}

}  // namespace hcov
