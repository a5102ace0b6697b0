#include "core/posterior/aggregates/parts.h"

#include <algorithm>

#include "core/base/archive.h"
#include "core/base/error.h"
#include "core/geometry/cell_areas.h"
#include "core/model/arrays.h"
#include "core/model/keys.h"
#include "core/model/parts.h"
#include "core/model/survey_parts.h"
#include "core/model/variables.h"
#include "core/posterior/aggregates/groups.h"

namespace hcov {
namespace {

// The iteration for a mean gains nothing below this.
constexpr double kTightestField = 1e-12;

const Prior& PlacesOf(Prior&&) = delete;
const Prior& PlacesOf(const Prior& model) {
  const Prior& located = Located(model);
  return located.factors() ? *located.factors()->space : located;
}

// Null unless the areas are to be those of a grid's cells.
const Field* GridOfAreas(const Groups& groups, const Prior& model) {
  const Field* field = PlacesOf(model).field();
  const bool needed = groups.regions && !groups.areas;
  return needed && field != nullptr && field->grid() ? field : nullptr;
}

Key KeyOfGroups(const Groups& groups, const Prior& model, Resources& resources) {
  const Field* cells = GridOfAreas(groups, model);
  return MakeKey(
      "grouped", model.size(), PlacesOf(model).size(), KeyOf(resources, groups),
      cells ? MakeKey("cells", KeyOf(*cells->grid()), static_cast<int>(cells->system)) : "");
}

void CheckGroups(const Groups& groups, const Prior& model) {
  RequireIn(groups.windows ? "windows" : "durations",
            Located(model).factors() != nullptr || !(groups.windows || groups.durations),
            "given, but the model has no times");
  const Index points = PlacesOf(model).size();
  CheckColumn("regions", groups.regions, points, "point");
  CheckColumn("areas", groups.areas, points, "point");
  CheckColumn("windows", groups.windows, model.size() / points, "time");
  CheckColumn("durations", groups.durations, model.size() / points, "time");
}

GroupVectors WithDefaults(const Groups& input, const Prior& model) {
  const Index points = PlacesOf(model).size();
  const Index times = model.size() / points;
  GroupVectors groups = {Vector(points), Vector::Ones(points), Vector::Zero(times),
                         Vector::Ones(times)};
  for (Index i = 0; i < points; ++i) groups.regions[i] = static_cast<double>(i);
  if (input.regions) groups.regions = input.regions->AsVector();
  if (input.areas) groups.areas = input.areas->AsVector();
  // Different variables have no average.
  if (!VariablesOf(model).empty()) groups.windows.setLinSpaced(0, static_cast<double>(times - 1));
  if (input.windows) groups.windows = input.windows->AsVector();
  if (input.durations) groups.durations = input.durations->AsVector();
  if (const Field* cells = GridOfAreas(input, model)) {
    groups.areas = CellAreas(*cells->grid(), cells->system);
  }
  return groups;
}

void SaveUncertainty(const AggregateUncertainty& uncertainty, Writer& writer) {
  writer.WriteMatrix(uncertainty.variance);
  writer.WriteMatrix(uncertainty.prior_variance);
  writer.WriteMatrix(uncertainty.covariance);
  writer.Write(uncertainty.error_estimate);
  writer.WriteMatrix(uncertainty.averaging_kernel);
}

std::shared_ptr<const AggregateUncertainty> LoadUncertainty(Reader& reader) {
  return Share(AggregateUncertainty{reader.ReadMatrix<Vector>(), reader.ReadMatrix<Vector>(),
                                    reader.ReadMatrix<Matrix>(), reader.Read<double>(),
                                    reader.ReadMatrix<Matrix>()});
}

}  // namespace

double AggregateEstimate::Error(double of_field) const {
  if (!uncertainty) return 0;
  return std::max(std::min(mean_gain * of_field, 1.0), uncertainty->error_estimate);
}

double AggregateEstimate::FieldTolerance(double tolerance) const {
  return std::max(0.9 * tolerance / std::max(mean_gain, 0.9), kTightestField);
}

AggregateParts::AggregateParts(Resources& resources, const Prior& model, const Aggregates& input,
                               Index observations)
    : resources_(resources),
      model_(model),
      with_covariance_(input.with_covariance),
      with_averaging_kernel_(input.with_averaging_kernel),
      observations_(observations) {
  RequireIn("aggregates", with_covariance_ || !with_averaging_kernel_,
            "their covariance is left out; the averaging kernel needs it");
  if (with_averaging_kernel_) RequireOrdinary(model, "an averaging kernel needs");
  if (const auto* groups = std::get_if<Groups>(&input.form)) {
    Take(model, *groups);
  } else if (const auto* matrix = std::get_if<AnyMatrix>(&input.form)) {
    Take(model, *matrix);
  } else {
    TakeParts(std::get<std::vector<Aggregates::OfPart>>(input.form));
  }
  resources.RequireFits(Describe(), WorkBytes());
}

void AggregateParts::Take(const Prior& model, const std::variant<Groups, AnyMatrix>& form) {
  const auto* groups = std::get_if<Groups>(&form);
  if (groups == nullptr) {
    const auto& matrix = std::get<AnyMatrix>(form);
    CheckMatrix("aggregates", matrix, model);
    RequireIn("aggregates", ShapeOf(matrix).first > 0, "0 rows; there must be at least one");
    key_ = KeyOf(resources_, "aggregates", matrix);
    matrix_ = GetSparse(resources_, "aggregates", matrix);
    return;
  }
  CheckGroups(*groups, model);
  key_ = KeyOfGroups(*groups, model, resources_);
  matrix_ = resources_.Derive<SparseMatrix>(key_, [&] {
    const auto room = resources_.Reserve(
        fmt::format("aggregates: groups of {} unknowns", model.size()),
        24 * static_cast<double>(model.size()) + 200 * static_cast<double>(PlacesOf(model).size()));
    const auto a = std::make_shared<const SparseMatrix>(GroupMatrix(WithDefaults(*groups, model)));
    return Cached<SparseMatrix>{a, SparseBytes(*a)};
  });
}

void AggregateParts::TakeParts(const std::vector<Aggregates::OfPart>& parts) {
  RequireIn("aggregates", !parts.empty(), "none; there must be at least one");
  std::vector<std::pair<Index, Cached<SparseMatrix>>> pieces;
  Key all = MakeKey("aggregates by part", model_.size());
  Index rows = 0;
  Index entries = 0;
  for (const Aggregates::OfPart& own : parts) {
    const Member part = FindPart("aggregates", model_, own.part);
    part.Blamed([&] { Take(part.prior, own.form); });
    all = MakeKey("aggregates by part", all, part.first, key_);
    pieces.emplace_back(part.first, matrix_);
    rows += matrix_->rows();
    entries += matrix_->nonZeros();
  }
  key_ = all;
  matrix_ = resources_.Derive<SparseMatrix>(key_, [&] {
    const auto room = resources_.Reserve(fmt::format("aggregates: {} values", entries),
                                         16 * static_cast<double>(entries));
    const auto a = std::make_shared<SparseMatrix>(rows, model_.size());
    a->reserve(entries);
    for (Index next = 0; const auto& [first, piece] : pieces) {
      for (Index row = 0; row < piece->rows(); ++row, ++next) {
        a->startVec(next);
        for (SparseMatrix::InnerIterator entry(*piece.value, row); entry; ++entry) {
          a->insertBack(next, first + entry.col()) = entry.value();
        }
      }
    }
    a->finalize();
    return Cached<SparseMatrix>{a, SparseBytes(*a)};
  });
}

std::string AggregateParts::Describe() const {
  return fmt::format("aggregates: {} of {} unknowns, for {} observations{}", matrix().rows(),
                     model_.size(), observations_,
                     with_covariance_ ? ", with their covariance (which may be left out)" : "");
}

double AggregateParts::WorkBytes() const {
  return AggregateBytes(matrix().rows(), observations_, model_.size(), with_covariance_) *
         (with_averaging_kernel_ ? 3 : 1);
}

AggregateUncertainty AggregateParts::Compute(
    const PriorParts& prior, const Covariance& covariance, const MeasurementMatrix& measurement,
    const SparseMatrix& aggregates, Matrix drift, bool iterates,
    const std::function<AggregateUncertainty(const AggregateProblem&)>& solve) const {
  const Index rows = std::max<Index>(std::min(matrix().rows(), observations_), 64);
  const std::size_t copies = 2 * (SparseBytes(aggregates) + measurement.bytes());
  const Lease room = resources_.Reserve(
      Describe(),
      prior.ProjectingBytes(covariance, rows, measurement.dense() != nullptr) +
          static_cast<double>(copies) +
          (iterates ? 8 * static_cast<double>(std::clamp<Index>(matrix().rows(), 8, 32) *
                                              (4 * covariance.size() + 12 * measurement.rows()))
                    : 0));
  return solve({covariance, measurement, aggregates, std::move(drift), with_covariance_,
                HasPriorVariance(model_), !prior.is_exact(), with_averaging_kernel_});
}

Cached<AggregateUncertainty> AggregateParts::GetUncertainty(
    const Key& posterior, EntryInfo info,
    const std::function<AggregateUncertainty()>& compute) const {
  const Key key = MakeKey("aggregates", posterior, key_, with_covariance_, with_averaging_kernel_);
  info.kind = "aggregates";
  info.description += fmt::format("; {} aggregates", matrix().rows());
  return resources_.Get<AggregateUncertainty>(key, info, [&] {
    return Hold(resources_.LoadOrBuild<AggregateUncertainty>(
        key, {.what = Describe(),
              .build_bytes = WorkBytes(),
              .build = [&] { return Share(compute()); },
              .load = LoadUncertainty,
              .save = SaveUncertainty}));
  });
}

AggregateEstimate AggregateParts::Estimate(const Vector& field,
                                           Cached<AggregateUncertainty> uncertainty) const {
  Vector mean = Multiply(matrix(), field);
  RequireIn("aggregates", mean.allFinite(),
            "their mean overflows; rescale them or the observations");
  const double gain = AggregateMeanGain(matrix(), field, uncertainty->variance, EdgesOf(model_));
  return {std::move(mean), std::move(uncertainty), gain};
}

}  // namespace hcov
