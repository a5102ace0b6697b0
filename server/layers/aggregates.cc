#include "server/layers/aggregates.h"

#include <algorithm>

#include "core/base/archive.h"
#include "core/geometry/cell_areas.h"
#include "core/inference/aggregates_groups.h"
#include "server/layers/posterior.h"

namespace hcov::server {
namespace {

// The iteration for a mean gains nothing below this.
constexpr double kTightestField = 1e-12;

const ModelInput& SpaceOf(ModelInput&&) = delete;
const ModelInput& SpaceOf(const ModelInput& model) {
  return model.factors() ? *model.factors()->space : model;
}

// Null unless the areas are to be those of a grid's cells.
const GeometryInput* GridOfAreas(const GroupsInput& groups, const ModelInput& model) {
  const KernelInput* field = SpaceOf(model).field();
  const bool needed = groups.regions && !groups.areas;
  return needed && field != nullptr && field->geometry.grid() ? &field->geometry : nullptr;
}

Key KeyOfGroups(const GroupsInput& groups, const ModelInput& model, Job& job) {
  const auto key = [&](const std::optional<DenseInput>& values) {
    return values ? KeyOf(*values, job) : "";
  };
  const GeometryInput* cells = GridOfAreas(groups, model);
  return MakeKey(
      "groups", model.size(), SpaceOf(model).size(), key(groups.regions), key(groups.areas),
      key(groups.windows), key(groups.durations),
      cells ? MakeKey("cells", KeyOf(*cells->grid()), static_cast<int>(cells->system)) : "");
}

Groups WithDefaults(const GroupsInput& input, const ModelInput& model) {
  const Index points = SpaceOf(model).size();
  const Index times = model.size() / points;
  Groups groups = {Vector(points), Vector::Ones(points), Vector::Zero(times), Vector::Ones(times)};
  for (Index i = 0; i < points; ++i) groups.regions[i] = static_cast<double>(i);
  if (input.regions) groups.regions = input.regions->AsVector();
  if (input.areas) groups.areas = input.areas->AsVector();
  if (input.windows) groups.windows = input.windows->AsVector();
  if (input.durations) groups.durations = input.durations->AsVector();
  if (const GeometryInput* cells = GridOfAreas(input, model)) {
    groups.areas = CellAreas(*cells->grid(), cells->system);
  }
  return groups;
}

bool HasPriorVariance(const ModelInput& model) {
  if (const SpaceTimeInput* factors = model.factors()) {
    return HasPriorVariance(*factors->time) && HasPriorVariance(*factors->space);
  }
  const KernelInput* field = model.field();
  if (field == nullptr) return true;
  const bool on_sphere = field->geometry.system == CoordinateSystem::kLonLat;
  const auto dimension = static_cast<int>(field->geometry.dimension());
  return field->kernel.RequiredDriftDegree(on_sphere ? 3 : dimension) == -1;
}

void SaveUncertainty(const AggregateUncertainty& uncertainty, Writer& writer) {
  writer.WriteMatrix(uncertainty.variance);
  writer.WriteMatrix(uncertainty.prior_variance);
  writer.WriteMatrix(uncertainty.covariance);
  writer.Write(uncertainty.error_estimate);
}

std::shared_ptr<const AggregateUncertainty> LoadUncertainty(Reader& reader) {
  return MakeCached(AggregateUncertainty{reader.ReadMatrix<Vector>(), reader.ReadMatrix<Vector>(),
                                         reader.ReadMatrix<Matrix>(), reader.Read<double>()})
      .value;
}

}  // namespace

double AggregateEstimate::Error(double of_field) const {
  if (!uncertainty) return 0;
  return std::max(std::min(mean_gain * of_field, 1.0), uncertainty->error_estimate);
}

double AggregateEstimate::FieldTolerance(double tolerance) const {
  return std::max(0.9 * tolerance / std::max(mean_gain, 0.9), kTightestField);
}

AggregateLayers::AggregateLayers(Job& job, const ModelInput& model, const AggregatesInput& input,
                                 Index observations)
    : job_(job),
      model_(model),
      with_covariance_(input.with_covariance),
      observations_(observations) {
  const auto* groups = std::get_if<GroupsInput>(&input.form);
  if (groups == nullptr) {
    const auto& matrix = std::get<MatrixInput>(input.form);
    key_ = KeyOf(matrix, job);
    matrix_ = GetSparse(matrix, job);
  } else {
    key_ = KeyOfGroups(*groups, model, job);
    matrix_ = job.Derive<SparseMatrix>(key_, [&] {
      const auto room = job.Reserve(fmt::format("aggregates: groups of {} unknowns", model.size()),
                                    24 * static_cast<double>(model.size()) +
                                        200 * static_cast<double>(SpaceOf(model).size()));
      const auto a =
          std::make_shared<const SparseMatrix>(GroupMatrix(WithDefaults(*groups, model)));
      return Cached<SparseMatrix>{a, SparseBytes(*a)};
    });
  }
  job.cache().RequireFits(Describe(), WorkBytes());
}

std::string AggregateLayers::Describe() const {
  return fmt::format("aggregates: {} of {} unknowns, for {} observations{}", matrix().rows(),
                     model_.size(), observations_,
                     with_covariance_ ? ", with their covariance (which may be left out)" : "");
}

double AggregateLayers::WorkBytes() const {
  return AggregateBytes(matrix().rows(), observations_, model_.size(), with_covariance_);
}

AggregateProblem AggregateLayers::ProblemFor(const PriorLayers& layers, const Covariance& prior,
                                             const SparseMatrix& measurement,
                                             const SparseMatrix& aggregates, Matrix drift) const {
  return {prior,
          measurement,
          aggregates,
          std::move(drift),
          with_covariance_,
          HasPriorVariance(model_),
          !layers.is_exact()};
}

Cache::Reservation AggregateLayers::ReserveProducts(const AggregateProblem& problem,
                                                    bool iterates) const {
  const Index rows = std::max<Index>(std::min(matrix().rows(), observations_), 64);
  const std::size_t copies =
      2 * (SparseBytes(problem.aggregates) + SparseBytes(problem.measurement));
  return job_.Reserve(
      Describe(), ProjectingBytes(job_, model_, problem.prior, rows) + static_cast<double>(copies) +
                      (iterates ? 192 * static_cast<double>(problem.prior.size()) : 0));
}

Cached<AggregateUncertainty> AggregateLayers::GetUncertainty(
    const Key& posterior, EntryInfo info,
    const std::function<AggregateUncertainty()>& compute) const {
  const Key key = MakeKey("aggregates", posterior, key_, with_covariance_);
  info.kind = "aggregates";
  info.description += fmt::format("; {} aggregates", matrix().rows());
  return job_.Get<AggregateUncertainty>(key, info, [&] {
    const auto uncertainty = job_.LoadOrBuild<AggregateUncertainty>(
        key, {.what = Describe(),
              .build_bytes = WorkBytes(),
              .build = [&] { return MakeCached(compute()).value; },
              .load = LoadUncertainty,
              .save = SaveUncertainty});
    return Cached<AggregateUncertainty>{uncertainty, uncertainty->bytes()};
  });
}

AggregateEstimate AggregateLayers::Estimate(const Vector& field,
                                            Cached<AggregateUncertainty> uncertainty) const {
  Vector mean = Multiply(matrix(), field);
  Require(mean.allFinite(), "aggregates: their mean overflows; rescale them or the observations");
  const double gain = AggregateMeanGain(matrix(), field, uncertainty->variance);
  return {std::move(mean), std::move(uncertainty), gain};
}

}  // namespace hcov::server
