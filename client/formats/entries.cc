#include "client/formats/entries.h"

#include <algorithm>

namespace hcov {

SparseMatrix Compress(Index rows, Index cols, std::vector<SparseEntry> entries) {
  const auto is_before = [](const SparseEntry& a, const SparseEntry& b) {
    return a.row != b.row ? a.row < b.row : a.column < b.column;
  };
  if (!std::ranges::is_sorted(entries, is_before)) std::ranges::sort(entries, is_before);
  SparseMatrix matrix(rows, cols);
  matrix.reserve(std::ssize(entries));
  auto entry = entries.begin();
  for (Index row = 0; row < rows; ++row) {
    matrix.startVec(row);
    while (entry != entries.end() && entry->row == row) {
      const SparseEntry first = *entry;
      double& sum = matrix.insertBack(row, first.column);
      for (; entry != entries.end() && !is_before(first, *entry); ++entry) sum += entry->value;
    }
  }
  matrix.finalize();
  return matrix;
}

}  // namespace hcov
