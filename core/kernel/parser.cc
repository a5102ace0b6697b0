// sum      = product {"+" product}
// product  = factor {"*" factor}
// factor   = "(" sum ")" | name ["(" [argument {"," argument}] ")"]
// argument = name "=" (number | "[" number {"," number} "]") | number

#include <fmt/format.h>

#include <algorithm>
#include <cctype>
#include <charconv>

#include "core/base/error.h"
#include "core/base/spelling.h"
#include "core/kernel/family.h"
#include "hcov/detail/kernel.h"

namespace hcov {
namespace {

constexpr int kDeepestNesting = 16;
constexpr std::size_t kLongestQuote = 40;

using Names = std::vector<std::string_view>;

// The rule that an unknown name breaks, with the closest known one if it looks like a slip.
std::string Choices(std::string_view typed, const Names& known) {
  const std::string hint = Suggestion(typed, known);
  return fmt::format("{}{} must be one of {}", hint, hint.empty() ? "it" : "It",
                     fmt::join(known, ", "));
}

Family FamilyNamed(std::string_view name) {
  Names known;
  for (const FamilyTraits& traits : kFamilies) {
    if (&traits == &TraitsOf(Family::kTable)) break;
    if (traits.name == name) return static_cast<Family>(known.size());
    known.push_back(traits.name);
  }
  name = name.substr(0, kLongestQuote);
  FailIn("kernel", ErrorCode::kInvalidArgument, "unknown kernel '{}'; {}", name,
         Choices(name, known));
}

bool Contains(const Names& names, std::string_view name) {
  return std::find(names.begin(), names.end(), name) != names.end();
}

class Parser {
 public:
  explicit Parser(std::string_view text) : text_(text) {}

  Kernel Whole() {
    Kernel kernel = Sum(0);
    SkipSpace();
    if (at_ < text_.size()) Expected("'+', '*' or the end");
    return kernel;
  }

 private:
  // NOLINTBEGIN(misc-no-recursion): the depth is bounded.
  Kernel Sum(int depth) {
    Kernel sum = Product(depth);
    while (Take('+')) sum = sum + Product(depth);
    return sum;
  }

  Kernel Product(int depth) {
    Kernel product = Factor(depth);
    while (Take('*')) product = product * Factor(depth);
    return product;
  }

  Kernel Factor(int depth) {
    if (!Take('(')) return OneTerm();
    RequireIn("kernel", depth < kDeepestNesting, "parentheses nested {} deep; the limit is {}",
              depth + 1, kDeepestNesting);
    Kernel inner = Sum(depth + 1);
    if (!Take(')')) Expected("')'");
    return inner;
  }
  // NOLINTEND(misc-no-recursion)

  Term OneTerm() {
    const std::string_view name = Name();
    if (name.empty()) Expected("a term such as exponential(length=10,variance=2)");
    Term term{.family = FamilyNamed(name)};
    Names given;
    if (Take('(') && !Take(')')) {
      Argument(term, given);
      while (Take(',')) Argument(term, given);
      if (!Take(')')) Expected("',' or ')'");
    }
    const std::string_view shape = TraitsOf(term.family).shape_name;
    RequireIn("kernel", shape.empty() || Contains(given, shape),
              "{0} without {1}; it must be given, as in {0}({1}=1.5)", name, shape);
    return term;
  }

  void Argument(Term& term, Names& given) {
    const FamilyTraits& traits = TraitsOf(term.family);
    std::string_view name = Name().substr(0, kLongestQuote);
    if (name.empty()) {
      if (traits.shape_name.empty() || !given.empty()) Expected("a named argument, as in length=2");
      name = traits.shape_name;
    } else {
      Names known = {"length", "angle", "variance"};
      if (!traits.shape_name.empty()) known.push_back(traits.shape_name);
      RequireIn("kernel", Contains(known, name), "unknown argument '{}' in {}; {}", name,
                traits.name, Choices(name, known));
      if (!Take('=')) Expected("'='");
    }
    RequireIn("kernel", !Contains(given, name), "{} appears twice in {}; give each argument once",
              name, traits.name);
    given.push_back(name);
    if (name == "length") {
      term.length = Numbers();
    } else if (name == "angle") {
      term.angle = Numbers();
    } else {
      (name == "variance" ? term.variance : term.shape) = Number();
    }
  }

  std::vector<double> Numbers() {
    if (!Take('[')) return {Number()};
    std::vector<double> values = {Number()};
    while (Take(',')) values.push_back(Number());
    if (!Take(']')) Expected("',' or ']'");
    return values;
  }

  double Number() {
    Take('+');
    double value = 0;
    const auto [end, error] =
        std::from_chars(text_.data() + at_, text_.data() + text_.size(), value);
    if (error == std::errc::result_out_of_range) Expected("a number within double precision");
    if (error != std::errc()) Expected("a number");
    at_ = end - text_.data();
    return value;
  }

  // Empty if there is none. Bytes beyond ASCII count as letters, so "matérn" gets its suggestion.
  std::string_view Name() {
    SkipSpace();
    const std::size_t begin = at_;
    for (; at_ < text_.size(); ++at_) {
      const auto c = static_cast<unsigned char>(text_[at_]);
      if (!(std::isalpha(c) || c == '_' || c > 127 || (at_ > begin && std::isdigit(c)))) break;
    }
    return text_.substr(begin, at_ - begin);
  }

  bool Take(char symbol) {
    SkipSpace();
    if (at_ == text_.size() || text_[at_] != symbol) return false;
    ++at_;
    return true;
  }

  void SkipSpace() {
    while (at_ < text_.size() && std::isspace(static_cast<unsigned char>(text_[at_]))) ++at_;
  }

  [[noreturn]] void Expected(std::string_view what) const {
    const std::string found = at_ < text_.size()
                                  ? fmt::format("'{}'", text_.substr(at_, kLongestQuote))
                                  : "the text ends";
    FailIn("kernel", ErrorCode::kInvalidArgument, "{} at character {}; expected {}", found, at_ + 1,
           what);
  }

  std::string_view text_;
  std::size_t at_ = 0;
};

}  // namespace

Kernel Kernel::Parse(std::string_view expression) {
  Kernel kernel = Parser(expression).Whole();
  RequireIn("kernel", VarianceOf(kernel.products().front()) > 0,
            "variance=0 throughout; at least one term must have a positive variance");
  return kernel;
}

}  // namespace hcov
