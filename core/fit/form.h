#pragma once

#include <array>
#include <string>
#include <string_view>
#include <vector>

#include "hcov/detail/kernel.h"

namespace hcov {

/// Whether a term is a covariance only with a drift.
bool IsGeneralized(const Term& term);

/// Whether it has a parameter of this name, such as "length" or "nu".
bool Has(const Term& term, std::string_view name);

inline constexpr std::array<std::string_view, 5> kNamesOfTerms = {"variance", "length", "angle",
                                                                  "nu", "alpha"};

/// A kernel's terms in the order in which they were written. In (a + b) * c, two products share c.
struct KernelForm {
  /// An empty expression stands for the kernel's own.
  KernelForm(const Kernel& kernel, const std::string& expression);

  std::vector<Term> terms;
  std::vector<std::vector<int>> products;
};

/// The expression of `multiple` times a kernel, with its terms as they were written.
std::string Multiplied(const Kernel& kernel, const std::string& expression, double multiple);

/// The parameters that are to be held as given.
class FixedNames {
 public:
  /// Refuses an unknown name, and a numbered one that its term does not have.
  FixedNames(const std::vector<std::string>& names, const KernelForm& form);

  bool Holds(std::string_view name, int term) const;
  bool HoldsNoise() const { return Holds("noise", -1); }

 private:
  std::vector<std::string> names_;
};

}  // namespace hcov
