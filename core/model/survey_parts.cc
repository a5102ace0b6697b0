#include "core/model/survey_parts.h"

#include <algorithm>
#include <atomic>

#include "core/base/parallel.h"
#include "core/digest/sha256.h"
#include "core/geometry/polynomials.h"
#include "core/model/arrays.h"
#include "core/model/keys.h"
#include "core/plan/thresholds.h"
#include "hcov/detail/rays.h"

namespace hcov {
namespace {

// A value and its column, in the matrix and in two stages of putting it together.
constexpr double kBytesPerEntry = 48;

// About how many cells the rays cross. std::fmin passes over NaN, which tracing then refuses.
double CountCrossings(const Grid& grid, const Matrix& endpoints) {
  double crossings = 0;
  for (int a = 0; a < grid.dimension(); ++a) {
    const GridAxis& axis = grid.axes()[a];
    for (Index ray = 0; ray < endpoints.rows(); ++ray) {
      const double span = std::abs(endpoints(ray, a) - endpoints(ray, a + grid.dimension()));
      crossings += std::fmin(span / axis.spacing() + 1, static_cast<double>(axis.cells));
    }
  }
  return crossings;
}

Index CountNonZeros(const Array& array) {
  std::atomic<Index> count = 0;
  ParallelPieces(array.raw.size(), Index{1} << 20, [&](Index first, Index size) {
    count += std::ranges::count_if(std::span(array.raw.data<double>() + first, size),
                                   [](double value) { return value != 0; });
  });
  return count;
}

Cached<SparseMatrix> HoldSparse(const std::shared_ptr<const SparseMatrix>& matrix) {
  return {matrix, SparseBytes(*matrix)};
}

}  // namespace

std::string DescribeSystem(Index observations, Index unknowns) {
  return fmt::format("operator: {} observations of {} unknowns", observations, unknowns);
}

double EntriesOf(const Measurement& measurement, const Prior& model) {
  if (const auto* array = std::get_if<Array>(&measurement))
    return static_cast<double>(CountNonZeros(*array));
  if (const auto* sparse = std::get_if<SparseArray>(&measurement))
    return static_cast<double>(sparse->entries());
  return CountCrossings(*model.field()->grid(), std::get<Rays>(measurement).endpoints.ToMatrix());
}

Index SparseRowsOf(const Measurement& measurement, const Prior& model) {
  const Index rows = RowsOf(measurement, model);
  const double entries = EntriesOf(measurement, model);
  const Field* field = model.field();
  const bool suits_fft =
      field != nullptr && field->grid() != nullptr && field->system == CoordinateSystem::kCartesian;
  if (suits_fft && entries > kMostCoverForH2 * static_cast<double>(model.size())) return 0;
  return IsSparse(entries, rows, model.size()) ? rows : 0;
}

Cached<SparseMatrix> GetSparse(Resources& resources, std::string_view field,
                               const AnyMatrix& matrix) {
  return resources.Derive<SparseMatrix>(MakeKey("sparse", KeyOf(resources, field, matrix)), [&] {
    return HoldSparse(ToSparse(resources, field, matrix));
  });
}

Cached<Noise> GetNoise(Resources& resources, const Values& noise) {
  return resources.Derive<Noise>(MakeKey("noise", KeyOf(resources, noise)), [&] {
    const Array array = noise.array.value_or(Array());
    const Lease room =
        resources.Reserve(fmt::format("noise: for {} observations", array.rows), 3 * array.bytes());
    const auto checked = Share(ToNoise(noise));
    checked->CheckIsCovariance();
    return Cached<Noise>{checked, array.raw.bytes.size()};
  });
}

SurveyParts::SurveyParts(Resources& resources, const PriorSource& prior, Survey survey)
    : resources_(resources), prior_(prior), survey_(std::move(survey)) {
  const auto& [measurement, noise, drift] = survey_;
  if (const auto matrix = MatrixOf(measurement)) {
    measurement_key_ = MakeKey("sparse", KeyOf(resources, "operator", *matrix));
  } else if (const auto* rays = std::get_if<Rays>(&measurement)) {
    const auto& [endpoints] = *rays;
    measurement_key_ =
        MakeKey("rays", KeyOf(*prior.model().field()->grid()), KeyOf(resources, endpoints));
  }
  drift_key_ = KeyOf(resources, drift);
  key_ = MakeKey("survey", measurement_key_, KeyOf(resources, noise), drift_key_);
}

Key SurveyParts::KeyWith(const Indices& present) const {
  return MakeKey("rows present", key_, AsBytes(present.data(), std::ssize(present)));
}

Cached<MeasurementMatrix> SurveyParts::GetMeasurement() const {
  return resources_.Derive<MeasurementMatrix>(MakeKey("measurement", measurement_key_), [&] {
    // With fewer zeros than this, the sparse form would be the larger.
    const auto* array = std::get_if<Array>(&survey_.measurement);
    if (array == nullptr || 2 * CountNonZeros(*array) <= array->raw.size()) {
      const Cached<SparseMatrix> sparse = GetSparseMeasurement();
      return Cached<MeasurementMatrix>{Share(MeasurementMatrix(sparse.value)), 0,
                                       sparse.total_bytes()};
    }
    return Hold(Share(MeasurementMatrix(ToDense(resources_, "operator", *array))));
  });
}

Cached<SparseMatrix> SurveyParts::GetSparseMeasurement() const {
  return resources_.Derive<SparseMatrix>(measurement_key_, [&] {
    if (const auto matrix = MatrixOf(survey_.measurement)) {
      return HoldSparse(ToSparse(resources_, "operator", *matrix));
    }
    const Grid& grid = *prior_.model().field()->grid();
    const Matrix endpoints = std::get<Rays>(survey_.measurement).endpoints.ToMatrix();
    const double crossings = CountCrossings(grid, endpoints);
    const Lease room = resources_.Reserve(
        fmt::format("rays: about {:.0f} cells crossed", crossings), kBytesPerEntry * crossings);
    return HoldSparse(std::make_shared<const SparseMatrix>(TraceRays(grid, endpoints)));
  });
}

Drift SurveyParts::MakeDrift() const {
  const auto& [degree, table] = survey_.drift;
  const Prior& model = prior_.model();
  const SpaceTime* factors = model.factors();
  const Field* field = (factors != nullptr ? *factors->space : model).field();
  const Index axes = field != nullptr ? field->dimension() + (factors != nullptr ? 1 : 0) : 0;
  const auto terms = static_cast<double>(table ? table->columns : PolynomialTerms(axes, degree));
  resources_.RequireFits(fmt::format("drift: {} terms for {} unknowns", terms, model.size()),
                         24 * terms * (static_cast<double>(model.size()) + terms));
  if (table) return Drift::Table(table->ToMatrix());
  if (degree < 0) return Drift::None(model.size());
  if (degree == 0) return Drift::Constant(model.size());
  if (factors != nullptr && factors->times) {
    return Drift::Polynomial(*PriorSource(prior_.resources(), *factors->space).GetPoints().value,
                             factors->times->AsVector(), degree);
  }
  return Drift::Polynomial(*prior_.GetPoints().value, degree);
}

double SurveyParts::GuessTolerance(const PriorParts& prior) const {
  if (prior.is_exact()) return prior.model().tolerance;
  const Cached<Noise> noise = GetNoise();
  return prior.GuessTolerance(*GetMeasurement().value, *noise.value);
}

void SurveyParts::RequireVarianceIsDefined() const {
  const Prior& model = prior_.model();
  // A generalized factor would need a drift for each row of the other.
  if (model.factors()) RequireOrdinary(model, "the uncertainty of a space-time estimate needs");
  if (model.field() == nullptr) return;
  prior_.resources().CheckOnce(
      MakeKey("variance is defined", prior_.matrix_key(), drift_key_), [&] {
        const Cached<Points> points = prior_.GetPoints();
        CheckVarianceIsDefined(model.field()->kernel, *points.value, prior_.Scale(), MakeDrift());
      });
}

}  // namespace hcov
