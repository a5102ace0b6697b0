#include "server/layers/prior.h"

#include <algorithm>
#include <cmath>

#include "core/base/validate.h"
#include "core/operator/build.h"
#include "core/operator/tighten.h"

namespace hcov::server {
namespace {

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

// The peak of a build. Ranks are not known beforehand, so the figures of compressed formats are
// typical ones; those of HODLR and HSS are for the curves that they suit.
double OperatorBytes(const GeometryInput& geometry, Method method) {
  const auto size = static_cast<double>(geometry.size());
  const double dimension = std::min(3.0, static_cast<double>(geometry.dimension()));
  double per_point = 400 * dimension;
  // A larger dense operator is evaluated in each product, not stored.
  if (method == Method::kDense) per_point = 8 * size * size <= 0x1p30 ? 8 * size : 64;
  if (method == Method::kFft) per_point = 24 * std::exp2(dimension);
  // Without nested bases, each level of the tree has its own.
  const double levels = std::max(1.0, std::log2(size / 64));
  if (method == Method::kH) per_point = std::min(8 * size, 100 * dimension * dimension * levels);
  if (method == Method::kHodlr) per_point = std::min(8 * size, 500 + 150 * levels);
  return PointsBytes(geometry) + size * per_point;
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

PriorLayers::PriorLayers(Job& job, const ModelInput& model, Index measurements)
    : job_(job), model_(model) {
  if (const KernelInput* field = model.field()) {
    points_key_ = PointsKey(field->geometry, job);
    source_key_ = MakeKey("kernel", points_key_, field->kernel.Normalized().ToString());
    method_ = ResolveMethod(measurements);
    // Small operators are worth more shared between products and inversions.
    few_products_ = measurements > 0 && method_ == Method::kH2 && model.size() > 50'000;
    variance_ = field->kernel.OverallVariance();
  } else {
    source_key_ = MakeKey("explicit", KeyOf(std::get<DenseInput>(model.source), job));
  }
  matrix_key_ =
      MakeKey("matrix", source_key_, variance_, model.scale ? KeyOf(*model.scale, job) : "");
  SetMethod(method_);
}

void PriorLayers::SetMethod(Method method) {
  method_ = method;
  unscaled_key_ = MakeKey("format", source_key_, MethodName(method), few_products_);
  key_ = MakeKey("prior", matrix_key_, MethodName(method));
}

// The choice looks at every point, so it is cached too.
Method PriorLayers::ResolveMethod(Index measurements) const {
  if (model_.method != Method::kAuto) return model_.method;
  const auto choose = [&] {
    // Spare the memory of the points if not even the leanest format would fit.
    job_.cache().RequireFits(DescribeOperator(model_.size(), Method::kAuto),
                             OperatorBytes(model_.field()->geometry, Method::kFft));
    return MakeCached(ChooseMethod(*GetPoints().value, model_.field()->kernel, measurements));
  };
  return *job_.Derive<Method>(MakeKey("method", source_key_, measurements), choose).value;
}

std::vector<double> PriorLayers::Decades(double tolerance) const {
  return is_exact() ? std::vector{0.0} : DecadesFrom(tolerance);
}

double PriorLayers::ChooseDecade(double tolerance) const {
  const std::vector<double> decades = Decades(tolerance);
  for (const double decade : decades) {
    if (job_.cache().Find(MakeKey("operator", unscaled_key_, decade))) return decade;
  }
  return decades.front();
}

Cached<Points> PriorLayers::GetPoints() const {
  return job_.Derive<Points>(points_key_, [&] {
    const GeometryInput& geometry = model_.field()->geometry;
    const auto room = job_.cache().Reserve(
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

Cached<Covariance> PriorLayers::GetUnscaled(double decade) const {
  return job_.Build<Covariance>(MakeKey("operator", unscaled_key_, decade), [&] {
    std::shared_ptr<const Covariance> built;
    if (const KernelInput* field = model_.field()) {
      const std::string what = DescribeOperator(model_.size(), method_);
      const double bytes = OperatorBytes(field->geometry, method_);
      job_.cache().RequireFits(what, bytes);
      const Cached<Points> points = GetPoints();
      const auto room = job_.cache().Reserve(what, bytes);
      CovarianceOptions options = {.method = method_, .few_products = few_products_};
      if (!is_exact()) options.tolerance = decade;
      built = BuildCovariance(*points.value, field->kernel.Normalized(), options, job_.context());
    } else {
      const auto& matrix = std::get<DenseInput>(model_.source);
      const auto room = job_.cache().Reserve(matrix.Describe(), 2 * matrix.bytes());
      built = ExplicitCovariance(matrix.ToMatrix(), job_.context());
    }
    return Cached<Covariance>{built, built->bytes()};
  });
}

Cached<Covariance> PriorLayers::GetCovariance(double decade) const {
  if (variance_ == 1 && !model_.scale) return GetUnscaled(decade);
  return job_.Derive<Covariance>(MakeKey("scaled operator", key_, decade), [&] {
    Vector scale = Scale();
    const Cached<Covariance> unscaled = GetUnscaled(decade);
    const auto scaled =
        ScaleCovariance(unscaled.value, variance_, std::move(scale), job_.context());
    return Cached<Covariance>{scaled, scaled->bytes(), unscaled.total_bytes()};
  });
}

}  // namespace hcov::server
