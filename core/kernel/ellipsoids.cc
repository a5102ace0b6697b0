#include "core/kernel/ellipsoids.h"

#include <Eigen/Cholesky>
#include <Eigen/LU>
#include <algorithm>
#include <cmath>

#include "core/base/error.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/random.h"
#include "core/base/validate.h"
#include "core/kernel/family.h"
#include "core/kernel/frame.h"

namespace hcov {
namespace {

// A determinant loses the square of this, times ε.
constexpr double kMostAnisotropy = 1000;
// Determinants of lengths in this range stay finite.
constexpr double kShortest = 1e-20;
constexpr double kLongest = 1e20;
constexpr Index kPiece = 1 << 13;

using Small = Eigen::Matrix3d;

// With ones on the diagonal beyond `dimension`.
Small Unpack(const Matrix& ellipsoids, Index row, int dimension) {
  Small sigma = Small::Identity();
  for (int a = 0, k = 0; a < dimension; ++a) {
    for (int b = 0; b <= a; ++b) sigma(a, b) = sigma(b, a) = ellipsoids(row, k++);
  }
  return sigma;
}

void Pack(const Small& sigma, int dimension, Index row, Matrix& ellipsoids) {
  for (int a = 0, k = 0; a < dimension; ++a) {
    for (int b = 0; b <= a; ++b) ellipsoids(row, k++) = sigma(a, b);
  }
}

std::vector<Term> TermsWithLengths(const Kernel& kernel) {
  std::vector<Term> terms;
  for (const Kernel::Product& product : kernel.products()) {
    std::ranges::copy_if(product, std::back_inserter(terms), [](const Term& term) {
      return term.reads_place() && term.family != Family::kNugget;
    });
  }
  return terms;
}

// Only mixtures of Gaussians stay positive definite when their lengths vary.
Term CheckedShape(const Kernel& kernel, std::string_view field) {
  const std::vector<Term> terms = TermsWithLengths(kernel);
  for (const Term& term : terms) {
    RequireIn(field, TraitsOf(term.family).drift_degree == -1 && term.family != Family::kSpherical,
              "given for the kernel {}, which is then no covariance; use exponential, matern or "
              "gaussian",
              TraitsOf(term.family).name);
  }
  RequireIn(field, HasOneShape(kernel),
            "given for terms that differ in their anisotropy; make each a prior of its own, and "
            "add those");
  return terms.empty() ? Term() : terms.front();
}

void CheckTables(const Term& shape, const Points& points, const Matrix& lengths,
                 const Matrix& angles) {
  const int axes = points.system() == CoordinateSystem::kLonLat ? 1 : points.dimension();
  const auto [least, most] = std::ranges::minmax(shape.length);
  if (lengths.size() > 0) {
    RequireIn("lengths", lengths.cols() == 1 || lengths.cols() == axes,
              "{} columns; it must have one, or off the sphere one per axis, {}", lengths.cols(),
              points.dimension());
    RequireIn("lengths", least == most,
              "given, and the kernel has a length per axis too; give only one of them");
    for (Index i = 0; i < lengths.rows(); ++i) {
      for (const double length : lengths.row(i)) {
        RequireIn("lengths", length >= kShortest && length <= kLongest,
                  "{} in row {}; a length must be positive, between {} and {}", length, i + 1,
                  kShortest, kLongest);
      }
      RequireIn("lengths", lengths.row(i).maxCoeff() <= kMostAnisotropy * lengths.row(i).minCoeff(),
                "those in row {} differ by more than a factor of {}; rescale an axis", i + 1,
                kMostAnisotropy);
    }
  }
  if (angles.size() == 0) return;
  RequireIn("angles", (axes == 2 && angles.cols() == 1) || (axes == 3 && angles.cols() == 3),
            "{} columns; it must have one in 2-D and three in 3-D, and a line or the sphere takes "
            "none",
            angles.cols());
  RequireFinite("angles", angles);
  RequireIn("angles", shape.angle.empty(),
            "given, and the kernel has an angle too; give only one of them");
  RequireIn("angles", least < most || lengths.cols() > 1,
            "given, but they turn nothing unless there is a length per axis");
  RequireIn("kernel", most <= kMostAnisotropy * least,
            "lengths that differ by more than a factor of {}, beside angles that vary; rescale an "
            "axis",
            kMostAnisotropy);
}

}  // namespace

bool HasOneShape(const Kernel& kernel) {
  const std::vector<Term> terms = TermsWithLengths(kernel);
  return std::ranges::all_of(terms, [&](const Term& term) {
    const Term& first = terms.front();
    const auto ratio = [](const Term& of, std::size_t a) {
      return a < of.length.size() ? of.length[a] / of.length[0] : 1;
    };
    const auto agrees = [&](std::size_t a) {
      return std::abs(ratio(term, a) / ratio(first, a) - 1) < 8 * kEpsilon;
    };
    return term.angle == first.angle && agrees(1) && agrees(2);
  });
}

Matrix Ellipsoids(const Kernel& kernel, const Points& points, const Matrix& lengths,
                  const Matrix& angles) {
  const std::string_view field = lengths.size() > 0 ? "lengths" : "angles";
  const auto dimension = static_cast<int>(points.positions().cols());
  RequireIn(field, dimension <= 3, "given for {}-D points; they may vary in at most 3", dimension);
  kernel.CheckDimension(points.dimension());
  const Term shape = CheckedShape(kernel, field);
  CheckTables(shape, points, lengths, angles);
  Matrix ellipsoids = LargeMatrix(points.size(), dimension * (dimension + 1) / 2);
  ParallelPieces(points.size(), kPiece, [&](Index begin, Index count) {
    std::vector<double> degrees = shape.angle;
    for (Index i = begin; i < begin + count; ++i) {
      if (angles.size() > 0) degrees.assign(angles.row(i).begin(), angles.row(i).end());
      Small root = Turns(degrees);
      for (int a = 0; a < dimension; ++a) {
        root.col(a) *= lengths.size() > 0 ? lengths(i, a % lengths.cols())
                                          : shape.length[a % shape.length.size()] / shape.length[0];
      }
      Pack(root * root.transpose(), dimension, i, ellipsoids);
    }
  });
  return ellipsoids;
}

// Sizes are averaged by their logarithm, and apart from the shapes.
Matrix TypicalRoot(const Matrix& ellipsoids, int dimension) {
  Random random(18);
  const Indices sample = SpreadSample(ellipsoids.rows(), 4096, random);
  Small shape = Small::Zero();
  double logarithm = 0;
  for (const Index i : sample) {
    const Small sigma = Unpack(ellipsoids, i, dimension);
    const double size = std::pow(sigma.determinant(), 1.0 / dimension);
    shape += sigma / size;
    logarithm += std::log(size) / static_cast<double>(sample.size());
  }
  const Matrix own = shape.topLeftCorner(dimension, dimension);
  const Matrix root = own.llt().matrixL();
  return std::exp(logarithm / 2) / std::pow(root.diagonal().prod(), 1.0 / dimension) * root;
}

Matrix MapEllipsoids(const Matrix& ellipsoids, const Matrix& map) {
  const auto dimension = static_cast<int>(map.rows());
  Small padded = Small::Identity();
  padded.topLeftCorner(dimension, dimension) = map;
  Matrix mapped = LargeMatrix(ellipsoids.rows(), ellipsoids.cols() + 1);
  ParallelPieces(ellipsoids.rows(), kPiece, [&](Index begin, Index count) {
    for (Index i = begin; i < begin + count; ++i) {
      const Small sigma = padded * Unpack(ellipsoids, i, dimension) * padded.transpose();
      Pack(sigma / 2, dimension, i, mapped);
      mapped(i, ellipsoids.cols()) = std::sqrt(std::sqrt(sigma.determinant()));
    }
  });
  return mapped;
}

}  // namespace hcov
