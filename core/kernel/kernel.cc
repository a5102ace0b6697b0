#include "hcov/detail/kernel.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <span>
#include <tuple>

#include "core/base/error.h"
#include "core/kernel/family.h"
#include "core/kernel/levels.h"

namespace hcov {
namespace {

// Squares and reciprocals of parameters in this range stay finite.
constexpr double kSmallest = 1e-100;
constexpr double kLargest = 1e100;
constexpr double kSmallestNu = 0.01;
constexpr double kLargestNu = 1e4;

void CheckShape(const Term& term) {
  const double shape = term.shape;
  if (term.family == Family::kMatern) {
    RequireIn("kernel", shape >= kSmallestNu && shape <= kLargestNu,
              "nu={} in matern; it must lie between {} and {}", shape, kSmallestNu, kLargestNu);
  } else if (term.family == Family::kPower) {
    RequireIn("kernel", shape > 0 && shape < 2, "alpha={} in power; it must be above 0 and below 2",
              shape);
  } else if (term.family == Family::kInverseDistance) {
    RequireIn("kernel", shape >= kSmallest && shape <= kLargest,
              "alpha={} in inverse_distance; it must be positive, between {} and {}", shape,
              kSmallest, kLargest);
  }
}

// Validates, and clears what has no effect so that it cannot show in ToString().
Term Checked(Term term) {
  const FamilyTraits& traits = TraitsOf(term.family);
  RequireIn("kernel", !term.length.empty(), "no length in {}; give one, or one per axis",
            traits.name);
  for (const double length : term.length) {
    RequireIn("kernel", length >= kSmallest && length <= kLargest,
              "length={} in {}; it must be positive, between {} and {}", length, traits.name,
              kSmallest, kLargest);
  }
  RequireIn("kernel", term.angle.size() <= 1 || term.angle.size() == 3,
            "{} angles in {}; give one in 2-D and three in 3-D", term.angle.size(), traits.name);
  for (double& angle : term.angle) {
    RequireIn("kernel", std::isfinite(angle), "angle={} in {}; it must be finite", angle,
              traits.name);
    if (angle == 0) angle = 0;  // Not -0.
  }
  RequireIn("kernel", term.variance >= 0 && term.variance <= kLargest,
            "variance={} in {}; it must not be negative or above {}", term.variance, traits.name,
            kLargest);
  CheckShape(term);
  if (traits.shape_name.empty()) term.shape = 0;
  if (term.family == Family::kNugget) {
    return {.family = term.family, .variance = term.variance, .in_time = term.in_time};
  }
  return term;
}

bool TermBefore(const Term& a, const Term& b) {
  const auto rank = [](const Term& term) {
    const std::string_view table = term.table ? term.table->digest : std::string_view();
    return std::tuple_cat(
        std::tie(term.in_time, term.family, term.shape, term.length, term.angle, term.variance),
        std::tuple(table));
  };
  return rank(a) < rank(b);
}

std::string FormatValues(const std::vector<double>& values) {
  if (values.size() == 1) return fmt::format("{}", values.front());
  return fmt::format("[{}]", fmt::join(values, ","));
}

std::string FormatTerm(const Term& term) {
  const FamilyTraits& traits = TraitsOf(term.family);
  if (term.table) return fmt::format("table({},variance={})", term.table->digest, term.variance);
  std::string text = fmt::format("{}{}(", term.in_time ? "time_" : "", traits.name);
  if (!traits.shape_name.empty()) text += fmt::format("{}={},", traits.shape_name, term.shape);
  if (term.family != Family::kNugget) text += fmt::format("length={},", FormatValues(term.length));
  if (!term.angle.empty()) text += fmt::format("angle={},", FormatValues(term.angle));
  return text + fmt::format("variance={})", term.variance);
}

std::optional<int> DriftDegreeOf(const Kernel::Product& product, int dimension) {
  const bool in_space = std::ranges::all_of(product, &Term::reads_place);
  if (in_space && HasNugget(product)) return -1;  // No family is negative at distance zero.
  for (const Term& term : product) {
    if (term.family == Family::kSpherical && !term.in_time && dimension > 3) return std::nullopt;
    // Only ordinary covariances are closed under multiplication.
    if (product.size() > 1 && TraitsOf(term.family).drift_degree != -1) return std::nullopt;
  }
  return TraitsOf(product.front().family).drift_degree;
}

}  // namespace

double VarianceOf(const Kernel::Product& product) {
  double variance = 1;
  for (const Term& term : product) variance *= term.variance;
  return variance;
}

bool HasNugget(const Kernel::Product& product) {
  return std::any_of(product.begin(), product.end(), [](const Term& term) {
    return term.family == Family::kNugget && !term.in_time;
  });
}

Kernel KernelOf(const Kernel::Product& product) {
  Kernel kernel = product.front();
  for (const Term& term : std::span(product).subspan(1)) kernel = kernel * term;
  return kernel;
}

Kernel::Kernel(Term term) : products_{Product{Checked(std::move(term))}} {}

Kernel::Kernel(std::vector<Product> products) : products_(std::move(products)) {
  RequireIn("kernel", products_.size() <= kMostProducts,
            "a sum of {} terms once multiplied out; the limit is {}", products_.size(),
            kMostProducts);
  for (Product& product : products_) {
    RequireIn("kernel", product.size() <= kMostFactors, "a product of {} terms; the limit is {}",
              product.size(), kMostFactors);
    std::sort(product.begin(), product.end(), TermBefore);
    RequireIn("kernel", VarianceOf(product) <= kLargest,
              "variances that multiply to {}; the limit is {}", VarianceOf(product), kLargest);
  }
  const auto vanishes = [](const Product& product) { return VarianceOf(product) == 0; };
  if (!std::all_of(products_.begin(), products_.end(), vanishes)) {
    std::erase_if(products_, vanishes);
  }
  std::sort(products_.begin(), products_.end(), [](const Product& a, const Product& b) {
    return std::lexicographical_compare(a.begin(), a.end(), b.begin(), b.end(), TermBefore);
  });
}

Kernel operator+(const Kernel& a, const Kernel& b) {
  std::vector<Kernel::Product> products = a.products_;
  products.insert(products.end(), b.products_.begin(), b.products_.end());
  return Kernel(std::move(products));
}

Kernel operator*(const Kernel& a, const Kernel& b) {
  std::vector<Kernel::Product> products;
  for (const Kernel::Product& left : a.products_) {
    for (const Kernel::Product& right : b.products_) {
      Kernel::Product& product = products.emplace_back(left);
      product.insert(product.end(), right.begin(), right.end());
    }
  }
  return Kernel(std::move(products));
}

std::string Kernel::ToString() const {
  std::string text;
  for (const Product& product : products_) {
    for (std::size_t i = 0; i < product.size(); ++i) {
      if (!text.empty()) text += i == 0 ? "+" : "*";
      text += FormatTerm(product[i]);
    }
  }
  return text;
}

double Kernel::OverallVariance() const {
  double largest = 0;
  for (const Product& product : products_) largest = std::max(largest, VarianceOf(product));
  return largest > 0 ? largest : 1;
}

Kernel Kernel::Normalized() const {
  const double overall = OverallVariance();
  std::vector<Product> products = products_;
  for (Product& product : products) {
    const double share = VarianceOf(product) / overall;
    for (Term& term : product) term.variance = 1;
    product.front().variance = share;
  }
  return Kernel(std::move(products));
}

void Kernel::CheckDimension(int dimension) const {
  const int angles = dimension == 2 ? 1 : 3;
  for (const Product& product : products_) {
    for (const Term& term : product) {
      const std::string_view name = TraitsOf(term.family).name;
      RequireIn("kernel", term.length.size() == 1 || std::ssize(term.length) == dimension,
                "{} lengths in {} for {}-D points; give one, or one per axis", term.length.size(),
                name, dimension);
      if (term.angle.empty()) continue;
      RequireIn("kernel", (dimension == 2 || dimension == 3) && std::ssize(term.angle) == angles,
                "angle={} in {} for {}-D points; give one angle in 2-D, three in 3-D and "
                "none otherwise",
                FormatValues(term.angle), name, dimension);
    }
  }
}

std::optional<int> Kernel::RequiredDriftDegree(int dimension) const {
  int highest = -1;
  for (const Product& product : products_) {
    const std::optional<int> degree = DriftDegreeOf(product, dimension);
    if (!degree) return std::nullopt;
    highest = std::max(highest, *degree);
  }
  return highest;
}

}  // namespace hcov
