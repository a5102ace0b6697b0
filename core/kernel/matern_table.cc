#include "core/kernel/matern_table.h"

#include <algorithm>
#include <cmath>
#include <numbers>

namespace hcov {
namespace {

constexpr int kNodes = MaternTable::kCoefficients;
constexpr double kNegligibleExponent = 52;  // exp(-52) = 3e-23
constexpr double kNegligibleValue = 1e-20;

// Matérn is a mixture of Gaussians: f = E[exp(-ρ²/2T)] for T ~ Gamma(shape ν, mean 1). In u = log T
// the trapezoid rule converges geometrically, and it sums positive terms below 1, so nothing
// overflows or cancels at any order or distance.
class GaussianMixture {
 public:
  explicit GaussianMixture(double nu) {
    const long double step = std::min(0.2, 0.4 / std::sqrt(nu));
    const auto log_density = [&](int k) { return nu * (k * step - std::expm1(k * step)); };
    int k = 0;
    while (log_density(k + 1) > -kNegligibleExponent) ++k;
    for (; log_density(k) > -kNegligibleExponent; --k) {
      const auto weight = static_cast<double>(std::exp(log_density(k)));
      total_ += weight;
      if (k * step < -2 * kNegligibleExponent) continue;  // Too narrow to reach the table.
      terms_.push_back({weight, static_cast<double>(std::exp(-k * step) / 2)});
    }
  }

  long double operator()(double rho2) const {
    long double sum = 0;
    for (const auto& [weight, rate] : terms_) {
      const double x = rate * rho2;
      if (x > kNegligibleExponent) break;
      sum += weight * (x < 0x1p-13 ? 1 - x * (1 - x * (0.5 - x * (1.0 / 6))) : std::exp(-x));
    }
    return sum / total_;
  }

 private:
  struct Gaussian {
    double weight;
    double rate;
  };
  std::vector<Gaussian> terms_;  // By ascending rate.
  long double total_ = 0;
};

using Values = std::array<long double, kNodes>;

Values ChebyshevNodes() {
  Values nodes;
  for (int i = 0; i < kNodes; ++i) {
    nodes[i] = std::cos(std::numbers::pi_v<long double> * (i + 0.5L) / kNodes);
  }
  return nodes;
}

// Newton's divided differences, then multiplied out into powers.
MaternTable::Piece Interpolate(const Values& nodes, Values values) {
  for (int order = 1; order < kNodes; ++order) {
    for (int i = kNodes - 1; i >= order; --i) {
      values[i] = (values[i] - values[i - 1]) / (nodes[i] - nodes[i - order]);
    }
  }
  for (int order = kNodes - 2; order >= 0; --order) {
    for (int i = order; i < kNodes - 1; ++i) values[i] -= nodes[order] * values[i + 1];
  }
  MaternTable::Piece piece;
  for (int i = 0; i < kNodes; ++i) piece[i] = static_cast<double>(values[i]);
  return piece;
}

}  // namespace

MaternTable::MaternTable(double nu) : nu_(nu) {
  const GaussianMixture exact(nu);
  drop_at_start_ = static_cast<double>(std::max(0.0L, 1 - exact(kStart)));
  const Values nodes = ChebyshevNodes();
  for (std::uint64_t piece = kFirstPiece;; ++piece) {
    const auto lower = std::bit_cast<double>(piece << kPositionBits);
    const auto upper = std::bit_cast<double>((piece + 1) << kPositionBits);
    Values values;
    for (int i = 0; i < kNodes; ++i) {
      values[i] = exact(static_cast<double>(lower + (upper - lower) * (nodes[i] + 1) / 2));
    }
    if (values.back() < kNegligibleValue) break;
    pieces_.push_back(Interpolate(nodes, values));
  }
}

// Here 1 - f is proportional to ρ^(2ν) for ν < 1, and below rounding otherwise.
double MaternTable::NearOrigin(double rho2) const {
  return rho2 == 0 ? 1 : 1 - drop_at_start_ * std::pow(rho2 / kStart, nu_);
}

}  // namespace hcov
