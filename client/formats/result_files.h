#pragma once

#include <cstdint>
#include <set>
#include <string>
#include <vector>

#include "client/formats/csv.h"
#include "client/formats/result_folder.h"
#include "hcov/detail/sparse.h"

namespace hcov {

/// Puts each result into a folder, in the form that one --format gives it. docs/results.md has
/// those forms. A result's `name` is that of its files.
class ResultFiles {
 public:
  enum class Format : std::uint8_t { kNpy, kCsv, kNetcdf, kAsc, kVtk, kGeoTiff };

  /// Refuses an unknown format, or one whose library is absent.
  ResultFiles(ResultFolder& folder, std::string_view format);

  /// Refuses a domain that the format cannot hold.
  void CheckFits(const Domain& domain) const;
  void WriteField(const std::string& name, const ResultField& field, const Domain& domain);

  /// For what is no field. `columns` are for the formats that name them.
  void WriteArray(const std::string& name, ConstMatrixRef values,
                  const std::vector<std::string>& columns);
  Format format() const { return format_; }
  /// Whether WriteArray writes CSV.
  bool has_text_arrays() const { return format_ != Format::kNpy && format_ != Format::kNetcdf; }

  /// Has StaleFiles look for a result that this run does not write, or for one whole file name.
  void Omit(const std::string& name) { names_.insert(name); }
  /// What an earlier run left of the same results in this format, and this one does not replace.
  std::vector<std::string> StaleFiles() const;

 private:
  ResultFolder& folder_;
  Format format_;
  std::set<std::string> names_;
};

}  // namespace hcov
