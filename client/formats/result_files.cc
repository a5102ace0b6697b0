#include "client/formats/result_files.h"

#include <algorithm>
#include <array>
#include <cmath>

#include "client/formats/asc_writer.h"
#include "client/formats/geotiff.h"
#include "client/formats/netcdf_writer.h"
#include "client/formats/npy.h"
#include "client/formats/text.h"
#include "client/formats/vtk_writer.h"
#include "core/base/error.h"

namespace hcov {
namespace {

namespace fs = std::filesystem;
using Format = ResultFiles::Format;

// Both in the order of Format.
constexpr std::array<std::string_view, 6> kNames = {"npy", "csv", "netcdf",
                                                    "asc", "vtk", "geotiff"};
constexpr std::array<std::string_view, 6> kExtensions = {".npy", ".csv", ".nc",
                                                         ".asc", ".vtk", ".tif"};

Format ParseFormat(std::string_view text) {
  const auto* found = std::ranges::find(kNames, Lowercase(text));
  Require(found != kNames.end(), "--format: {}; it must be npy, csv, netcdf, geotiff, asc or vtk",
          Quoted(text));
  return static_cast<Format>(found - kNames.begin());
}

/// "samples" for "samples_03_t12".
std::string WithoutSeries(std::string stem) {
  for (const std::string_view mark : {"_t", "_"}) {
    const std::size_t digits = stem.find_last_not_of("0123456789") + 1;
    if (digits < stem.size() && std::string_view(stem).substr(0, digits).ends_with(mark)) {
      stem.resize(digits - mark.size());
    }
  }
  return stem;
}

}  // namespace

ResultFiles::ResultFiles(ResultFolder& folder, std::string_view format)
    : folder_(folder), format_(ParseFormat(format)) {
  if (format_ == Format::kNetcdf) RequireNetcdf();
}

void ResultFiles::CheckFits(const Domain& domain) const {
  if (format_ == Format::kAsc) CheckFitsAsc(domain);
  if (format_ == Format::kVtk) CheckFitsVtk(domain);
  if (format_ == Format::kGeoTiff) CheckFitsGeoTiff(domain);
}

void ResultFiles::WriteField(const std::string& name, const ResultField& field,
                             const Domain& domain) {
  if (field.values.rows() != domain.size * domain.slices()) {
    throw std::logic_error(name + " does not have a row for each unknown");
  }
  names_.insert(name);
  switch (format_) {
    case Format::kNpy:
      return WriteNpy(folder_.Stage(name + ".npy"), field.values);
    case Format::kCsv:
      return WriteCsv(folder_.Stage(name + ".csv"), field, domain);
    case Format::kNetcdf:
      return WriteNetcdf(folder_.Stage(name + ".nc"), field, domain);
    case Format::kAsc:
      return WriteAsc(folder_, name, field, domain);
    case Format::kVtk:
      return WriteVtk(folder_, name, field, domain);
    case Format::kGeoTiff:
      return ForEachLayer(name, field, domain, NAN,
                          [&](const std::string& stem, const Vector& values) {
                            WriteGeoTiff(folder_.Stage(stem + ".tif"), domain, values);
                          });
  }
}

void ResultFiles::WriteArray(const std::string& name, ConstMatrixRef values,
                             const std::vector<std::string>& columns) {
  if (has_text_arrays()) {
    WriteCsv(folder_.Stage(name + ".csv"),
             columns.empty() ? NumberedNames(name, values.cols()) : columns, values);
  } else if (format_ == Format::kNetcdf) {
    WriteNetcdf(folder_.Stage(name + ".nc"), name, values, columns);
  } else {
    WriteNpy(folder_.Stage(name + ".npy"), values);
  }
}

std::vector<std::string> ResultFiles::StaleFiles() const {
  const std::set<std::string> written(folder_.names().begin(), folder_.names().end());
  const bool has_series = format_ >= Format::kAsc;
  std::vector<std::string> stale;
  std::error_code absent;
  for (const fs::directory_entry& entry : fs::directory_iterator(folder_.path(), absent)) {
    const fs::path& path = entry.path();
    const std::string extension = path.extension();
    const bool is_ours = extension == kExtensions.at(static_cast<std::size_t>(format_)) ||
                         (extension == ".csv" && has_text_arrays()) ||
                         (extension == ".prj" && format_ == Format::kAsc);
    const std::string stem = path.stem();
    if (((is_ours && names_.contains(has_series ? WithoutSeries(stem) : stem)) ||
         names_.contains(path.filename())) &&
        !written.contains(path.filename())) {
      stale.push_back(path);
    }
  }
  std::ranges::sort(stale);
  return stale;
}

}  // namespace hcov
