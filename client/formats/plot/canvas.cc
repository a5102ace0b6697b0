#include "client/formats/plot/canvas.h"

#include <png.h>

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "client/formats/plot/font.h"

namespace hcov::plot {

Canvas::Canvas(int width, int height)
    : width_(width),
      height_(height),
      pixels_(static_cast<std::size_t>(width) * height, Colour{255, 255, 255}) {}

void Canvas::Blend(int x, int y, Colour colour, double opacity) {
  if (x < 0 || x >= width_ || y < 0 || y >= height_ || opacity <= 0) return;
  Colour& pixel = pixels_[y * width_ + x];
  if (opacity >= 1) {
    pixel = colour;
    return;
  }
  for (int c = 0; c < 3; ++c) {
    pixel[c] = static_cast<std::uint8_t>(std::lrint(pixel[c] + opacity * (colour[c] - pixel[c])));
  }
}

void Canvas::Fill(const Box& box, Colour colour) {
  for (int y = box.top; y < box.bottom(); ++y) {
    for (int x = box.left; x < box.right(); ++x) Blend(x, y, colour);
  }
}

void Canvas::Outline(const Box& box) {
  for (const int y : {box.top - 1, box.bottom()}) Fill({box.left - 1, y, box.width + 2, 1}, kInk);
  for (const int x : {box.left - 1, box.right()}) Fill({x, box.top, 1, box.height}, kInk);
}

void Canvas::Disc(double x, double y, double radius, Colour colour) {
  for (int row = static_cast<int>(y - radius); row <= y + radius; ++row) {
    for (int column = static_cast<int>(x - radius); column <= x + radius; ++column) {
      const double dx = column + 0.5 - x;
      const double dy = row + 0.5 - y;
      Blend(column, row, colour, radius + 0.5 - std::sqrt(dx * dx + dy * dy));
    }
  }
}

void Canvas::Text(int x, int y, std::string_view text, int size, Anchor anchor) {
  Eigen::ArrayXXf ink = RenderText(text, size);
  if (anchor == Anchor::kCentreUpright) ink = ink.transpose().rowwise().reverse().eval();
  const int width = static_cast<int>(ink.rows());
  const int height = static_cast<int>(ink.cols());
  if (anchor != Anchor::kLeft) x -= anchor == Anchor::kRight ? width : width / 2;
  for (int row = 0; row < height; ++row) {
    for (int column = 0; column < width; ++column) {
      Blend(x + column, y - height / 2 + row, kInk, ink(column, row));
    }
  }
}

std::string Canvas::EncodePng() const {
  png_image image = {};
  image.version = PNG_IMAGE_VERSION;
  image.width = width_;
  image.height = height_;
  image.format = PNG_FORMAT_RGB;
  png_alloc_size_t size = PNG_IMAGE_PNG_SIZE_MAX(image);
  std::string png(size, '\0');
  if (png_image_write_to_memory(&image, png.data(), &size, 0, pixels_.data(), 0, nullptr) == 0) {
    throw std::runtime_error(std::string("plot: ") + image.message);
  }
  png.resize(size);
  return png;
}

}  // namespace hcov::plot
