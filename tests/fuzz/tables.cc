#include <algorithm>
#include <cctype>

#include "client/formats/table.h"
#include "client/formats/text.h"
#include "core/base/error.h"
#include "tests/fuzz/scratch.h"
#include "tests/fuzz/targets.h"

namespace hcov::fuzz {
namespace {

void CheckPromises(const Table& table, const TableOptions& options) {
  if (table.dense.array().isInf().any() || (table.dense.hasNaN() && !options.allow_missing)) {
    throw std::logic_error("a table holds a value that should have been refused");
  }
  for (Index row = 0; row < table.sparse.rows(); ++row) {
    Index previous = -1;
    for (SparseMatrix::InnerIterator entry(table.sparse, row); entry; ++entry) {
      if (entry.col() <= previous || entry.col() >= table.cols() || !std::isfinite(entry.value())) {
        throw std::logic_error("a sparse table has an entry out of order or out of range");
      }
      previous = entry.col();
    }
  }
}

bool Reads(const std::string& source, const TableOptions& options) {
  try {
    CheckPromises(ReadTable(source, options), options);
    return true;
  } catch (const Error&) {
    return false;
  }
}

}  // namespace

bool ReadsTable(std::string_view input) {
  constexpr std::size_t kLongestExtension = 8;
  const std::string_view suffix = input.starts_with('@') ? TakeLine(input).substr(1) : "";
  const std::size_t colon = std::min(suffix.find(':'), suffix.size());
  std::string extension(suffix.substr(0, std::min(colon, kLongestExtension)));
  std::erase_if(extension, [](unsigned char c) { return std::isalnum(c) == 0 && c != '.'; });
  const ScratchFile file("table" + extension, input);
  const std::string source = file.path() + std::string(suffix.substr(colon));
  const bool strictly = Reads(source, {});
  return Reads(source, {.allow_missing = true, .missing_value = -999, .expected_rows = 3}) ||
         strictly;
}

}  // namespace hcov::fuzz
