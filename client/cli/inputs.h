#pragma once

#include <optional>
#include <string>
#include <vector>

#include "client/cli/command.h"
#include "client/formats/table.h"

namespace hcov::cli {

Option MissingOption();

/// A number of rows that other inputs have settled, such as 7500 "unknowns".
struct Count {
  Index size = 0;
  std::string noun;
  /// If not 0, a matrix with so many rows, read row by row, may stand for one column.
  Index matrix_rows = 0;
  std::string matrix_row_noun = {};  ///< What each of those is, such as "time".
};

/// Reads the files that options name. Errors start with the option.
class Inputs {
 public:
  explicit Inputs(const Arguments& arguments) : arguments_(arguments) {}

  const Arguments& arguments() const { return arguments_; }
  const std::vector<std::string>& warnings() const { return warnings_; }

  /// Any shape, dense or sparse as the file has it.
  Table Read(const std::string& option, TableOptions options = {});
  /// The same for `source`, one of the values of a repeatable option.
  Table ReadSource(const std::string& option, const std::string& source, TableOptions options = {});
  Matrix Dense(const std::string& option);

  /// These refuse another number of rows. One row of the right length is taken as a column.
  Matrix Rows(const std::string& option, const Count& count, bool allow_missing = false);
  Vector Column(const std::string& option, const Count& count, bool allow_missing = false);

  /// Refuses the table of `option`, whose shape breaks `rule`.
  [[noreturn]] void RefuseShape(const std::string& option, Index rows, Index cols,
                                const std::string& rule) const;

 private:
  const Arguments& arguments_;
  std::vector<std::string> warnings_;
};

}  // namespace hcov::cli
