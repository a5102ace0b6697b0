#pragma once

#include <tiffio.h>

#include <memory>

namespace hcov {

// The C functions in use, without their prefix TIFF.
// clang-format off
#define HCOV_TIFF_FUNCTIONS(F)                                                                   \
  F(ClientOpen) F(Open) F(Close) F(Flush) F(SetErrorHandler) F(SetWarningHandler) F(FindField)   \
  F(FieldPassCount) F(FieldReadCount) F(FieldDataType) F(MergeFieldInfo) F(GetField)             \
  F(GetFieldDefaulted) F(SetField) F(IsTiled) F(ReadEncodedStrip) F(ReadEncodedTile)             \
  F(WriteScanline)
// clang-format on

/// libtiff, loaded on first use. It prints nothing.
struct TiffLibrary {
#define HCOV_DECLARE(name) decltype(&::TIFF##name) name = nullptr;
  HCOV_TIFF_FUNCTIONS(HCOV_DECLARE)
#undef HCOV_DECLARE
};

const TiffLibrary& Tiff();

using TiffFile = std::unique_ptr<TIFF, decltype(&::TIFFClose)>;

/// What GeoTIFF and GDAL add to TIFF.
enum TiffTag : std::uint16_t {
  kPixelScaleTag = 33550,
  kTiePointTag = 33922,
  kTransformationTag = 34264,
  kKeysTag = 34735,
  kKeyNumbersTag = 34736,
  kKeyTextTag = 34737,
  kMetadataTag = 42112,
  kNoDataTag = 42113
};

}  // namespace hcov
