#include "client/formats/plot/font.h"

#include <ft2build.h>
#include FT_FREETYPE_H

#include <algorithm>
#include <cstdint>
#include <memory>
#include <stdexcept>

// The font is part of the program, so that plots work on machines without fonts.
asm(".pushsection .rodata\n"
    "hcov_font_start: .incbin \"" HCOV_PLOT_FONT
    "\"\n"
    "hcov_font_end: .balign 8\n"
    "hcov_font_size: .quad hcov_font_end - hcov_font_start\n"
    ".popsection");
extern "C" const FT_Byte hcov_font_start;      // NOLINT(readability-identifier-naming)
extern "C" const std::int64_t hcov_font_size;  // NOLINT(readability-identifier-naming)

namespace hcov::plot {
namespace {

void Check(FT_Error error) {
  if (error != 0) throw std::runtime_error("plot: FreeType cannot draw the text");
}

class Font {
 public:
  Font() {
    FT_Library library = nullptr;
    Check(FT_Init_FreeType(&library));
    library_.reset(library);
    Check(FT_New_Memory_Face(library, &hcov_font_start, hcov_font_size, 0, &face_));
  }

  void SetSize(int pixels) { Check(FT_Set_Pixel_Sizes(face_, 0, pixels)); }

  /// Valid until the next call.
  FT_GlyphSlot Render(char character) {
    Check(FT_Load_Char(face_, static_cast<unsigned char>(character),
                       FT_LOAD_RENDER | FT_LOAD_TARGET_LIGHT));
    return face_->glyph;
  }

 private:
  std::unique_ptr<FT_LibraryRec_, FT_Error (*)(FT_Library)> library_{nullptr, &FT_Done_FreeType};
  FT_Face face_ = nullptr;  ///< Owned by the library.
};

int AdvanceOf(FT_GlyphSlot glyph) { return static_cast<int>((glyph->advance.x + 32) / 64); }

}  // namespace

Eigen::ArrayXXf RenderText(std::string_view text, int pixel_size) {
  thread_local Font font;
  font.SetSize(pixel_size);
  int width = 1;
  for (const char character : text) width += AdvanceOf(font.Render(character));
  // The baseline at one em leaves capitals in the middle of the line.
  Eigen::ArrayXXf ink = Eigen::ArrayXXf::Zero(width, pixel_size * 13 / 10);
  int pen = 0;
  for (const char character : text) {
    FT_GlyphSlot glyph = font.Render(character);
    const FT_Bitmap& bitmap = glyph->bitmap;
    for (int row = 0; row < static_cast<int>(bitmap.rows); ++row) {
      for (int column = 0; column < static_cast<int>(bitmap.width); ++column) {
        const int x = pen + glyph->bitmap_left + column;
        const int y = pixel_size - glyph->bitmap_top + row;
        if (x < 0 || x >= ink.rows() || y < 0 || y >= ink.cols()) continue;
        const float cover = static_cast<float>(bitmap.buffer[row * bitmap.pitch + column]) / 255;
        ink(x, y) = std::max(ink(x, y), cover);
      }
    }
    pen += AdvanceOf(glyph);
  }
  return ink;
}

}  // namespace hcov::plot
