#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace hcov {

enum class Family : std::uint8_t {
  kExponential,
  kGaussian,
  kMatern,
  kSpherical,
  kNugget,
  kLinear,
  kPower,
  kThinPlate,
  kQuadric,
  kMultiquadric,
  kInverseQuadric,
  kInverseMultiquadric,
  kLogarithm,
  kInverseDistance,
  kTable,  ///< Of the classes of two points. No expression has one.
};

struct ClassTable;

/// variance * f(ρ), where ρ is distance divided by length.
struct Term {
  Family family = Family::kExponential;
  std::vector<double> length = {1.0};  ///< One, or one per axis.
  std::vector<double> angle = {};      ///< Degrees: none, one in 2-D, three in 3-D.
  double variance = 1.0;
  double shape = 0.0;    ///< nu of matern; alpha of power and inverse_distance.
  bool in_time = false;  ///< The distance is that between the times of two points.
  std::shared_ptr<const ClassTable> table = nullptr;

  bool reads_place() const { return !in_time && !table; }
};

/// A kernel: a sum of products of terms. Always valid once constructed.
class Kernel {
 public:
  using Product = std::vector<Term>;

  Kernel(Term term);  // NOLINT(google-explicit-constructor): a term is a kernel.

  /// Reads an expression such as "matern(nu=1.5,length=[300,80],angle=30) + nugget(variance=0.1)".
  static Kernel Parse(std::string_view expression);

  friend Kernel operator+(const Kernel& a, const Kernel& b);
  friend Kernel operator*(const Kernel& a, const Kernel& b);

  const std::vector<Product>& products() const { return products_; }

  /// An expression that parses to the same kernel, bit for bit. Spelling, spacing and the order of
  /// the arguments and terms do not show in it, so it can serve in a cache key.
  std::string ToString() const;

  /// The factor that Normalized() takes out: this kernel is OverallVariance() * Normalized().
  double OverallVariance() const;
  Kernel Normalized() const;

  /// Refuses lengths and angles that do not suit points of this dimension.
  void CheckDimension(int dimension) const;

  /// The degree of polynomial drift that makes this a valid covariance in the given dimension: -1
  /// for an ordinary covariance, 0 or more for a generalized one, nothing if no drift does.
  std::optional<int> RequiredDriftDegree(int dimension) const;

 private:
  explicit Kernel(std::vector<Product> products);

  std::vector<Product> products_;
};

}  // namespace hcov
