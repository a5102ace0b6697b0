#include "server/rpc/decode.h"

#include "core/base/cached.h"
#include "core/base/error.h"
#include "core/base/validate.h"
#include "core/model/checks.h"
#include "hcov/v1/inversion.pb.h"

namespace hcov::server {
namespace {

constexpr std::size_t kLongestKernel = 4096;

Method DecodeMethod(v1::Method method) {
  RequireIn("method", v1::Method_IsValid(method), "{}; it must be a value of hcov.v1.Method",
            static_cast<int>(method));
  static_assert(static_cast<int>(Method::kHss) == v1::Method_MAX, "both are numbered alike");
  return static_cast<Method>(method);
}

Kernel ParseKernel(const std::string& expression) {
  RequireIn("kernel", expression.size() <= kLongestKernel, "{} bytes long; the limit is {}",
            expression.size(), kLongestKernel);
  return Kernel::Parse(expression);
}

Field DecodeField(const ArrayDecoder& arrays, const v1::Model& model) {
  const v1::Geometry& geometry = model.geometry();
  RequireIn("model", geometry.has_grid() || geometry.has_points(),
            "no points, grid or covariance; it must have one of them");
  std::variant<Array, Grid> locations;
  if (geometry.has_grid()) {
    std::vector<GridAxis> axes;
    for (const v1::GridAxis& axis : geometry.grid().axes()) {
      axes.push_back({axis.lower(), axis.upper(), axis.cells()});
    }
    locations = Grid(std::move(axes));
  } else {
    locations = arrays.Dense("points", geometry.points());
  }
  RequireIn("kernel", !model.kernel().empty(), "not given; points and grids need one");
  return {std::move(locations), ParseKernel(model.kernel()),
          geometry.lonlat() ? CoordinateSystem::kLonLat : CoordinateSystem::kCartesian};
}

SpaceTime DecodeSpaceTime(const ArrayDecoder& arrays, const v1::TimeFactor& time,
                          const Prior& space) {
  const std::optional<Array> times = arrays.DenseIf(time.has_times(), "times", time.times());
  Prior factor;
  if (time.has_covariance()) {
    RequireIn("time_covariance", time.kernel().empty(),
              "given together with a time kernel; it takes its place");
    factor.source = arrays.Dense("time_covariance", time.covariance());
  } else {
    RequireIn("time_kernel", !time.kernel().empty(),
              "not given; time needs a kernel or a covariance");
    RequireIn("times", times.has_value(), "not given; a time kernel needs them");
    factor.source =
        Field{times.value_or(Array()), InTime([&] { return ParseKernel(time.kernel()); })};
  }
  return {Share(std::move(factor)), Share(space), times};
}

}  // namespace

Prior DecodeModel(const ArrayDecoder& arrays, const v1::Model& model) {
  Prior prior = {
      .source = {}, .method = DecodeMethod(model.method()), .tolerance = model.tolerance()};
  if (model.has_tolerance()) CheckTolerance(model.tolerance());
  if (model.has_covariance()) {
    RequireIn("covariance", !model.has_geometry() && model.kernel().empty(),
              "given together with {}; it takes the place of the kernel and its points",
              model.has_geometry() ? "a geometry" : "a kernel");
    prior.source = arrays.Dense("covariance", model.covariance());
  } else {
    prior.source = DecodeField(arrays, model);
  }
  if (model.has_time()) prior.source = DecodeSpaceTime(arrays, model.time(), prior);
  prior.scale = arrays.DenseIf(model.has_scale(), "scale", model.scale());
  return prior;
}

Survey DecodeSurvey(const ArrayDecoder& arrays, const v1::Survey& survey) {
  Measurement measurement;
  if (survey.has_rays()) measurement = Rays{arrays.Dense("rays", survey.rays())};
  if (survey.has_matrix()) {
    RequireIn("operator", survey.matrix().storage_case() != v1::Matrix::STORAGE_NOT_SET,
              "not given; a survey needs a matrix or rays");
    std::visit([&](const auto& matrix) { measurement = matrix; },
               arrays.DenseOrSparse("operator", survey.matrix()));
  }
  return {std::move(measurement), DecodeNoise(arrays, survey.noise()),
          DecodeDrift(arrays, survey.drift())};
}

Values DecodeNoise(const ArrayDecoder& arrays, const v1::Noise& noise) {
  if (!noise.has_variances() && !noise.has_covariance()) return noise.variance();
  Array array =
      arrays.Dense("noise", noise.has_variances() ? noise.variances() : noise.covariance());
  array.is_vector = noise.has_variances();
  return array;
}

Trend DecodeDrift(const ArrayDecoder& arrays, const v1::Drift& drift) {
  if (drift.has_table()) return {.table = arrays.Dense("drift", drift.table())};
  RequireIn("drift", v1::Trend_IsValid(drift.trend()),
            "trend {}; it must be a value of hcov.v1.Trend", static_cast<int>(drift.trend()));
  if (drift.trend() == v1::TREND_UNSPECIFIED) return {};
  return {.degree = drift.trend() - v1::TREND_CONSTANT};
}

Values DecodePriorMean(const ArrayDecoder& arrays, const v1::PriorMean& mean) {
  if (mean.has_values()) return arrays.Dense("prior_mean", mean.values());
  return mean.constant();
}

Aggregates DecodeAggregates(const ArrayDecoder& arrays, const v1::Aggregates& aggregates) {
  const bool with_covariance = !aggregates.skip_covariance();
  if (aggregates.has_matrix()) {
    return {arrays.DenseOrSparse("aggregates", aggregates.matrix()), with_covariance};
  }
  RequireIn("aggregates", aggregates.has_groups(), "empty; give a matrix or groups");
  const v1::Groups& groups = aggregates.groups();
  return {Groups{arrays.DenseIf(groups.has_regions(), "regions", groups.regions()),
                 arrays.DenseIf(groups.has_areas(), "areas", groups.areas()),
                 arrays.DenseIf(groups.has_windows(), "windows", groups.windows()),
                 arrays.DenseIf(groups.has_durations(), "durations", groups.durations())},
          with_covariance};
}

Solver DecodeSolver(int solver) {
  RequireIn("solver", v1::Solver_IsValid(solver), "{}; it must be a value of hcov.v1.Solver",
            solver);
  if (solver == v1::SOLVER_UNSPECIFIED) return Solver::kAuto;
  return solver == v1::SOLVER_DIRECT ? Solver::kDirect : Solver::kIterative;
}

}  // namespace hcov::server
