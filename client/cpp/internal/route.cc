#include "client/cpp/internal/route.h"

#include <algorithm>
#include <cctype>
#include <charconv>
#include <set>
#include <string_view>
#include <vector>

#include "core/digest/sha256.h"
#include "hcov/detail/client/model.h"
#include "proto/wire.h"

namespace hcov::client {
namespace {

constexpr std::size_t kRouteDigits = 16;
constexpr Index kSampledRows = 16;
constexpr Index kSampledColumns = 3;

// Unlike an array's digest, a sample is the same in either layout.
std::vector<double> Sample(const Matrix& values) {
  std::vector<double> sample = {static_cast<double>(values.rows()),
                                static_cast<double>(values.cols())};
  for (Index i = 0; i < kSampledRows && values.rows() > 0; ++i) {
    for (Index column = 0; column < std::min(values.cols(), kSampledColumns); ++column) {
      sample.push_back(values(i * values.rows() / kSampledRows, column));
    }
  }
  return sample;
}

std::vector<double> GeometryNumbers(const Model& model) {
  if (model.sparse_covariance)
    return {static_cast<double>(model.sparse_covariance.values().rows())};
  if (model.grid.empty()) return Sample((model.points ? model.points : model.covariance).values());
  std::vector<double> numbers;
  for (const GridAxis& axis : model.grid) {
    numbers.insert(numbers.end(), {axis.lower, axis.upper, static_cast<double>(axis.cells)});
  }
  return numbers;
}

// As sets, and without the defaults 0 and 1, these are the same however a kernel is spelled.
struct KernelWords {
  std::set<std::string_view> families;
  std::set<double> numbers;  ///< But for variances.
};

KernelWords WordsOf(std::string_view kernel) {
  const auto is_letter = [](unsigned char c) { return std::isalpha(c) != 0 || c == '_'; };
  const auto is_space = [](unsigned char c) { return std::isspace(c) != 0; };
  KernelWords words;
  bool is_variance = false;
  const char* const end = kernel.data() + kernel.size();
  for (const char* at = kernel.data(); at != end;) {
    if (is_letter(*at)) {
      const std::string_view name(at, std::find_if_not(at, end, is_letter));
      at = std::find_if_not(at + name.size(), end, is_space);
      is_variance = name == "variance";
      if (at == end || *at != '=') words.families.insert(name);
    } else if (*at == '.' || (*at >= '0' && *at <= '9')) {
      double number = 0;
      at = std::max(at + 1, std::from_chars(at, end, number).ptr);
      if (!is_variance && number != 0 && number != 1) words.numbers.insert(number);
    } else {
      ++at;
    }
  }
  return words;
}

}  // namespace

// NOLINTNEXTLINE(misc-no-recursion): as deep as parts nest.
std::string RouteOf(const Model& model) {
  if (!model.parts.empty()) return RouteOf(model.parts.front());
  if (!model.name.empty()) return Sha256(model.name).substr(0, kRouteDigits);
  const KernelWords words = WordsOf(model.kernel);
  std::vector<double> numbers = GeometryNumbers(model);
  numbers.insert(numbers.end(), words.numbers.begin(), words.numbers.end());
  std::vector<std::string_view> parts = {AsBytes(numbers.data(), std::ssize(numbers))};
  parts.insert(parts.end(), words.families.begin(), words.families.end());
  return Sha256OfJoined(parts).substr(0, kRouteDigits);
}

std::string FilterRoutes::Find(const std::string& name) const {
  const std::lock_guard lock(mutex_);
  const auto found = routes_.find(name);
  return found != routes_.end() ? found->second : "";
}

void FilterRoutes::Remember(const std::string& name, std::string route) {
  const std::lock_guard lock(mutex_);
  routes_.insert_or_assign(name, std::move(route));
}

void FilterRoutes::Forget(const std::string& name) {
  const std::lock_guard lock(mutex_);
  routes_.erase(name);
}

}  // namespace hcov::client
