#include "server/rpc/decode.h"

#include <algorithm>

#include "core/base/cached.h"
#include "core/base/error.h"
#include "core/base/validate.h"
#include "core/geometry/cell_areas.h"
#include "core/model/checks.h"
#include "core/model/parts.h"
#include "hcov/v1/inversion.pb.h"

namespace hcov::server {
namespace {

constexpr std::size_t kLongestKernel = 4096;
// Core has a tighter limit, but only once all are decoded.
constexpr int kMostParts = 1024;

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
    locations = DecodeGrid(geometry.grid());
  } else {
    locations = arrays.Dense("points", geometry.points());
  }
  RequireIn("kernel", !model.kernel().empty(), "not given; points and grids need one");
  std::optional<Zone> zone;
  if (model.has_zone())
    zone = Zone{arrays.Dense("zones", model.zone().labels()), model.zone().label(),
                model.zone().name()};
  return {std::move(locations),
          ParseKernel(model.kernel()),
          geometry.lonlat() ? CoordinateSystem::kLonLat : CoordinateSystem::kCartesian,
          model.kernel(),
          arrays.DenseIf(model.has_lengths(), "lengths", model.lengths()),
          arrays.DenseIf(model.has_angles(), "angles", model.angles()),
          std::move(zone)};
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
        Field{times.value_or(Array()), InTime([&] { return ParseKernel(time.kernel()); }),
              CoordinateSystem::kCartesian, time.kernel()};
  }
  return {Share(std::move(factor)),
          Share(space),
          times,
          {time.variables().begin(), time.variables().end()}};
}

// NOLINTBEGIN(misc-no-recursion): as deep as parts nest, which protobuf limits.

int CountParts(const v1::Model& model) {
  int count = model.parts_size();
  for (const v1::Part& part : model.parts()) count += CountParts(part.model());
  return count;
}

Parts DecodeParts(const ArrayDecoder& arrays, const v1::Model& model) {
  RequireIn("parts",
            !model.has_geometry() && model.kernel().empty() && !model.has_covariance() &&
                !model.has_sparse_covariance() && !model.has_time(),
            "given with a geometry, kernel, covariance or time; each part has its own");
  RequireIn("parts", CountParts(model) <= kMostParts, "{} of them, which is far too many",
            CountParts(model));
  Parts parts;
  if (std::ranges::any_of(model.parts(),
                          [](const v1::Part& part) { return !part.name().empty(); })) {
    for (const v1::Part& part : model.parts()) parts.names.push_back(part.name());
  }
  for (const v1::Part& part : model.parts()) {
    const Member named = {.prior = {}, .path = {parts.NameOf(parts.members.size())}};
    Prior member = named.Blamed([&] { return DecodeModel(arrays, part.model()); });
    if (part.has_multiple()) member.multiple *= part.multiple();
    parts.members.push_back(Share(std::move(member)));
  }
  return parts;
}

// NOLINTEND(misc-no-recursion)

AnyMatrix DecodeOperator(const ArrayDecoder& arrays, const v1::Matrix& matrix) {
  RequireIn("operator", matrix.storage_case() != v1::Matrix::STORAGE_NOT_SET,
            "not given; a survey needs a matrix or rays");
  return arrays.DenseOrSparse("operator", matrix);
}

Joint::Piece DecodePiece(const ArrayDecoder& arrays, const v1::Measurement& given) {
  Joint::Piece piece = {{}, given.part()};
  if (given.has_rays()) {
    piece.measurement = Rays{arrays.Dense("rays", given.rays())};
  } else if (given.has_sites()) {
    piece.measurement = Sites{
        arrays.Dense("sites", given.sites()),
        arrays.DenseIf(given.has_site_scale(), "site_scale", given.site_scale()),
        arrays.DenseIf(given.has_site_drift(), "site_drift", given.site_drift()),
        arrays.DenseIf(given.has_site_prior_mean(), "site_prior_mean", given.site_prior_mean()),
        arrays.DenseIf(given.has_site_zones(), "site_zones", given.site_zones()),
        arrays.DenseIf(given.has_site_lengths(), "site_lengths", given.site_lengths()),
        arrays.DenseIf(given.has_site_angles(), "site_angles", given.site_angles())};
  } else {
    std::visit([&](const auto& matrix) { piece.measurement = matrix; },
               DecodeOperator(arrays, given.matrix()));
  }
  return piece;
}

