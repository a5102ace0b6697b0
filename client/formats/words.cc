#include "client/formats/words.h"

#include <algorithm>

#include "client/formats/number.h"
#include "client/formats/text.h"
#include "core/base/error.h"

namespace hcov {
namespace {

constexpr const char* kCutShort = "the file ends before all that its header announces";

bool IsBreak(char c) { return IsSpace(c) || c == '\n'; }

}  // namespace

std::string_view WordReader::Word() {
  while (!rest_.empty() && IsBreak(rest_.front())) rest_.remove_prefix(1);
  if (rest_.empty()) return {};
  return Bytes(std::ranges::find_if(rest_, IsBreak) - rest_.begin());
}

std::string_view WordReader::Line() {
  last_ = rest_.data();
  return Trim(TakeLine(rest_));
}

std::string_view WordReader::Bytes(Index count) {
  if (count < 0 || count > std::ssize(rest_)) Refuse(kCutShort);
  const std::string_view bytes = rest_.substr(0, count);
  last_ = rest_.data();
  rest_.remove_prefix(count);
  return bytes;
}

bool WordReader::SkipTo(std::string_view text) {
  rest_.remove_prefix(std::min(rest_.find(text), rest_.size()));
  return !rest_.empty();
}

std::string_view WordReader::NextValue() {
  const std::string_view word = Word();
  if (word.empty()) Refuse(kCutShort);
  return word;
}

double WordReader::Number() {
  const std::string_view word = NextValue();
  const Cell cell = ParseCell(word);
  if (cell.kind == Cell::Kind::kText) Refuse(Quoted(word) + " is not a number");
  return cell.value;
}

Index WordReader::Integer() {
  const std::string_view word = NextValue();
  const std::optional<Index> value = ParseInteger(word);
  if (!value) Refuse(Quoted(word) + " is not a whole number");
  return *value;
}

Index WordReader::Bounded(Index count) const {
  if (count < 0 || count > std::ssize(rest_)) {
    Refuse(fmt::format("{} items cannot fit in the rest of the file; it is cut short or damaged",
                       count));
  }
  return count;
}

void WordReader::Refuse(const std::string& cause) const {
  Fail(ErrorCode::kInvalidArgument, "{}, line {}: {}", path_,
       std::ranges::count(all_.substr(0, last_ - all_.data()), '\n') + 1, cause);
}

}  // namespace hcov
