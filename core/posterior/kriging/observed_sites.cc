#include "core/posterior/kriging/observed_sites.h"

#include <fmt/format.h>

#include "core/base/error.h"
#include "core/base/validate.h"
#include "core/model/arrays.h"
#include "core/model/fields.h"
#include "core/model/keys.h"
#include "core/model/noise.h"
#include "core/model/one_kernel.h"
#include "core/model/site_prior.h"
#include "core/solver/inverse.h"

namespace hcov {

UnitPrior::UnitPrior(const Prior& paired) : model(AsOneKernel(paired).value()) {
  const Field::Levels& levels = model.field()->levels;
  if (levels.variables.empty()) return;
  const Vector deviations = (levels.deviations.array() > 0).select(levels.deviations, 1);
  units = deviations(levels.classes.value().AsVector().cast<Index>());
  model.scale = In(model.scale.value().AsVector());
}

Matrix UnitPrior::In(Matrix values) const {
  if (units.size() > 0 && values.size() > 0) values.array().colwise() /= units.array();
  return values;
}

Matrix UnitPrior::Out(Matrix values) const {
  if (units.size() > 0 && values.size() > 0) values.array().colwise() *= units.array();
  return values;
}

ObservedSites::ObservedSites(Resources& resources, const Prior& targets, const Survey& survey,
                             const Indices& present)
    : UnitPrior(PriorAtSites(resources, targets, std::get<Sites>(survey.measurement))),
      noise(AsValues(resources, survey.noise)) {
  const auto& sites = std::get<Sites>(survey.measurement);
  const Index all = sites.points.rows;
  if (sites.drift) RequireFinite("site_drift", sites.drift->ToMatrix());
  if (sites.prior_mean) RequireFinite("site_prior_mean", sites.prior_mean->AsVector());
  // For a matrix the check is a factorization.
  resources.CheckOnce(MakeKey("noise is valid", KeyOf(resources, noise)),
                      [&] { ToNoise(noise).CheckIsCovariance(); });
  RequireIn("observations", !present.empty(), "all {} are missing; kriging needs at least one",
            all);

  if (noise.is_matrix()) {
    if (units.size() > 0) noise = Array(In(In(noise.array->ToMatrix()).transpose()));
  } else if (units.size() > 0) {
    noise = Array(
        In(In(noise.array ? noise.array->ToMatrix() : Matrix::Constant(all, 1, noise.constant))));
  }
  const bool has_all = std::ssize(present) == all;
  const auto select = [&](const Array& array) {
    Matrix storage;
    return has_all ? array : Array(array.AsMatrix(storage)(present, Eigen::all));
  };
  if (!has_all) model.source = SomeOf(*model.field(), present);
  if (model.scale) model.scale = select(*model.scale);
  if (units.size() > 0) units = Vector(units(present));
  if (sites.drift) drift = select(*sites.drift).ToMatrix();
  if (sites.prior_mean) prior_mean = sites.prior_mean->AsVector()(present);
  if (!noise.array || has_all) return;
  noise =
      noise.is_matrix() ? Array(noise.array->ToMatrix()(present, present)) : select(*noise.array);
}

void CheckSitesDiffer(const KrigingProblem& problem, const Indices& rows) {
  const KernelSystem system = SystemOf(problem.sites);
  std::vector<std::string> groups;
  for (Indices group : NoiseFreeRepeats(system)) {
    for (Index& site : group) site = rows[site] + 1;
    groups.push_back(fmt::format("{}", fmt::join(group, ", ")));
  }
  if (!groups.empty()) {
    const std::string others = groups.size() > 1
                                   ? fmt::format(" The same holds for rows {}",
                                                 fmt::join(groups.begin() + 1, groups.end(), "; "))
                                   : "";
    FailIn("sites", ErrorCode::kInvalidArgument,
           "rows {} coincide and have no noise, so the system is singular; average them, or "
           "give them a noise variance{}{}",
           groups.front(), others.empty() ? "" : ".", others);
  }
}

void CheckSitesVary(const KrigingProblem& problem, const Indices& rows) {
  const Vector noise = problem.sites.noise.Variances(problem.site_count());
  for (Index site = 0; site < noise.size(); ++site) {
    RequireIn("sites", noise[site] > 0 || problem.SiteScale(site) > 0,
              "row {} has a scale of 0 and no noise, so the system is singular; remove it, or "
              "give it a noise variance",
              rows[site] + 1);
  }
}

}  // namespace hcov
