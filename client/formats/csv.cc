#include "client/formats/csv.h"

#include <fmt/format.h>

#include <array>
#include <charconv>

#include "client/formats/file.h"

namespace hcov {

void WriteCsv(const std::string& path, const std::vector<std::string>& names,
              ConstMatrixRef values) {
  OutputFile file(path);
  file.Write(fmt::format("{}\n", fmt::join(names, ",")));
  std::string line;
  std::array<char, 32> digits;
  for (Index row = 0; row < values.rows(); ++row) {
    line.clear();
    for (const double value : values.row(row)) {
      line.append(digits.begin(), std::to_chars(digits.begin(), digits.end(), value).ptr);
      line += ',';
    }
    line.back() = '\n';
    file.Write(line);
  }
  file.Close();
}

}  // namespace hcov
