#pragma once

#include <array>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace hcov::plot {

using Colour = std::array<std::uint8_t, 3>;

inline constexpr Colour kInk = {40, 44, 52};

/// Pixels, with y downwards.
struct Box {
  int left = 0;
  int top = 0;
  int width = 0;
  int height = 0;

  int right() const { return left + width; }
  int bottom() const { return top + height; }
};

enum class Anchor : std::uint8_t { kLeft, kCentre, kRight, kCentreUpright };

/// A white RGB image. What falls outside it is clipped.
class Canvas {
 public:
  Canvas(int width, int height);

  void Blend(int x, int y, Colour colour, double opacity = 1);
  void Fill(const Box& box, Colour colour);
  /// A one-pixel line just outside the box.
  void Outline(const Box& box);
  void Disc(double x, double y, double radius, Colour colour);
  /// `y` is the middle of the line of text.
  void Text(int x, int y, std::string_view text, int size, Anchor anchor);

  std::string EncodePng() const;

 private:
  int width_;
  int height_;
  std::vector<Colour> pixels_;
};

}  // namespace hcov::plot
