#include "core/posterior/kriging/shared_drift.h"

#include <algorithm>
#include <cmath>

#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/base/validate.h"
#include "core/geometry/longitudes.h"
#include "core/geometry/polynomials.h"
#include "core/model/parts.h"
#include "core/model/variables.h"
#include "core/posterior/system/identifiability.h"
#include "core/posterior/system/seen_drift.h"
#include "hcov/detail/drift.h"

namespace hcov {
namespace {

constexpr Index kMostPolynomialTerms = 1000;

Matrix Unwrapped(const Points& points, double centre) {
  Matrix coordinates = LongitudesAround(points, centre);
  for (Index i = 0; i < coordinates.rows(); ++i) {
    RequireIn(
        "drift", std::abs(coordinates(i, 0) - centre) <= 90 && std::abs(coordinates(i, 1)) < 90,
        "a polynomial in longitude would leave a seam, since the points "
        "reach a pole or more than 90 degrees of longitude from the middle of the sites; use a "
        "constant drift, or a table of terms such as 1, sin(lat) and cos(lat) cos(lon)");
  }
  return coordinates;
}

// Scaling would make a coordinate that varies only by rounding look as good as any other.
void FlattenRoundingErrors(Matrix& coordinates) {
  const Vector spans = coordinates.colwise().maxCoeff() - coordinates.colwise().minCoeff();
  for (Index a = 0; a < coordinates.cols(); ++a) {
    if (spans[a] > 1e-14 * std::max(coordinates.col(a).cwiseAbs().maxCoeff(), spans.maxCoeff())) {
      continue;
    }
    coordinates.col(a).setConstant(coordinates.col(a).maxCoeff());
  }
}

// `drift` has the sites in its first rows.
SharedDrift Orthonormalize(const Drift& drift, Index sites, const Matrix& at_targets) {
  SeenDrift seen(drift, drift.basis().topRows(sites), Vector::Ones(sites));
  return {std::move(seen.basis), at_targets * seen.to_drift, drift.to_user() * seen.to_drift,
          drift.names()};
}

}  // namespace

SharedDrift PolynomialDrift(const Points& sites, const Points& targets, int degree) {
  if (degree < 0) return {Matrix(sites.size(), 0), Matrix(targets.size(), 0), Matrix(), {}};
  const bool unwraps = degree > 0 && sites.system() == CoordinateSystem::kLonLat;
  const double centre = unwraps ? CentralLongitude(sites) : 0;
  const auto coordinates_of = [&](const Points& points) {
    Matrix coordinates = unwraps ? Unwrapped(points, centre) : points.coordinates();
    if (&points == &sites) FlattenRoundingErrors(coordinates);
    if (points.marks().times.size() == 0) return coordinates;
    coordinates.conservativeResize(Eigen::NoChange, points.dimension() + 1);
    coordinates.rightCols(1) = points.marks().times;
    return coordinates;
  };
  const Matrix frame = coordinates_of(sites);
  const Index terms = PolynomialTerms(frame.cols(), degree);
  RequireIn("drift", terms <= kMostPolynomialTerms, "{} terms; the limit is {}", terms,
            kMostPolynomialTerms);
  const Matrix at_targets = PolynomialBasis(frame, degree, coordinates_of(targets));
  // With fewer sites than terms, copies let the check name the first term too many.
  const Index copies = (terms + sites.size() - 1) / sites.size();
  const Points copied(
      Points(frame.leftCols(sites.dimension()).replicate(copies, 1), sites.system()),
      {.times = sites.marks().times.replicate(copies, 1)});
  return Orthonormalize(Drift::Polynomial(copied, degree), sites.size(), at_targets);
}

Points WithoutSeam(const Points& sites) {
  if (sites.system() != CoordinateSystem::kLonLat) return sites;
  return Points(Unwrapped(sites, CentralLongitude(sites)), sites.system());
}

SharedDrift TableDrift(Matrix at_sites, ConstMatrixRef at_targets) {
  RequireFinite("drift", at_targets);
  const Index sites = at_sites.rows();
  RequireIn("drift", at_sites.cols() <= sites,
            "the term 'column {}' cannot be estimated from {} observations; use a drift "
            "without it",
            sites + 1, sites);
  const Drift drift = Drift::Table(std::move(at_sites));
  return Orthonormalize(drift, sites, at_targets * drift.to_user());
}

SharedDrift DriftOf(const Trend& trend, const Prior& prior, const Points& targets,
                    const Points& sites, const Matrix& at_sites) {
  const std::vector<Trend::OfPart> trends = TrendsOfVariables(trend, prior);
  Matrix storage;
  if (trends.empty() && trend.table) return TableDrift(at_sites, trend.table->AsMatrix(storage));
  SharedDrift all = PolynomialDrift(sites, targets, trends.empty() ? trend.degree : -1);
  for (const Trend::OfPart& own : trends) {
    if (own.degree < 0 && !own.table) continue;
    const auto rows_of = [&,
                          variable = FindVariable("drift", prior, own.part)](const Points& points) {
      Indices rows = AllIndices(points.size());
      std::erase_if(
          rows, [&](Index i) { return static_cast<Index>(points.marks().classes[i]) != variable; });
      return rows;
    };
    const Indices from = rows_of(sites);
    const Indices to = rows_of(targets);
    RequireIn("drift", !from.empty(),
              "'{}' has no observations to estimate it from; give that variable a prior mean and "
              "no drift",
              own.part);
    RequireIn("site_drift", !own.table || own.table->columns <= at_sites.cols(),
              "{} columns; it must have those of the drift of '{}'", at_sites.cols(), own.part);
    const SharedDrift part =
        Member{.prior = {}, .path = {fmt::format("variable '{}'", own.part)}}.Blamed([&] {
          return own.table ? TableDrift(at_sites.leftCols(own.table->columns)(from, Eigen::all),
                                        Matrix(own.table->AsMatrix(storage)(to, Eigen::all)))
                           : PolynomialDrift(sites.Some(from), targets.Some(to), own.degree);
        });
    const Index terms = all.terms() + part.terms();
    all.at_sites.conservativeResizeLike(Matrix::Zero(sites.size(), terms));
    all.at_sites.rightCols(part.terms())(from, Eigen::all) = part.at_sites;
    all.at_targets.conservativeResizeLike(Matrix::Zero(targets.size(), terms));
    all.at_targets.rightCols(part.terms())(to, Eigen::all) = part.at_targets;
    all.to_user.conservativeResizeLike(Matrix::Zero(terms, terms));
    all.to_user.bottomRightCorner(part.terms(), part.terms()) = part.to_user;
    for (const std::string& name : part.names)
      all.names.push_back(fmt::format("{}.{}", own.part, name));
  }
  return all;
}

void CheckVarianceIsDefined(const KrigingProblem& problem) {
  if (problem.has_prior_variance()) return;
  const Points all(Stack(problem.targets->coordinates(), problem.sites.points->coordinates()),
                   problem.targets->system());
  CheckVarianceIsDefined(*problem.sites.kernel, all,
                         Stack(problem.target_scale, problem.sites.scale),
                         Drift::Table(Stack(problem.drift.at_targets, problem.drift.at_sites)));
}

}  // namespace hcov
