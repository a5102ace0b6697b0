// The kernel families, on SIMD vectors. Included once per Highway target.

#if defined(HCOV_KERNEL_PROFILES_INL_H_) == defined(HWY_TARGET_TOGGLE)
#ifdef HCOV_KERNEL_PROFILES_INL_H_
#undef HCOV_KERNEL_PROFILES_INL_H_
#else
#define HCOV_KERNEL_PROFILES_INL_H_
#endif

#include <hwy/contrib/math/math-inl.h>
#include <hwy/highway.h>

#include <array>
#include <cstdint>
#include <numbers>

HWY_BEFORE_NAMESPACE();
namespace hcov::HWY_NAMESPACE {

namespace hn = hwy::HWY_NAMESPACE;

using Tag = hn::ScalableTag<double>;
using BitsTag = hn::RebindToUnsigned<Tag>;
using Vec = hn::Vec<Tag>;

/// Four vectors worked on in step: one alone would wait on the latency of each operation.
struct Quad {
  Vec a, b, c, d;
};

template <auto kOperation, typename... Quads>
HWY_INLINE Quad Each(const Quads&... x) {
  return {kOperation(x.a...), kOperation(x.b...), kOperation(x.c...), kOperation(x.d...)};
}

HWY_INLINE Vec Splat(double value) { return hn::Set(Tag(), value); }
HWY_INLINE Quad All(double value) {
  const Vec v = Splat(value);
  return {v, v, v, v};
}

namespace lanes {

// Adding this rounds to an integer, and leaves that integer in the low bits.
inline constexpr double kRounder = 0x1.8p52;
// exp(-346) is about 2⁻⁵⁰⁰. Less becomes zero, so that not even a product of two is denormal.
inline constexpr double kLargestDecay = 346;
inline constexpr double kLeastSquare = 0x1p-1022;

HWY_INLINE Vec Add(Vec x, Vec y) { return hn::Add(x, y); }
HWY_INLINE Vec Sub(Vec x, Vec y) { return hn::Sub(x, y); }
HWY_INLINE Vec Mul(Vec x, Vec y) { return hn::Mul(x, y); }
HWY_INLINE Vec Div(Vec x, Vec y) { return hn::Div(x, y); }
HWY_INLINE Vec Min(Vec x, Vec y) { return hn::Min(x, y); }
HWY_INLINE Vec MulAdd(Vec x, Vec y, Vec z) { return hn::MulAdd(x, y, z); }
HWY_INLINE Vec Sqrt(Vec x) { return hn::Sqrt(x); }
HWY_INLINE Vec Log(Vec x) { return hn::Log(Tag(), hn::Max(x, Splat(kLeastSquare))); }
HWY_INLINE Vec Log1p(Vec x) { return hn::Log1p(Tag(), x); }
HWY_INLINE Vec ZeroWhereLess(Vec x, Vec y, Vec value) {
  return hn::IfThenZeroElse(hn::Lt(x, y), value);
}

/// x * 2ⁿ, given n + kRounder.
HWY_INLINE Vec TimesPowerOfTwo(Vec x, Vec rounded) {
  const auto exponent = hn::ShiftLeft<52>(hn::BitCast(BitsTag(), rounded));
  return hn::BitCast(Tag(), hn::Add(hn::BitCast(BitsTag(), x), exponent));
}

/// e and m of a positive x = m * 2ᵉ with m in [1, 2).
HWY_INLINE Vec Exponent(Vec x) {
  const Vec biased = hn::BitCast(Tag(), hn::ShiftRight<52>(hn::BitCast(BitsTag(), x)));
  return hn::Sub(hn::Or(biased, Splat(0x1p52)), Splat(0x1p52 + 1023));
}
HWY_INLINE Vec Mantissa(Vec x) {
  const auto fraction = hn::Set(BitsTag(), (std::uint64_t{1} << 52) - 1);
  return hn::Or(hn::And(x, hn::BitCast(Tag(), fraction)), Splat(1));
}

}  // namespace lanes

HWY_INLINE Quad Plus(const Quad& x, const Quad& y) { return Each<lanes::Add>(x, y); }
HWY_INLINE Quad Minus(const Quad& x, const Quad& y) { return Each<lanes::Sub>(x, y); }
HWY_INLINE Quad Times(const Quad& x, const Quad& y) { return Each<lanes::Mul>(x, y); }
HWY_INLINE Quad Reciprocal(const Quad& x) { return Each<lanes::Div>(All(1), x); }
HWY_INLINE Quad Root(const Quad& x) { return Each<lanes::Sqrt>(x); }
HWY_INLINE Quad AtMost(const Quad& x, double limit) { return Each<lanes::Min>(x, All(limit)); }
HWY_INLINE Quad Fma(const Quad& x, const Quad& y, const Quad& z) {
  return Each<lanes::MulAdd>(x, y, z);
}

/// 2^(n + r) for |r| ≤ 1/2, given n + kRounder.
HWY_INLINE Quad Exp2(const Quad& rounded, const Quad& r) {
  // Highest power first: (2ʳ - 1)/r interpolated at 11 Chebyshev nodes.
  constexpr std::array<double, 12> kPowers = {
      4.4549605981865186e-10, 7.072585949269223e-09, 1.0178062445845774e-07, 1.321544258792169e-06,
      1.525273382983612e-05,  0.0001540353044173605, 0.0013333558146416936,  0.009618129107606888,
      0.0555041086648216,     0.24022650695910097,   0.6931471805599453,     1.0};
  // Odd and even powers apart, which halves the chain of dependent operations.
  const Quad r2 = Times(r, r);
  Quad odd = All(kPowers[0]);
  Quad even = All(kPowers[1]);
#pragma GCC unroll 4
  for (std::size_t i = 2; i < 10; i += 2) {
    odd = Fma(odd, r2, All(kPowers[i]));
    even = Fma(even, r2, All(kPowers[i + 1]));
  }
  const Quad sum = Fma(Fma(Fma(odd, r, even), r, All(kPowers[10])), r, All(kPowers[11]));
  return Each<lanes::TimesPowerOfTwo>(sum, rounded);
}

/// exp(-x) for x ≥ 0, infinity included.
HWY_INLINE Quad Decay(const Quad& x) {
  const Quad rate = All(-std::numbers::log2e);
  const Quad rounded = Fma(x, rate, All(lanes::kRounder));
  const Quad r = Fma(x, rate, Minus(All(lanes::kRounder), rounded));
  return Each<lanes::ZeroWhereLess>(All(lanes::kLargestDecay), x, Exp2(rounded, r));
}

// The profiles. Each takes the shape parameter and either ρ or ρ², as its argument is named.

HWY_INLINE Quad Exponential(const Quad& rho, double /*shape*/) { return Decay(rho); }

HWY_INLINE Quad Matern32(const Quad& rho, double /*shape*/) {
  const Quad z = Times(AtMost(rho, lanes::kLargestDecay), All(std::numbers::sqrt3));
  const Quad decay = Decay(z);
  return Fma(z, decay, decay);
}

HWY_INLINE Quad Matern52(const Quad& rho, double /*shape*/) {
  constexpr double kSqrt5 = 2.23606797749978969641;
  const Quad z = Times(AtMost(rho, lanes::kLargestDecay), All(kSqrt5));
  return Times(Fma(Fma(z, All(1.0 / 3), All(1)), z, All(1)), Decay(z));
}

// As (1 - ρ)²(1 + ρ/2), which does not cancel near the range.
HWY_INLINE Quad Spherical(const Quad& rho, double /*shape*/) {
  const Quad inside = AtMost(rho, 1);
  const Quad gap = Minus(All(1), inside);
  return Times(Times(gap, gap), Fma(inside, All(0.5), All(1)));
}

HWY_INLINE Quad Nugget(const Quad& rho2, double /*shape*/) {
  return Each<lanes::ZeroWhereLess>(All(0), rho2, All(1));
}

HWY_INLINE Quad Linear(const Quad& rho, double /*shape*/) { return Minus(All(0), rho); }

// (m 2ᵉ)ᵃ = 2^(a e + a log₂ m). The leading bits of a times e are exact, so the error does not grow
// with the exponent.
HWY_INLINE Quad Power(const Quad& rho2, double alpha) {
  const double half = alpha / 2;
  const double leading = static_cast<float>(half);
  const Quad exponent = Each<lanes::Exponent>(rho2);
  const Quad whole = Times(exponent, All(leading));
  const Quad rest = Fma(Each<lanes::Log>(Each<lanes::Mantissa>(rho2)),
                        All(half * std::numbers::log2e), Times(exponent, All(half - leading)));
  const Quad rounded = Plus(Plus(whole, rest), All(lanes::kRounder));
  const Quad r = Plus(Plus(whole, Minus(All(lanes::kRounder), rounded)), rest);
  return Each<lanes::ZeroWhereLess>(rho2, All(lanes::kLeastSquare),
                                    Minus(All(0), Exp2(rounded, r)));
}

HWY_INLINE Quad ThinPlate(const Quad& rho2, double /*shape*/) {
  return Times(Times(rho2, All(0.5)), Each<lanes::Log>(rho2));
}

HWY_INLINE Quad Quadric(const Quad& rho2, double /*shape*/) { return Plus(rho2, All(1)); }

HWY_INLINE Quad Multiquadric(const Quad& rho2, double shape) { return Root(Quadric(rho2, shape)); }

HWY_INLINE Quad InverseQuadric(const Quad& rho2, double shape) {
  return Reciprocal(Quadric(rho2, shape));
}

HWY_INLINE Quad InverseMultiquadric(const Quad& rho2, double shape) {
  return Reciprocal(Multiquadric(rho2, shape));
}

HWY_INLINE Quad Logarithm(const Quad& rho, double /*shape*/) { return Each<lanes::Log1p>(rho); }

HWY_INLINE Quad InverseDistance(const Quad& rho, double alpha) {
  return Reciprocal(Plus(rho, All(alpha)));
}

using Profile = Quad (*)(const Quad&, double);

/// What a profile is applied to; gaussian is the exponential of ρ².
enum class Of : std::uint8_t { kRho, kRho2 };

template <Of kOf>
HWY_INLINE Quad Argument(const Quad& squared_distance, double scale) {
  const Quad rho2 = Times(squared_distance, All(scale));
  return kOf == Of::kRho ? Root(rho2) : rho2;
}

}  // namespace hcov::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
