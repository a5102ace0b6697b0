#pragma once

#include <array>
#include <bit>
#include <cstdint>
#include <vector>

namespace hcov {

/// The Matérn correlation of one order as a piecewise polynomial in ρ², to about 1e-15 absolute.
/// The exponent and the top mantissa bits of ρ² select the piece.
class MaternTable {
 public:
  static constexpr int kCoefficients = 10;
  /// Powers of the position in the piece, which runs from -1 to 1.
  using Piece = std::array<double, kCoefficients>;

  explicit MaternTable(double nu);

  [[gnu::always_inline]] double operator()(double rho2) const {
    const auto bits = std::bit_cast<std::uint64_t>(rho2);
    const std::uint64_t index = (bits >> kPositionBits) - kFirstPiece;
    if (index >= pieces_.size()) return rho2 < kStart ? NearOrigin(rho2) : 0;
    // The remaining bits, as the mantissa of a number in [2, 4).
    const double t = std::bit_cast<double>((bits << (64 - kPositionBits) >> 12) | kTwo) - 3;
    const Piece& c = pieces_[index];
    const double t2 = t * t;
    const double even = c[2] + t2 * (c[4] + t2 * (c[6] + t2 * c[8]));
    const double odd = c[1] + t2 * (c[3] + t2 * (c[5] + t2 * (c[7] + t2 * c[9])));
    return c[0] + t * (odd + t * even);
  }

 private:
  static constexpr int kPositionBits = 49;  // Eight pieces an octave.
  static constexpr double kStart = 0x1p-64;
  static constexpr std::uint64_t kFirstPiece =
      std::bit_cast<std::uint64_t>(kStart) >> kPositionBits;
  static constexpr std::uint64_t kTwo = std::bit_cast<std::uint64_t>(2.0);

  double NearOrigin(double rho2) const;

  double nu_;
  double drop_at_start_ = 0;
  std::vector<Piece> pieces_;
};

}  // namespace hcov
