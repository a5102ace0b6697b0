#include <array>
#include <stdexcept>

#include "client/formats/geotiff.h"
#include "client/formats/tiff_library.h"
#include "core/base/error.h"

namespace hcov {
namespace {

void DeclareTags(TIFF* file) {
  static std::array<char, 8> name = {"GeoTIFF"};
  const auto list = [](TiffTag tag, TIFFDataType type) {
    return TIFFFieldInfo{tag,
                         TIFF_VARIABLE,
                         TIFF_VARIABLE,
                         type,
                         FIELD_CUSTOM,
                         1,
                         static_cast<unsigned char>(type != TIFF_ASCII),
                         name.data()};
  };
  static const std::array tags = {
      list(kPixelScaleTag, TIFF_DOUBLE), list(kTiePointTag, TIFF_DOUBLE),
      list(kKeysTag, TIFF_SHORT),        list(kKeyNumbersTag, TIFF_DOUBLE),
      list(kKeyTextTag, TIFF_ASCII),     list(kNoDataTag, TIFF_ASCII)};
  Tiff().MergeFieldInfo(file, tags.data(), tags.size());
}

// Degrees on WGS 84, with cells as areas.
GeoKeys Wgs84() { return {{1, 1, 0, 3, 1024, 0, 1, 2, 1025, 0, 1, 1, 2048, 0, 1, 4326}}; }

}  // namespace

void CheckFitsGeoTiff(const Domain& domain) {
  Require(domain.grid != nullptr && domain.grid->dimension() == 2,
          "--format: geotiff holds only a 2-D --grid; use netcdf, vtk or csv");
  Tiff();
}

void WriteGeoTiff(const std::string& path, const Domain& domain, const Vector& values) {
  const GridAxis& x = domain.grid->axes()[0];
  const GridAxis& y = domain.grid->axes()[1];
  const TiffFile file(Tiff().Open(path.c_str(), values.size() < 1 << 28 ? "w" : "w8"),
                      Tiff().Close);
  const auto check = [&](bool succeeded) {
    if (!succeeded) throw std::runtime_error(path + ": cannot be written");
  };
  check(file != nullptr);
  DeclareTags(file.get());
  const auto set = [&](std::uint32_t tag, auto... given) {
    check(Tiff().SetField(file.get(), tag, given...) == 1);
  };
  const auto set_list = [&](TiffTag tag, const auto& list) {
    if (!list.empty()) set(tag, static_cast<int>(list.size()), list.data());
  };
  set(TIFFTAG_IMAGEWIDTH, static_cast<std::uint32_t>(x.cells));
  set(TIFFTAG_IMAGELENGTH, static_cast<std::uint32_t>(y.cells));
  set(TIFFTAG_ROWSPERSTRIP, 1);
  set(TIFFTAG_BITSPERSAMPLE, 64);
  set(TIFFTAG_SAMPLEFORMAT, SAMPLEFORMAT_IEEEFP);
  set(TIFFTAG_PHOTOMETRIC, PHOTOMETRIC_MINISBLACK);
  set(TIFFTAG_PLANARCONFIG, PLANARCONFIG_CONTIG);
  set(kNoDataTag, "nan");
  set_list(kPixelScaleTag, std::vector<double>{x.spacing(), y.spacing(), 0});
  set_list(kTiePointTag, std::vector<double>{0, 0, 0, x.lower, y.upper, 0});
  const GeoKeys projection =
      domain.projection.keys.empty() && domain.lonlat ? Wgs84() : domain.projection;
  set_list(kKeysTag, projection.keys);
  set_list(kKeyNumbersTag, projection.numbers);
  if (!projection.text.empty()) set(kKeyTextTag, projection.text.c_str());
  for (Index row = 0; row < y.cells; ++row) {
    Vector line = values.segment((y.cells - 1 - row) * x.cells, x.cells);
    check(Tiff().WriteScanline(file.get(), line.data(), static_cast<std::uint32_t>(row), 0) == 1);
  }
  check(Tiff().Flush(file.get()) == 1);
}

}  // namespace hcov
