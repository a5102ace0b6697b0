#include "core/kernel/frame.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <numbers>

#include "core/kernel/family.h"

namespace hcov {
namespace {

// Rounding then moves no point by more than 1e-11 of a length.
constexpr double kMostLengthsFromMiddle = 1e5;

bool IsIsotropic(const Term& term) {
  return std::equal(term.length.begin() + 1, term.length.end(), term.length.begin());
}

double LengthAlong(const Term& term, int axis) {
  return term.length[term.length.size() == 1 ? 0 : axis];
}

// The term whose correlation ellipsoid has the least volume.
Term LeadingTerm(const Kernel& kernel) {
  Term leading;
  double least = std::numeric_limits<double>::infinity();
  for (const Kernel::Product& product : kernel.products()) {
    if (HasNugget(product)) continue;
    for (const Term& term : product) {
      if (!term.reads_place()) continue;
      double mean_log = 0;
      for (const double length : term.length) mean_log += std::log(length);
      mean_log /= static_cast<double>(term.length.size());
      if (mean_log >= least) continue;
      least = mean_log;
      leading = term;
    }
  }
  return leading;
}

Matrix PrincipalAxes(const Term& term, int dimension) {
  return TurnedAxes(IsIsotropic(term) ? std::vector<double>() : term.angle, dimension);
}

// Takes offsets in space to vectors of length ρ.
Matrix Whitening(const Term& term, int dimension) {
  Matrix map = PrincipalAxes(term, dimension).transpose();
  for (int a = 0; a < dimension; ++a) map.row(a) /= LengthAlong(term, a);
  return map;
}

// The inverse of Whitening.
Matrix Colouring(const Term& term, int dimension) {
  Matrix map = PrincipalAxes(term, dimension);
  for (int a = 0; a < dimension; ++a) map.col(a) *= LengthAlong(term, a);
  return map;
}

// Repeated squaring of AᵀA leaves the projector on its leading eigenspace.
double SpectralNorm(const Matrix& a) {
  const double size = a.cwiseAbs().maxCoeff();
  const Matrix unit = a / size;
  const Matrix gram = unit.transpose().lazyProduct(unit);
  Matrix projector = gram / gram.trace();
  for (int i = 0; i < 52; ++i) {
    const Matrix square = projector.lazyProduct(projector);
    projector = square / square.trace();
  }
  return size * std::sqrt(gram.cwiseProduct(projector).sum());
}

bool HaveSameEllipsoidShape(const Term& a, const Term& b) {
  if (a.angle != b.angle || a.length.size() != b.length.size()) return false;
  for (std::size_t i = 1; i < a.length.size(); ++i) {
    if (a.length[i] / b.length[i] != a.length[0] / b.length[0]) return false;
  }
  return true;
}

}  // namespace

Metric IsotropicMetric(double length) {
  return {
      .scale = 1 / (length * length), .map = {}, .least_length = length, .greatest_length = length};
}

Matrix TurnedAxes(const std::vector<double>& degrees, int dimension) {
  if (degrees.empty()) return Matrix::Identity(dimension, dimension);
  return Turns(degrees).topLeftCorner(dimension, dimension);
}

Eigen::Matrix3d Turns(const std::vector<double>& degrees) {
  Eigen::Matrix3d axes = Eigen::Matrix3d::Identity();
  // Each turn carries one axis towards another: about z, then the new y, then the new x.
  constexpr std::array<std::array<int, 2>, 3> kTurns = {{{0, 1}, {2, 0}, {1, 2}}};
  for (std::size_t i = 0; i < degrees.size(); ++i) {
    const double radians = std::remainder(degrees[i], 360.0) * (std::numbers::pi / 180);
    const auto [from, to] = kTurns.at(i);
    const Eigen::Vector3d old = axes.col(from);
    axes.col(from) = std::cos(radians) * old + std::sin(radians) * axes.col(to);
    axes.col(to) = std::cos(radians) * axes.col(to) - std::sin(radians) * old;
  }
  return axes;
}

Frame::Frame(const Kernel& kernel, const Matrix& positions, bool exact)
    : dimension_(static_cast<int>(positions.cols())), leading_(LeadingTerm(kernel)) {
  if (IsIsotropic(leading_)) return;
  to_frame_ = Whitening(leading_, dimension_);
  from_frame_ = Colouring(leading_, dimension_);
  Place(positions, exact);
}

Frame::Frame(const Matrix& root, const Matrix& positions, bool exact)
    : dimension_(static_cast<int>(positions.cols())),
      to_frame_(
          root.triangularView<Eigen::Lower>().solve(Matrix::Identity(dimension_, dimension_))),
      from_frame_(root) {
  Place(positions, exact);
}

void Frame::Place(const Matrix& positions, bool exact) {
  if (!exact) {
    const Vector lower = positions.colwise().minCoeff();
    const Vector upper = positions.colwise().maxCoeff();
    centre_ = 0.5 * (lower + upper);
    whitens_ = (to_frame_.cwiseAbs() * (upper - centre_)).maxCoeff() <= kMostLengthsFromMiddle;
    if (whitens_) return;
  }
  Vector factors(dimension_);
  for (int a = 0; a < dimension_; ++a) {
    factors[a] = std::exp2(std::round(std::log2(to_frame_.col(a).stableNorm())));
  }
  to_frame_ = factors.asDiagonal();
  from_frame_ = factors.cwiseInverse().asDiagonal();
  centre_.setZero(dimension_);
}

// Not a BLAS product, which may round two copies of a point differently: a nugget would miss them.
Matrix Frame::Map(ConstMatrixRef rows, const Vector& origin) const {
  if (to_frame_.size() == 0) return rows;
  Matrix mapped(rows.rows(), dimension_);
  for (int a = 0; a < dimension_; ++a) {
    for (Index i = 0; i < rows.rows(); ++i) {
      double sum = 0;
      for (int b = 0; b < dimension_; ++b) sum += to_frame_(a, b) * (rows(i, b) - origin[b]);
      mapped(i, a) = sum;
    }
  }
  return mapped;
}

Metric Frame::MetricOf(const Term& term) const {
  const bool is_space = to_frame_.size() == 0;
  if (is_space && IsIsotropic(term)) return IsotropicMetric(term.length[0]);
  if (whitens_ && HaveSameEllipsoidShape(term, leading_)) {
    return IsotropicMetric(term.length[0] / leading_.length[0]);
  }
  Matrix map = Whitening(term, dimension_);
  Matrix inverse = Colouring(term, dimension_);
  if (!is_space) {
    map = map.lazyProduct(from_frame_).eval();
    inverse = to_frame_.lazyProduct(inverse).eval();
  }
  return {
      .map = map, .least_length = 1 / SpectralNorm(map), .greatest_length = SpectralNorm(inverse)};
}

}  // namespace hcov