Survey DecodeJoint(const ArrayDecoder& arrays, const v1::Survey& survey) {
  RequireIn("joint", survey.measurement_case() == v1::Survey::MEASUREMENT_NOT_SET,
            "given with a matrix or rays; it takes their place");
  RequireIn("joint", survey.joint_size() <= kMostParts, "{} surveys, which is far too many",
            survey.joint_size());
  std::vector<Survey> surveys;
  for (const v1::JointSurvey& member : survey.joint()) {
    RequireIn("noise", !member.has_noise() || !survey.has_noise(),
              "given for the joint surveys and for one of them; give it in one place");
    Member named;
    if (survey.joint_size() > 1) named.path = {fmt::format("survey {}", surveys.size() + 1)};
    named.Blamed([&] {
      std::vector<Joint::Piece> pieces;
      for (const v1::Measurement& piece : member.measurements()) {
        pieces.push_back(DecodePiece(arrays, piece));
      }
      surveys.push_back({Joint{{std::move(pieces)}}, DecodeNoise(arrays, member.noise())});
    });
  }
  Survey joined = JoinSurveys(surveys);
  if (survey.has_noise()) joined.noise = DecodeNoise(arrays, survey.noise());
  joined.drift = DecodeDrift(arrays, survey.drift());
  return joined;
}

Trend DecodeOneDrift(const ArrayDecoder& arrays, const v1::Drift& drift) {
  if (drift.has_table()) return {.table = arrays.Dense("drift", drift.table())};
  RequireIn("drift", v1::Trend_IsValid(drift.trend()),
            "trend {}; it must be a value of hcov.v1.Trend", static_cast<int>(drift.trend()));
  if (drift.trend() == v1::TREND_UNSPECIFIED) return {};
  return {.degree = drift.trend() - v1::TREND_CONSTANT};
}

Array AreasOf(const ArrayDecoder& arrays, const v1::Cells& cells) {
  return CellAreas(DecodeGrid(cells.grid()),
                   cells.lonlat() ? CoordinateSystem::kLonLat : CoordinateSystem::kCartesian,
                   arrays.Dense("cells", cells.numbers()));
}

template <typename Message>
std::variant<Groups, AnyMatrix> DecodeForm(const ArrayDecoder& arrays, const Message& aggregates) {
  if (aggregates.has_matrix()) return arrays.DenseOrSparse("aggregates", aggregates.matrix());
  RequireIn("aggregates", aggregates.has_groups(), "empty; give a matrix or groups");
  const v1::Groups& groups = aggregates.groups();
  return Groups{arrays.DenseIf(groups.has_regions(), "regions", groups.regions()),
                groups.has_cells() ? AreasOf(arrays, groups.cells())
                                   : arrays.DenseIf(groups.has_areas(), "areas", groups.areas()),
                arrays.DenseIf(groups.has_windows(), "windows", groups.windows()),
                arrays.DenseIf(groups.has_durations(), "durations", groups.durations())};
}

}  // namespace

Grid DecodeGrid(const v1::Grid& grid) {
  std::vector<GridAxis> axes;
  for (const v1::GridAxis& axis : grid.axes())
    axes.push_back({axis.lower(), axis.upper(), axis.cells()});
  return Grid(std::move(axes));
}

bool VariesWithPlace(const v1::Model& model) {
  return model.has_lengths() || model.has_angles() || model.has_zone();
}

bool DescribesMatrix(const v1::Model& model) {
  return model.has_geometry() || !model.kernel().empty() || model.has_covariance() ||
         model.has_scale() || model.has_time() || model.has_sparse_covariance() ||
         model.parts_size() > 0 || VariesWithPlace(model);
}

