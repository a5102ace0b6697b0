#include "server/layers/prior.h"

#include <algorithm>
#include <utility>

#include "core/base/validate.h"
#include "core/operator/build.h"
#include "core/operator/footprint.h"
#include "core/operator/kronecker.h"
#include "core/operator/serialize.h"
#include "core/operator/tighten.h"
#include "server/layers/space_time.h"

namespace hcov::server {
namespace {

// A factor multiplies a column for each row of the other, so it pays to hold densely at sizes where
// a model of its own would be compressed. It is then exact too, and never rebuilt.
constexpr Index kLargestDenseFactor = 4096;
// The operand and result of a product, and of the check on four probes.
constexpr double kKroneckerBytesPerUnknown = 160;

bool SuitsDenseFactor(const Job& job, const ModelInput& factor) {
  const auto size = static_cast<double>(factor.size());
  return factor.size() <= kLargestDenseFactor && job.Fits(8 * 8 * size * size);
}

std::string DescribeFactors(const SpaceTimeInput& factors) {
  return fmt::format("model: {} times and {} points", factors.time->size(), factors.space->size());
}

Key PointsKey(const GeometryInput& geometry, Job& job) {
  return MakeKey("points", static_cast<int>(geometry.system),
                 geometry.grid() ? KeyOf(*geometry.grid())
                                 : KeyOf(std::get<DenseInput>(geometry.locations), job));
}

// Coordinates, their images on the sphere and in the kernel's frame, and the map to that frame.
double PointsBytes(const GeometryInput& geometry) {
  const auto dimension = static_cast<double>(geometry.dimension());
  return 8 * (static_cast<double>(geometry.size()) + dimension) * (2 * dimension + 3);
}

std::string DescribeOperator(Index size, Method method) {
  return fmt::format("model: {} unknowns with method {}", size, MethodName(method));
}

}  // namespace

std::vector<double> DecadesFrom(double tolerance) {
  std::vector<double> decades = {RoundToDecade(tolerance)};
  while (decades.back() > 2 * kTightestTolerance) {
    decades.push_back(RoundToDecade(decades.back() / 2));
  }
  return decades;
}

// NOLINTBEGIN(misc-no-recursion): factors have no factors.

PriorLayers::PriorLayers(Job& job, const ModelInput& model, Index measurements)
    : PriorLayers(job, model, measurements, model.method, /*is_factor=*/false) {}

PriorLayers::PriorLayers(Job& job, const ModelInput& model, Index measurements, Method method,
                         bool is_factor)
    : job_(job), model_(model) {
  if (const SpaceTimeInput* factors = model.factors()) {
    AddFactors(*factors, measurements);
  } else if (const KernelInput* field = model.field()) {
    points_key_ = PointsKey(field->geometry, job);
    description_ = field->kernel.Normalized().ToString();
    source_key_ = MakeKey("kernel", points_key_, description_);
    method_ = method == Method::kAuto ? ResolveMethod(measurements) : method;
    // Small operators are worth more shared between products and inversions.
    few_products_ =
        !is_factor && measurements > 0 && method_ == Method::kH2 && model.size() > 50'000;
    variance_ = field->kernel.OverallVariance();
  } else {
    source_key_ = MakeKey("explicit", KeyOf(std::get<DenseInput>(model.source), job));
  }
  matrix_key_ =
      MakeKey("matrix", source_key_, variance_, model.scale ? KeyOf(*model.scale, job) : "");
  SetMethod(method_);
}

void PriorLayers::AddFactors(const SpaceTimeInput& factors, Index measurements) {
  job_.cache().RequireFits(DescribeFactors(factors),
                           kKroneckerBytesPerUnknown * static_cast<double>(model_.size()));
  const auto make = [&](const ModelInput& factor, Index rows, Method method) {
    return std::make_shared<const PriorLayers>(
        PriorLayers(job_, factor, rows, method, /*is_factor=*/true));
  };
  // With an explicit D the times still enter the key, through the drift.
  const Key times_key = factors.times ? KeyOf(*factors.times, job_) : "";
  if (factors.times) RequireFinite("times", factors.times->AsVector());
  time_ = InTime([&] {
    return make(*factors.time, 0,
                SuitsDenseFactor(job_, *factors.time) ? Method::kDense : Method::kAuto);
  });
  const bool dense =
      model_.method == Method::kAuto && measurements > 0 && SuitsDenseFactor(job_, *factors.space);
  space_ = make(*factors.space, measurements, dense ? Method::kDense : model_.method);
  method_ = space_->method_;
  description_ = fmt::format("{} at {} times, by {}", space_->description_, factors.time->size(),
                             time_->description_);
  source_key_ = MakeKey("kronecker", time_->matrix_key_, space_->matrix_key_, times_key);
}

void PriorLayers::SetMethod(Method method) {
  method_ = method;
  if (!space_) {
    unscaled_key_ = MakeKey("format", source_key_, MethodName(method), few_products_);
    key_ = MakeKey("prior", matrix_key_, MethodName(method));
    return;
  }
  PriorLayers space = *space_;
  space.SetMethod(method);
  space_ = std::make_shared<const PriorLayers>(std::move(space));
  unscaled_key_ = MakeKey("factor formats", time_->key_, space_->key_);
  key_ = MakeKey("space-time prior", matrix_key_, unscaled_key_);
}

// The choice looks at every point, so it is cached too.
Method PriorLayers::ResolveMethod(Index measurements) const {
  const auto choose = [&] {
    // Spare the memory of the points if not even the leanest format would fit.
    job_.cache().RequireFits(DescribeOperator(model_.size(), Method::kAuto),
                             OperatorBytes(Method::kFft, 0));
    return MakeCached(ChooseMethod(*GetPoints().value, model_.field()->kernel, measurements));
  };
  return *job_.Derive<Method>(MakeKey("method", source_key_, measurements), choose).value;
}

std::vector<double> PriorLayers::Decades(double tolerance) const {
  return is_exact() ? std::vector{0.0} : DecadesFrom(tolerance);
}

std::vector<Key> PriorLayers::CostlyKeys(double decade) const {
  if (!space_) return {OperatorKey(decade)};
  std::vector<Key> keys;
  for (const PriorLayers* factor : {time_factor(), space_factor()}) {
    if (!factor->is_exact()) keys.push_back(factor->OperatorKey(decade));
  }
  return keys;
}

void PriorLayers::MarkUsed(double decade) const {
  for (const Key& key : CostlyKeys(decade)) job_.MarkUsed(key);
}

double PriorLayers::ChooseDecade(double tolerance) const {
  const std::vector<double> decades = Decades(tolerance);
  for (const Job::Place place : {Job::Place::kMemory, Job::Place::kDisk}) {
    for (const double decade : decades) {
      const auto is_there = [&](const Key& key) { return job_.Has(key, place); };
      if (std::ranges::all_of(CostlyKeys(decade), is_there)) return decade;
    }
  }
  return decades.front();
}

EntryInfo PriorLayers::Describe(std::string kind, std::string_view detail, double tolerance) const {
  return {
      .kind = std::move(kind),
      .description = detail.empty() ? description_ : fmt::format("{}; {}", description_, detail),
      .method = method_,
      .unknowns = model_.size(),
      .tolerance = tolerance};
}

double PriorLayers::OperatorBytes(Method method, double decade) const {
  const GeometryInput& geometry = model_.field()->geometry;
  const bool on_sphere = geometry.system != CoordinateSystem::kCartesian;
  OperatorShape shape = {.method = method,
                         .size = geometry.size(),
                         .dimension = on_sphere ? 3 : static_cast<int>(geometry.dimension()),
                         .few_products = few_products_};
  if (decade > 0) shape.tolerance = decade;
  return PointsBytes(geometry) + EstimateOperatorBytes(shape, job_.context().memory_limit);
}

Cached<Points> PriorLayers::GetPoints() const {
  return job_.Derive<Points>(points_key_, [&] {
    const GeometryInput& geometry = model_.field()->geometry;
    const auto room = job_.Reserve(
        fmt::format("model: {} points in {} dimensions", geometry.size(), geometry.dimension()),
        PointsBytes(geometry));
    Points points = geometry.grid() ? Points(*geometry.grid(), geometry.system)
                                    : Points(std::get<DenseInput>(geometry.locations).ToMatrix(),
                                             geometry.system);
    const std::size_t bytes = points.bytes();
    return MakeCached(std::move(points), bytes);
  });
}

Vector PriorLayers::Scale() const {
  if (!model_.scale) return {};
  RequireFinite("scale", model_.scale->AsVector());
  return model_.scale->AsVector();
}

std::shared_ptr<const Covariance> PriorLayers::MakeFromKernel(double decade) const {
  const std::string what = DescribeOperator(model_.size(), method_);
  const double bytes = OperatorBytes(method_, decade);
  job_.cache().RequireFits(what, bytes);
  const Cached<Points> points = GetPoints();
  const Kernel kernel = model_.field()->kernel.Normalized();
  CovarianceOptions options = {.method = method_, .few_products = few_products_};
  if (!is_exact()) options.tolerance = decade;
  const Context context = job_.ContextFor(bytes - PointsBytes(model_.field()->geometry));
  return job_.LoadOrBuild<Covariance>(
      OperatorKey(decade),
      {.what = what,
       .build_bytes = bytes,
       .load_bytes = bytes,
       .build = [&] { return BuildCovariance(*points.value, kernel, options, context); },
       .load = [&](Reader& from) { return LoadCovariance(from, *points.value, kernel, context); },
       .save = SaveCovariance,
       .is_worth_saving = IsWorthSaving});
}

std::shared_ptr<const Covariance> PriorLayers::MakeFromMatrix() const {
  const auto& matrix = std::get<DenseInput>(model_.source);
  return job_.LoadOrBuild<Covariance>(
      OperatorKey(0),
      {.what = matrix.Describe(),
       .build_bytes = 2 * matrix.bytes(),
       .build = [&] { return ExplicitCovariance(matrix.ToMatrix(), job_.context()); },
       .is_worth_saving = [](const Covariance&) { return false; }});
}

Cached<Covariance> PriorLayers::GetKronecker(double decade) const {
  MarkUsed(decade);
  return job_.Derive<Covariance>(OperatorKey(decade), [&] {
    const auto get = [&](const PriorLayers& factor) {
      return factor.GetCovariance(factor.is_exact() ? 0 : decade);
    };
    const Cached<Covariance> time = InTime([&] { return get(*time_); });
    const Cached<Covariance> space = get(*space_);
    std::optional<ExponentialDecay> decay;
    if (const KernelInput* field = time_->model_.field()) {
      decay = AsExponentialDecay(field->kernel,
                                 std::get<DenseInput>(field->geometry.locations).AsVector());
    }
    const auto product =
        KroneckerCovariance(time.value, space.value, std::move(decay), job_.context());
    return Cached<Covariance>{product, product->bytes(), time.total_bytes() + space.total_bytes()};
  });
}

Cached<Covariance> PriorLayers::GetUnscaled(double decade) const {
  if (space_) return GetKronecker(decade);
  return job_.Get<Covariance>(OperatorKey(decade), Describe("operator", "", decade), [&] {
    const auto covariance = model_.field() ? MakeFromKernel(decade) : MakeFromMatrix();
    return Cached<Covariance>{covariance, covariance->bytes()};
  });
}

Cached<Covariance> PriorLayers::GetCovariance(double decade) const {
  if (variance_ == 1 && !model_.scale) return GetUnscaled(decade);
  MarkUsed(decade);
  return job_.Derive<Covariance>(MakeKey("scaled operator", key_, decade), [&] {
    Vector scale = Scale();
    const Cached<Covariance> unscaled = GetUnscaled(decade);
    const auto room =
        job_.Reserve(fmt::format("scale: {} values", model_.size()),
                     space_ ? kKroneckerBytesPerUnknown * static_cast<double>(model_.size()) : 0);
    const auto scaled =
        ScaleCovariance(unscaled.value, variance_, std::move(scale), job_.context());
    return Cached<Covariance>{scaled, scaled->bytes(), unscaled.total_bytes()};
  });
}

// NOLINTEND(misc-no-recursion)

}  // namespace hcov::server
