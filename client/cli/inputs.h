#pragma once

#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "client/cli/command.h"
#include "client/formats/table.h"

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
};

/// Reads the files that options name. Errors start with the option.
class Inputs {
 public:
  explicit Inputs(const Arguments& arguments) : arguments_(arguments) {}

  const Arguments& arguments() const { return arguments_; }
  const std::vector<std::string>& warnings() const { return warnings_; }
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

  /// Refuses the table of `option`, whose shape breaks `rule`.
  [[noreturn]] void RefuseShape(const std::string& option, Index rows, Index cols,
                                const std::string& rule) const;

 private:
  const Arguments& arguments_;
  std::vector<std::string> warnings_;
};

}  // namespace hcov::cli
