#include "hcov/detail/drift.h"

#include <cmath>

#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/base/validate.h"
#include "core/geometry/longitudes.h"
#include "core/geometry/polynomials.h"

namespace hcov {
namespace {

std::vector<std::string> AxisNames(const Points& points) {
  if (points.system() == CoordinateSystem::kLonLat) return {"lon", "lat"};
  std::vector<std::string> names(points.dimension());
  for (int a = 0; a < points.dimension(); ++a) {
    names[a] = points.dimension() <= 3 ? std::string(1, "xyz"[a]) : fmt::format("x{}", a + 1);
  }
  return names;
}

// Whether every column of `wanted` is a combination of those of `basis`.
bool Spans(const Matrix& basis, Matrix wanted) {
  if (basis.cols() >= basis.rows()) return true;
  const double size = wanted.norm();
  QrFactor(basis).ApplyQ(Transpose::kYes, wanted);
  return wanted.bottomRows(basis.rows() - basis.cols()).norm() <= 1e-8 * size;
}

}  // namespace

Drift::Drift(Matrix basis, Matrix to_user, std::vector<std::string> names)
    : basis_(std::move(basis)), to_user_(std::move(to_user)), names_(std::move(names)) {}

Drift Drift::None(Index size) { return {Matrix(size, 0), Matrix(), {}}; }

Drift Drift::Constant(Index size) {
  return {Matrix::Ones(size, 1), Matrix::Ones(1, 1), {"constant"}};
}

Drift Drift::Polynomial(const Points& points, int degree) {
  Matrix coordinates = ContinuousCoordinates(points);
  std::vector<std::string> names = AxisNames(points);
  if (points.marks().times.size() > 0) {
    coordinates.conservativeResize(Eigen::NoChange, points.dimension() + 1);
    coordinates.rightCols(1) = points.marks().times;
    names.emplace_back("t");
  }
  return NamedPolynomial(coordinates, names, degree);
}

Drift Drift::Polynomial(const Points& points, const Vector& times, int degree) {
  Matrix coordinates(times.size() * points.size(), points.dimension() + 1);
  const Matrix in_space = ContinuousCoordinates(points);
  for (Index time = 0; time < times.size(); ++time) {
    auto rows = coordinates.middleRows(time * points.size(), points.size());
    rows.leftCols(points.dimension()) = in_space;
    rows.col(points.dimension()).setConstant(times[time]);
  }
  std::vector<std::string> names = AxisNames(points);
  names.emplace_back("t");
  return NamedPolynomial(coordinates, names, degree);
}

Drift Drift::NamedPolynomial(const Matrix& coordinates, const std::vector<std::string>& axis_names,
                             int degree) {
  RequireIn("drift", degree >= 0 && degree <= 2, "degree {}; it must be 0, 1 or 2", degree);
  const int axes = degree > 0 ? static_cast<int>(coordinates.cols()) : 0;
  const Index terms = PolynomialTerms(axes, degree);
  RequireIn("drift", degree == 0 || terms <= coordinates.rows(),
            "{} terms for {} unknowns; there must be no more terms than unknowns", terms,
            coordinates.rows());
  Matrix basis = PolynomialBasis(coordinates, degree, coordinates);
  Matrix to_user = Matrix::Identity(terms, terms);
  std::vector<std::string> names = {"constant"};
  // u = (x - centre) / radius = slope * x + offset.
  for (int a = 0; a < axes; ++a) {
    const auto [centre, radius] = AxisFrame(coordinates.col(a));
    to_user(1 + a, 1 + a) = 1 / radius;
    to_user(0, 1 + a) = -centre / radius;
    names.push_back(axis_names[a]);
  }
  Index term = 1 + axes;
  for (int a = 1; degree == 2 && a <= axes; ++a) {
    for (int b = a; b <= axes; ++b, ++term) {
      to_user(term, term) = to_user(a, a) * to_user(b, b);
      to_user(a, term) += to_user(a, a) * to_user(0, b);
      to_user(b, term) += to_user(0, a) * to_user(b, b);
      to_user(0, term) = to_user(0, a) * to_user(0, b);
      names.push_back(a == b ? names[a] + "^2" : names[a] + "*" + names[b]);
    }
  }
  return {std::move(basis), std::move(to_user), std::move(names)};
}

Drift Drift::Table(Matrix columns) {
  RequireFinite("drift", columns);
  const Index terms = columns.cols();
  RequireIn("drift", terms <= columns.rows(),
            "{} rows and {} columns; it must have a row per unknown and a column per term",
            columns.rows(), terms);
  Matrix to_user = Matrix::Identity(terms, terms);
  std::vector<std::string> names;
  // Gram-Schmidt, so that raw coordinates such as eastings do no harm. A column that repeats the
  // earlier ones becomes zero, and is refused by name when the system is factored.
  for (Index j = 0; j < terms; ++j) {
    names.push_back(fmt::format("column {}", j + 1));
    const double size = columns.col(j).stableNorm();
    for (int repeat = 0; repeat < 2; ++repeat) {
      const Vector shares = columns.leftCols(j).transpose() * columns.col(j);
      columns.col(j) -= columns.leftCols(j) * shares;
      to_user.col(j) -= to_user.leftCols(j) * shares;
    }
    const double left = columns.col(j).stableNorm();
    const double scale = left > 1e-12 * size ? 1 / left : 0;
    columns.col(j) *= scale;
    to_user.col(j) *= scale;
  }
  return {std::move(columns), std::move(to_user), std::move(names)};
}

void Drift::AddPart(const std::string& name, IndexSpan unknowns, const Drift& part) {
  const Index added = part.terms();
  const Index all = terms() + added;
  basis_.conservativeResizeLike(Matrix::Zero(basis_.rows(), all));
  basis_.rightCols(added)(unknowns, Eigen::all) = part.basis_;
  to_user_.conservativeResizeLike(Matrix::Zero(all, all));
  to_user_.bottomRightCorner(added, added) = part.to_user_;
  for (const std::string& term : part.names_) names_.push_back(fmt::format("{}.{}", name, term));
}

void CheckVarianceIsDefined(const Kernel& kernel, const Points& points, const Vector& scale,
                            const Drift& drift, Index first) {
  const auto degree = kernel.RequiredDriftDegree(static_cast<int>(points.positions().cols()));
  RequireIn("kernel", degree.has_value() && *degree <= 2,
            "{} is not a valid covariance here, so it defines no variance; ask for the mean "
            "alone, or choose another kernel",
            kernel.ToString());
  if (!degree || *degree < 0) return;
  // On the sphere, the polynomials that count are those of the 3-D position.
  Matrix wanted = Drift::Polynomial(Points(points.positions()), *degree).basis();
  if (scale.size() == points.size()) wanted.array().colwise() *= scale.array();
  if (first + points.size() > drift.basis().rows()) return;
  Matrix padded = Matrix::Zero(drift.basis().rows(), wanted.cols());
  padded.middleRows(first, points.size()) = wanted;
  RequireIn("drift", Spans(drift.basis(), std::move(padded)),
            "the kernel {} is a generalized covariance, and defines a variance only with a "
            "drift that includes {}{}",
            kernel.ToString(),
            *degree == 0 ? "a constant" : (*degree == 1 ? "linear terms" : "quadratic terms"),
            scale.size() > 0 ? " times the scale" : "");
}

}  // namespace hcov
