#pragma once

#include <array>
#include <optional>
#include <string_view>

#include "hcov/detail/kernel.h"

namespace hcov {

/// Of a kernel once it is multiplied out, and of one of its products.
inline constexpr std::size_t kMostProducts = 64;
inline constexpr std::size_t kMostFactors = 8;

struct FamilyTraits {
  std::string_view name;
  std::string_view shape_name;      ///< Empty if Term::shape is unused.
  std::optional<int> drift_degree;  ///< As Kernel::RequiredDriftDegree, in up to 3 dimensions.
  bool analytic = false;            ///< Even across the origin.
};

/// In the order of Family. multiquadric and logarithm have the sign of a variogram, which no drift
/// turns into a covariance.
inline constexpr std::array<FamilyTraits, 15> kFamilies = {{
    {"exponential", "", -1},
    {"gaussian", "", -1, true},
    {"matern", "nu", -1},
    {"spherical", "", -1},
    {"nugget", "", -1},
    {"linear", "", 0},
    {"power", "alpha", 0},
    {"thin_plate", "", 1},
    {"quadric", "", 1, true},
    {"multiquadric", "", std::nullopt, true},
    {"inverse_quadric", "", -1, true},
    {"inverse_multiquadric", "", -1, true},
    {"logarithm", "", std::nullopt},
    {"inverse_distance", "alpha", -1},
    {"table", "", -1},
}};

inline const FamilyTraits& TraitsOf(Family family) {
  return kFamilies.at(static_cast<std::size_t>(family));
}

/// The kernel that is this product alone.
Kernel KernelOf(const Kernel::Product& product);

/// The product of the variances of the factors.
double VarianceOf(const Kernel::Product& product);

/// Whether a factor is a nugget in space, which makes the whole product one.
bool HasNugget(const Kernel::Product& product);

}  // namespace hcov
