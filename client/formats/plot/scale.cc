#include "client/formats/plot/scale.h"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <iterator>
#include <limits>

namespace hcov::plot {
namespace {

// The first two sample the colour maps of Nathaniel Smith, Stefan van der Walt and Eric Firing
// (CC0).
constexpr int kStops = 9;
constexpr std::array<std::array<std::uint32_t, kStops>, 3> kPalettes = {{
    {0x440154, 0x472d7b, 0x3b528b, 0x2c728e, 0x21918c, 0x28ae80, 0x5ec962, 0xaddc30, 0xfde725},
    {0x000004, 0x1c1044, 0x4f127b, 0x812581, 0xb5367a, 0xe55064, 0xfb8761, 0xfec287, 0xfcfdbf},
    {0x12346e, 0x2a65ac, 0x6a9ccd, 0xb0c8de, 0xe6e4e0, 0xe8b9a2, 0xd9805f, 0xb5402f, 0x741420},
}};

int Decade(double value) { return static_cast<int>(std::floor(std::log10(value) + 1e-9)); }

/// The first of 1, 2 and 5 times a power of ten that reaches `least`.
double RoundStep(double least) {
  const double unit = std::pow(10.0, Decade(least));
  for (const double factor : {1.0, 2.0, 5.0}) {
    if (factor * unit >= least) return factor * unit;
  }
  return 10 * unit;
}

/// From the 1st to the 99th percentile. Zeros are not counted, since they may fill most of a map.
Range Bulk(ConstVectorRef values) {
  std::vector<double> kept;
  std::ranges::copy_if(values, std::back_inserter(kept),
                       [](double value) { return std::isfinite(value) && value != 0; });
  if (kept.empty()) return {0, 0};
  const auto ranked = [&](Index rank) {
    std::ranges::nth_element(kept, kept.begin() + rank);
    return kept[rank];
  };
  const Index tail = std::ssize(kept) / 100;
  const Range bulk = {ranked(tail), ranked(std::ssize(kept) - 1 - tail)};
  if (!(values.array() == 0).any()) return bulk;
  return {std::min(bulk.lower, 0.0), std::max(bulk.upper, 0.0)};
}

}  // namespace

ColourScale ColourScale::Of(ConstVectorRef values, Palette palette) {
  const Range all = Range::Of(values);
  const Range bulk = Bulk(values);
  // A bulk that differs only by rounding has nothing to show.
  const bool capped = bulk.span() < 0.4 * all.span() && bulk.span() > 1e-6 * all.span();
  const Range range = capped ? bulk : all;
  const auto [shorter, longer] = std::minmax({-range.lower, range.upper});
  if (palette != Palette::kViridis || shorter < 0.1 * longer) return {palette, range, capped};
  return {Palette::kDiverging, {-longer, longer}, capped};
}

Range Range::Of(ConstVectorRef values, double margin) {
  Range range = {std::numeric_limits<double>::max(), std::numeric_limits<double>::lowest()};
  for (const double value : values) {
    if (std::isfinite(value)) range = {std::min(range.lower, value), std::max(range.upper, value)};
  }
  if (range.lower > range.upper) return {};
  const double size = std::max(std::abs(range.lower), std::abs(range.upper));
  double extra = margin * range.span();
  if (range.span() <= 1e-10 * size) extra = size > 0 ? 0.05 * size : 1;
  return {range.lower - extra, range.upper + extra};
}

std::vector<Tick> Range::Ticks(int count) const {
  const double least = span() / std::max(count, 2);
  if (!std::isnormal(least)) return {};
  double step = RoundStep(least);
  // One tick gives no scale.
  if (std::floor(upper / step) <= std::ceil(lower / step)) step = RoundStep(step / 2.6);
  const int last_digit = Decade(step);
  const int first_digit = Decade(std::max(std::abs(lower), std::abs(upper)));
  const bool plain = first_digit >= -3 && first_digit < 7;
  const double first = std::ceil(lower / step - 1e-9);
  std::vector<Tick> ticks;
  for (int i = 0; i <= count + 6; ++i) {
    const double value = (first + i) * step;
    if (value > upper + 1e-9 * step) break;
    const int decimals = std::max(0, (plain ? 0 : first_digit) - last_digit);
    ticks.push_back({value, plain ? fmt::format("{:.{}f}", value, decimals)
                                  : fmt::format("{:.{}e}", value, decimals)});
  }
  return ticks;
}

Colour ColourAt(Palette palette, double fraction) {
  if (std::isnan(fraction)) return {255, 255, 255};
  const double position = std::clamp(fraction, 0.0, 1.0) * (kStops - 1);
  const int stop = std::min(static_cast<int>(position), kStops - 2);
  const auto& stops = kPalettes[static_cast<int>(palette)];
  Colour colour;
  for (int c = 0; c < 3; ++c) {
    const double from = (stops[stop] >> (16 - 8 * c)) & 0xFF;
    const double to = (stops[stop + 1] >> (16 - 8 * c)) & 0xFF;
    colour[c] = static_cast<std::uint8_t>(std::lrint(from + (position - stop) * (to - from)));
  }
  return colour;
}

}  // namespace hcov::plot
