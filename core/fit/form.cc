#include "core/fit/form.h"

#include <algorithm>
#include <array>
#include <cctype>
#include <charconv>

#include "core/base/error.h"
#include "core/kernel/family.h"

namespace hcov {
namespace {

Term ParseTerm(std::string_view text) {
  try {
    return Kernel::Parse(text).products().front().front();
  } catch (const Error&) {
    return {.variance =
                0};  // Only such a term is valid in a sum but not alone. It keeps its number.
  }
}

// The expression is valid, so each name outside a list of arguments begins a term.
std::vector<std::string_view> WrittenTerms(std::string_view expression) {
  std::vector<std::string_view> terms;
  for (std::size_t at = 0; at < expression.size(); ++at) {
    if (std::isalpha(static_cast<unsigned char>(expression[at])) == 0) continue;
    std::size_t end = std::min(expression.find_first_of("()+*", at), expression.size());
    if (end < expression.size() && expression[end] == '(') end = expression.find(')', end) + 1;
    terms.push_back(expression.substr(at, end - at));
    at = end;
  }
  return terms;
}

}  // namespace

bool Has(const Term& term, std::string_view name) {
  if (name == "length") return term.family != Family::kNugget;
  if (name == "angle") return !term.angle.empty();
  return name == "variance" || name == TraitsOf(term.family).shape_name;
}

bool IsGeneralized(const Term& term) { return TraitsOf(term.family).drift_degree != -1; }

KernelForm::KernelForm(const Kernel& kernel, const std::string& expression) {
  const std::string text = expression.empty() ? kernel.ToString() : expression;
  for (const std::string_view term : WrittenTerms(text)) terms.push_back(ParseTerm(term));
  std::vector<int> uses(terms.size(), 0);
  for (const Kernel::Product& product : kernel.products()) {
    std::vector<int>& factors = products.emplace_back();
    for (const Term& term : product) {
      // Of terms that were written alike, the one that is used least so far.
      int match = -1;
      for (int t = 0; t < std::ssize(terms); ++t) {
        if (Kernel(terms[t]).ToString() != Kernel(term).ToString()) continue;
        if (match < 0 || uses[t] < uses[match]) match = t;
      }
      RequireIn("kernel", match >= 0, "{} does not match its expression, {}", kernel.ToString(),
                expression);
      ++uses[match];
      factors.push_back(match);
    }
    std::ranges::sort(factors);
  }
  std::ranges::sort(products);
}

// Every product has exactly one of the terms that come first in some product.
std::string Multiplied(const Kernel& kernel, const std::string& expression, double multiple) {
  const std::string text = expression.empty() ? kernel.ToString() : expression;
  const KernelForm form(kernel, text);
  std::string result;
  const char* copied = text.data();
  for (int t = 0; const std::string_view written : WrittenTerms(text)) {
    Term term = form.terms[t];
    const auto leads = [&](const std::vector<int>& product) { return product.front() == t; };
    if (std::ranges::any_of(form.products, leads)) {
      term.variance *= multiple;
      result.append(copied, written.data() - copied).append(Kernel(term).ToString());
      copied = written.data() + written.size();
    }
    ++t;
  }
  return result + copied;
}

FixedNames::FixedNames(const std::vector<std::string>& names, const KernelForm& form) {
  for (const std::string& name : names) {
    const std::size_t digits = std::min(name.find_first_of("0123456789"), name.size());
    const std::string stem = name.substr(0, digits);
    int number = 0;
    const char* end = name.data() + name.size();
    const bool whole = std::from_chars(name.data() + digits, end, number).ptr == end;
    RequireIn(
        "fixed",
        name == "noise" || (whole && std::ranges::find(kNamesOfTerms, stem) != kNamesOfTerms.end()),
        "'{}'; it must be noise, variance, length, angle, nu or alpha, or one of the "
        "last five with the number of a term, as in length2",
        name);
    if (digits == name.size()) {
      names_.push_back(name);
      continue;
    }
    RequireIn("fixed", number >= 1 && number <= std::ssize(form.terms),
              "'{}'; the kernel's terms are numbered from 1 to {}", name, form.terms.size());
    RequireIn("fixed", Has(form.terms[number - 1], stem), "'{}'; term {}, {}, has no {}", name,
              number, TraitsOf(form.terms[number - 1].family).name, stem);
    names_.push_back(fmt::format("{}{}", stem, number));
  }
}

bool FixedNames::Holds(std::string_view name, int term) const {
  const std::string numbered = fmt::format("{}{}", name, term + 1);
  return std::ranges::any_of(
      names_, [&](const std::string& held) { return held == name || held == numbered; });
}

}  // namespace hcov
