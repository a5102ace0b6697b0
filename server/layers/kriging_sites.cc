#include "server/layers/kriging_sites.h"

#include "core/base/validate.h"
#include "core/operator/build.h"
#include "proto/wire.h"
#include "server/layers/noise.h"

namespace hcov::server {
namespace {

void CheckValues(Job& job, const KrigingInput& input, CoordinateSystem system) {
  const SitesInput& sites = input.sites;
  RenameInErrors("points", "sites", [&] { const Points checked(sites.points.ToMatrix(), system); });
  if (sites.scale) {
    RenameInErrors("scale", sites.scale->field,
                   [&] { CheckScale(sites.scale->AsVector(), sites.points.rows); });
  }
  if (sites.drift) RequireFinite(sites.drift->field, sites.drift->ToMatrix());
  if (sites.prior_mean) RequireFinite(sites.prior_mean->field, sites.prior_mean->AsVector());
  // For a matrix the check is a factorization, so the fact that it passed is cached.
  job.Derive<bool>(MakeKey("noise is valid", KeyOf(input.noise, job)), [&] {
    ToNoise(input.noise).CheckIsCovariance();
    return MakeCached(true);
  });
}

}  // namespace

DenseInput OwnArrays::Keep(std::string_view field, Matrix values) {
  const Matrix& kept = arrays_.emplace_back(std::move(values));
  return {.field = field,
          .raw = {wire::AsBytes(kept.data(), kept.size())},
          .rows = kept.rows(),
          .columns = kept.cols(),
          .is_vector = false};
}

ObservedSites::ObservedSites(Job& job, const ModelInput& targets, const KrigingInput& input)
    : rows_(PresentObservations(input.data.observations.AsVector())),
      model_(targets),
      noise_(input.noise) {
  const SitesInput& sites = input.sites;
  GeometryInput& geometry = std::get<KernelInput>(model_.source).geometry;
  CheckValues(job, input, geometry.system);
  const Index all = sites.points.rows;
  Require(!rows_.empty(), "observations: all {} are missing; kriging needs at least one", all);
  if (const Index missing = all - std::ssize(rows_); missing > 0) {
    job.Warn(fmt::format("observations: dropped {} of {} as missing", missing, all));
    if (noise_.is_full) {
      noise_.array = arrays_.Keep("noise", noise_.array->ToMatrix()(rows_, rows_));
    } else if (noise_.array) {
      noise_.array = Select(*noise_.array);
    }
  }
  geometry.locations = Select(sites.points);
  if (sites.scale) model_.scale = Select(*sites.scale);

  innovation_ = RowsOf(input.data.observations);
  if (sites.prior_mean) {
    innovation_ -= RowsOf(*sites.prior_mean);
  } else {
    innovation_.array() -= std::get<double>(input.data.prior_mean);
  }
  Require(innovation_.allFinite(),
          "observations: they overflow once the prior mean is taken off; rescale both");
}

Matrix ObservedSites::RowsOf(const DenseInput& array) const {
  Matrix storage;
  return array.AsMatrix(storage)(rows_, Eigen::all);
}

DenseInput ObservedSites::Select(const DenseInput& array) {
  return array.rows == std::ssize(rows_) ? array : arrays_.Keep(array.field, RowsOf(array));
}

void RenameInErrors(std::string_view called, std::string_view field,
                    const std::function<void()>& work) {
  try {
    work();
  } catch (const Error& error) {
    const std::string_view message = error.what();
    if (!message.starts_with(fmt::format("{}:", called))) throw;
    Fail(error.code(), "{}{}", field, message.substr(called.size()));
  }
}

}  // namespace hcov::server
