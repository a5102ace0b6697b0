#include "core/posterior/system/projection_parts.h"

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
    if (!given_) {
      recipe.load = [&](Reader& from) {
        return MatchesSignature(*q.value, from) ? LoadProjection(from, q.value, h.value) : nullptr;
      };
      recipe.save = SaveSigned;
    }
    return Hold(resources_.LoadOrBuild(key, recipe), q.total_bytes() + h.total_bytes());
  });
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
