#pragma once

#include <memory>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "client/cli/command.h"
#include "client/formats/table.h"
#include "core/base/error.h"

namespace hcov::cli {

using Names = std::vector<std::string>;

Option MissingOption();

/// The cells of a grid that the rows stand for, at each time.
struct Cells {
  Grid grid;
  bool lonlat = false;
  Indices kept = {};  ///< By a mask; empty for all.
};

/// A number of rows that other inputs have settled, such as 7500 "unknowns".
struct Count {
  Index size = 0;
  std::string noun;
  /// If not 0, a matrix with so many rows, read row by row, may stand for one column.
  Index matrix_rows = 0;
  std::string matrix_row_noun = {};           ///< What each of those is, such as "time".
  std::optional<Cells> cells = std::nullopt;  ///< With these a raster may give the rows.
  Index times = 0;                            ///< 0 unless the rows run through times.
  Vector dates = {};                          ///< Of those, if known: in days since 1970-01-01.
  Calendar calendar = Calendar::kGregorian;
  bool repeats = false;  ///< The values of one time may stand for all.
  /// A raster with several times gives a column for each, and a row per point.
  bool footprints = false;
  Index variables = 0;  ///< If not 0, a table with a column for each may stand for one column.
};

bool AreFootprints(const Table& table, const Count& count);

/// Runs `work`, so that its errors start with `place`, unless that is empty.
template <typename Work>
auto At(const std::string& place, const Work& work) {
  try {
    return work();
  } catch (const Error& error) {
    if (place.empty()) throw;
    Fail(error.code(), "{}: {}", place, error.what());
  }
}

/// Reads the files that options name. Errors start with the option.
class Inputs {
 public:
  explicit Inputs(const Arguments& arguments) : arguments_(arguments), whole_(arguments) {}

  /// For a section of the model file, which must outlive the result. They share their warnings.
  Inputs Within(const Arguments& section) const { return {section, *this}; }

  const Arguments& arguments() const { return arguments_; }
  const std::vector<std::string>& warnings() const { return *warnings_; }
  /// Whether a file, or a table of the model file, has this name.
  bool Exists(const std::string& source) const;
  /// That of the first raster that stated one.
  const GeoKeys& projection() const { return *projection_; }
  void Warn(const std::string& warning);

  /// Any shape, dense or sparse as the file has it.
  Table Read(const std::string& option, TableOptions options = {});
  /// The same for `source`, one of the values of a repeatable option.
  Table ReadSource(const std::string& option, const std::string& source, TableOptions options = {});
  /// The same, but a raster on the cells of `count` is taken too: then the result has a row for
  /// each of `count`, and the second value is true.
  std::pair<Table, bool> ReadFor(const std::string& option, const std::string& source,
                                 const Count& count, TableOptions options = {});
  Matrix Dense(const std::string& option);

  /// These refuse another number of rows. One row of the right length is taken as a column.
  /// With `names`, the file may hold names: each value is then a place in them.
  Matrix Rows(const std::string& option, const Count& count, bool allow_missing = false,
              Names* names = nullptr);
  Vector Column(const std::string& option, const Count& count, bool allow_missing = false,
                Names* names = nullptr);

  /// The two steps of Rows, for a caller that may keep a sparse table.
  Table ReadRows(const std::string& option, const Count& count, bool allow_missing,
                 bool allow_names = false);
  Matrix Fitted(const std::string& option, const Count& count, Table table);

  /// Refuses the table of `option`, whose shape breaks `rule`.
  [[noreturn]] void RefuseShape(const std::string& option, Index rows, Index cols,
                                const std::string& rule) const;

 private:
  using Reading = std::pair<Table, bool>;

  Inputs(const Arguments& section, const Inputs& outer)
      : arguments_(section),
        whole_(outer.whole_),
        warnings_(outer.warnings_),
        projection_(outer.projection_) {}

  const Arguments* FindTable(const std::string& name) const;
  /// Without a count, a raster stays as it is stored.
  Reading Load(const std::string& option, const std::string& source, const Count* count,
               TableOptions options, bool crop, int depth);
  Reading Derive(const std::string& option, const Arguments& recipe, const Count* count,
                 TableOptions options, bool crop, int depth);

  const Arguments& arguments_;
  const Arguments& whole_;
  std::shared_ptr<Names> warnings_ = std::make_shared<Names>();
  std::shared_ptr<GeoKeys> projection_ = std::make_shared<GeoKeys>();
};

}  // namespace hcov::cli
