#include "core/base/spelling.h"

#include <algorithm>
#include <cctype>
#include <numeric>

namespace hcov {
namespace {

// Longer names are compared by their start, which bounds the work.
std::string Folded(std::string_view name) {
  std::string folded(name.substr(0, 64));
  for (char& c : folded) c = static_cast<char>(std::tolower(static_cast<unsigned char>(c)));
  return folded;
}

// The fewest insertions, deletions, replacements and swaps of neighbours.
std::size_t EditDistance(std::string_view a, std::string_view b) {
  std::vector<std::size_t> row(b.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  std::vector<std::size_t> last = row;
  std::vector<std::size_t> before_last = row;
  for (std::size_t i = 1; i <= a.size(); ++i) {
    before_last.swap(last);
    last.swap(row);
    row[0] = i;
    for (std::size_t j = 1; j <= b.size(); ++j) {
      row[j] =
          std::min({last[j - 1] + (a[i - 1] == b[j - 1] ? 0 : 1), last[j] + 1, row[j - 1] + 1});
      if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1]) {
        row[j] = std::min(row[j], before_last[j - 2] + 1);
      }
    }
  }
  return row.back();
}

}  // namespace

std::string Suggestion(std::string_view typed, const std::vector<std::string_view>& known) {
  const std::string wanted = Folded(typed);
  std::string_view closest;
  std::string_view abbreviated;
  std::size_t least = std::string::npos;
  for (const std::string_view name : known) {
    if (name.empty() || wanted.empty()) continue;
    const std::string folded = Folded(name);
    const std::size_t distance = EditDistance(wanted, folded);
    if (distance < least && distance <= (folded.size() + 1) / 3) {
      least = distance;
      closest = name;
    }
    if (abbreviated.empty() && (folded.starts_with(wanted) || wanted.starts_with(folded))) {
      abbreviated = name;
    }
  }
  if (closest.empty()) closest = abbreviated;
  return closest.empty() ? "" : "did you mean '" + std::string(closest) + "'? ";
}

}  // namespace hcov