// NOLINTNEXTLINE(misc-no-recursion): as deep as parts nest.
Prior DecodeModel(const ArrayDecoder& arrays, const v1::Model& model) {
  if (!model.name().empty()) {
    RequireIn("name", arrays.find_published != nullptr, "'{}'; here a model must be given in full",
              model.name());
    return arrays.find_published(model);
  }
  RequireIn("fitted", model.fitted_size() == 0,
            "given without a name; it is for a published model");
  Prior prior = {
      .source = {}, .method = DecodeMethod(model.method()), .tolerance = model.tolerance()};
  if (model.has_tolerance()) CheckTolerance(model.tolerance());
  RequireIn("model", !VariesWithPlace(model) || !model.kernel().empty(),
            "lengths, angles or a zone without a kernel; give them beside each kernel");
  if (model.parts_size() > 0) {
    prior.source = DecodeParts(arrays, model);
  } else if (model.has_covariance() || model.has_sparse_covariance()) {
    RequireIn("covariance", !model.has_covariance() || !model.has_sparse_covariance(),
              "given both dense and sparse; give only one");
    RequireIn("covariance", !model.has_geometry() && model.kernel().empty(),
              "given together with {}; it takes the place of the kernel and its points",
              model.has_geometry() ? "a geometry" : "a kernel");
    if (model.has_covariance()) {
      prior.source = arrays.Dense("covariance", model.covariance());
    } else {
      prior.source = arrays.Sparse("covariance", model.sparse_covariance());
    }
  } else {
    prior.source = DecodeField(arrays, model);
  }
  if (model.has_time()) prior.source = DecodeSpaceTime(arrays, model.time(), prior);
  prior.scale = arrays.DenseIf(model.has_scale(), "scale", model.scale());
  return prior;
}

Survey DecodeSurvey(const ArrayDecoder& arrays, const v1::Survey& survey) {
  if (survey.joint_size() > 0) return DecodeJoint(arrays, survey);
  Measurement measurement;
  if (survey.has_rays()) measurement = Rays{arrays.Dense("rays", survey.rays())};
  if (survey.has_matrix()) {
    std::visit([&](const auto& matrix) { measurement = matrix; },
               DecodeOperator(arrays, survey.matrix()));
  }
  return {std::move(measurement), DecodeNoise(arrays, survey.noise()),
          DecodeDrift(arrays, survey.drift())};
}

NoiseModel DecodeNoise(const ArrayDecoder& arrays, const v1::Noise& noise) {
  if (noise.has_model()) {
    RequireIn("noise", !noise.has_variances() && !noise.has_covariance() && !(noise.variance() > 0),
              "given as a model and as values; give only one");
    return InNoise([&] { return DecodeModel(arrays, noise.model()); });
  }
  if (!noise.has_variances() && !noise.has_covariance()) return noise.variance();
  Array array =
      arrays.Dense("noise", noise.has_variances() ? noise.variances() : noise.covariance());
  array.is_vector = noise.has_variances();
  return array;
}

Trend DecodeDrift(const ArrayDecoder& arrays, const v1::Drift& drift) {
  if (drift.parts_size() == 0) return DecodeOneDrift(arrays, drift);
  RequireIn("drift", drift.form_case() == v1::Drift::FORM_NOT_SET,
            "given by part and for the whole; give only one");
  Trend trend = {.degree = -1};
  for (const v1::PartDrift& part : drift.parts()) {
    RequireIn("drift", part.drift().parts_size() == 0, "that of a part cannot have parts");
    const Trend own = DecodeOneDrift(arrays, part.drift());
    trend.parts.push_back({part.part(), own.degree, own.table});
  }
  return trend;
}

Values DecodePriorMean(const ArrayDecoder& arrays, const v1::PriorMean& mean) {
  if (mean.has_values()) return arrays.Dense("prior_mean", mean.values());
  return mean.constant();
}

Aggregates DecodeAggregates(const ArrayDecoder& arrays, const v1::Aggregates& aggregates) {
  Aggregates result = {Groups{}, !aggregates.skip_covariance(), aggregates.averaging_kernel()};
  if (aggregates.parts_size() == 0) {
    std::visit([&](const auto& form) { result.form = form; }, DecodeForm(arrays, aggregates));
    return result;
  }
  RequireIn("aggregates", aggregates.form_case() == v1::Aggregates::FORM_NOT_SET,
            "given by part and for the whole; give only one");
  auto& parts = result.form.emplace<std::vector<Aggregates::OfPart>>();
  for (const v1::PartAggregates& part : aggregates.parts()) {
    parts.push_back({part.part(), DecodeForm(arrays, part)});
  }
  return result;
}

Solver DecodeSolver(int solver) {
  RequireIn("solver", v1::Solver_IsValid(solver), "{}; it must be a value of hcov.v1.Solver",
            solver);
  if (solver == v1::SOLVER_UNSPECIFIED) return Solver::kAuto;
  return solver == v1::SOLVER_DIRECT ? Solver::kDirect : Solver::kIterative;
}

}  // namespace hcov::server
