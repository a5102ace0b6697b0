#include <cmath>

#include "core/base/random.h"
#include "core/kalman/cross_covariance.h"
#include "core/kalman/reduced_filter.h"
#include "core/kalman/walk.h"
#include "core/operator/build.h"
#include "core/operator/serialize.h"
#include "core/posterior/serialize.h"
#include "core/posterior/targets/iterated_mean.h"
#include "core/solver/inverse.h"
#include "core/solver/serialize.h"
#include "core/solver/spectral.h"
#include "server/store/bytes.h"
#include "tests/fuzz/entries.h"

namespace hcov::fuzz {
namespace {

using server::SaveToBytes;
using Examples = std::vector<std::string>;

// Small, so that most bytes are structure, yet with a far field.
constexpr Index kSize = 40;
constexpr Index kLeafSize = 4;
constexpr Index kObservations = 3;

Matrix Uniform(Index rows, Index columns) {
  Random random(1);
  Matrix values(rows, columns);
  for (double& value : values.reshaped()) value = random.Uniform();
  return values;
}

std::shared_ptr<const SparseMatrix> Picking(const Indices& rows, double weight = 1) {
  return std::make_shared<const SparseMatrix>(weight * Selection(rows, kSize));
}

struct Model {
  Points points{Uniform(kSize, 2) * Eigen::Vector2d(1, 0.05).asDiagonal()};
  Kernel kernel = Kernel::Parse("exponential(length=0.3)");
  std::shared_ptr<const Covariance> prior = BuildCovariance(points, kernel, {Method::kDense}, {});
  std::shared_ptr<const SparseMatrix> h = Picking({2, 17, 30});
  std::shared_ptr<const MeasurementMatrix> measurement =
      std::make_shared<const MeasurementMatrix>(h);
  Noise noise = Noise::Scalar(0.01);
  Drift drift = Drift::Polynomial(points, 0);
  Indices present = AllIndices(kObservations);
  Vector x = Uniform(kSize, 1);
  Vector y = Uniform(kObservations, 1);
  Matrix series = Uniform(1, kObservations);
  std::shared_ptr<const Projection> projection =
      std::make_shared<const Projection>(prior, h, Context{});
  WalkModel walk = {std::make_shared<const WalkBasis>(projection, noise, Context{})};
  Dynamics dynamics = {prior, Picking(AllIndices(kSize), 0.999), h,
                       std::make_shared<const Noise>(noise)};
  std::shared_ptr<const Matrix> sources =
      std::make_shared<const Matrix>(CrossCovarianceSources(dynamics, *dynamics.process, {}));
};

EntryKind Kind(void (*use)(const Model&, Reader&), Examples (*examples)(const Model&)) {
  static const Model model;
  return {[use](std::string_view bytes) {
            server::BytesReader reader(bytes);
            use(model, reader);
          },
          [examples] { return examples(model); }};
}

void UseOperator(const Model& model, Reader& reader) {
  const auto covariance = LoadCovariance(reader, model.points, model.kernel, {});
  covariance->Apply(model.x, {});
  covariance->Project(*model.h, *model.h, {});
}

Examples Operators(const Model& model) {
  Examples saved;
  for (const Method method : {Method::kH2, Method::kHss, Method::kH, Method::kHodlr}) {
    const auto built = BuildCovariance(model.points, model.kernel, {method, 1e-2, kLeafSize}, {});
    saved.push_back(SaveToBytes([&](Writer& writer) { SaveCovariance(*built, writer); }));
  }
  return saved;
}

void UseInverse(const Model& model, Reader& reader) {
  LoadInverse(reader, {}).inverse->Solve(model.x, {});
}

Examples Inverses(const Model& model) {
  Examples saved;
  for (const Kernel& kernel : {model.kernel, Kernel::Parse("linear")}) {
    const auto covariance = BuildCovariance(model.points, kernel, {Method::kDense}, {});
    for (const Inverse kind : {Inverse::kDense, Inverse::kHodlr, Inverse::kWeakSkeleton,
                               Inverse::kStrongSkeleton, Inverse::kInverseCholesky}) {
      if (kind == Inverse::kInverseCholesky && kernel.RequiredDriftDegree(2) != -1) continue;
      const CheckedInverse built = BuildInverse(
          {&model.points, &kernel, {}, model.noise}, *covariance,
          {.kind = kind, .quality = 1e-2, .typical_eigenvalue = 1e-2, .leaf_size = kLeafSize}, {});
      saved.push_back(SaveToBytes([&](Writer& writer) { SaveInverse(built, writer); }));
    }
  }
  return saved;
}

void UseSpectrum(const Model& /*model*/, Reader& reader) { LoadSpectrum(reader, kObservations); }

Examples Spectra(const Model& model) {
  const Spectrum built = SpectrumOf(model.projection->signal_covariance(), {});
  return {SaveToBytes([&](Writer& writer) { SaveSpectrum(built, writer); })};
}

void UsePosterior(const Model& model, Reader& reader) {
  const auto projection = LoadProjection(reader, model.prior, model.measurement);
  const auto posterior =
      LoadPosterior(reader, projection, model.noise, model.drift, model.present, {});
  posterior->Mean(model.y, Vector(), {});
  posterior->Variance({});
}

Examples Posteriors(const Model& model) {
  const Posterior built(model.projection, model.noise, model.drift, model.present, {});
  return {SaveToBytes([&](Writer& writer) {
    SaveProjection(*model.projection, writer);
    SavePosterior(built, writer);
  })};
}

void UseIterativePosterior(const Model& model, Reader& reader) {
  IterateMean({WhitenedSurvey(reader, model.measurement, model.noise, model.drift, model.present),
               *model.prior},
              model.y, Vector(), 1e-3, {});
}

Examples IterativePosteriors(const Model& model) {
  const WhitenedSurvey built(model.prior->exact(), model.measurement, model.noise, model.drift,
                             model.present,
                             /*most_rank=*/2, {});
  return {SaveToBytes([&](Writer& writer) { built.Save(writer); })};
}

std::string SavedAfter(const Filter& filter, const FilterSteps& steps) {
  const auto advanced = filter.Advance(steps, {});
  return SaveToBytes([&](Writer& writer) { advanced->Save(writer); });
}

void UseFilter(const Model& model, const Filter& filter) {
  const auto advanced = filter.Advance({model.series}, {});
  advanced->Mean({});
  advanced->Variance({});
}

void UseWalkBasis(const Model& model, Reader& reader) {
  const auto basis = WalkBasis::Load(reader, model.projection, model.noise, {});
  RequireIntact(basis != nullptr, "basis");
  UseFilter(model, *StartWalk({basis}, 1));
}

Examples WalkBases(const Model& model) {
  return {SaveToBytes([&](Writer& writer) { model.walk.basis->Save(writer); })};
}

void UseWalk(const Model& model, Reader& reader) {
  UseFilter(model, *LoadWalk(reader, ReadWalkHeader(reader), model.walk));
}

// A gap couples the covariance, and another H makes it a downdate.
Examples Walks(const Model& model) {
  const auto start = StartWalk(model.walk, 1);
  Matrix gap = model.series;
  gap(0, 1) = std::nan("");
  return {SavedAfter(*start, {model.series}), SavedAfter(*start, {gap}),
          SavedAfter(*start, {model.series, Picking({1, 5, 9}).get(), &model.noise})};
}

void UseReducedFilter(const Model& model, Reader& reader) {
  UseFilter(model, ReducedFilter(model.dynamics, reader, ReadReducedHeader(reader, kSize), {}));
}

Examples ReducedFilters(const Model& model) {
  const auto space = [&](Index rank) {
    return std::make_shared<const ReducedSpace>(model.dynamics,
                                                Matrix(Matrix::Identity(kSize, rank)), Context{});
  };
  Examples saved;
  for (const ReducedPlan& plan :
       {PlanWholeSpace(model.dynamics, {}), ReducedPlan{space(4), space(3)}}) {
    saved.push_back(SavedAfter(ReducedFilter(model.dynamics, plan, model.x), {model.series}));
  }
  return saved;
}

void UseCrossCovarianceFilter(const Model& model, Reader& reader) {
  CrossCovarianceFilter(model.dynamics, model.sources, reader)
      .Advance({model.series}, {})
      ->Mean({});
}

Examples CrossCovarianceFilters(const Model& model) {
  return {SavedAfter(CrossCovarianceFilter(model.dynamics, model.sources, model.x, {}),
                     {model.series})};
}

}  // namespace

std::vector<EntryKind> ArchiveKinds() {
  return {Kind(UseOperator, Operators),
          Kind(UseInverse, Inverses),
          Kind(UseSpectrum, Spectra),
          Kind(UsePosterior, Posteriors),
          Kind(UseIterativePosterior, IterativePosteriors),
          Kind(UseWalkBasis, WalkBases),
          Kind(UseWalk, Walks),
          Kind(UseReducedFilter, ReducedFilters),
          Kind(UseCrossCovarianceFilter, CrossCovarianceFilters)};
}

}  // namespace hcov::fuzz
