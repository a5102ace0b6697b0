#pragma once

#include <memory>
#include <string>

#include "hcov/detail/method.h"

namespace hcov {

/// An immutable value and its size. Holding the value keeps its entry from eviction.
template <typename T>
struct Cached {
  std::shared_ptr<const T> value = nullptr;
  std::size_t bytes = 0;
  std::size_t inherited_bytes = 0;  ///< Of the other entries that the value holds.

  explicit operator bool() const { return value != nullptr; }
  const T* operator->() const { return value.get(); }
  std::size_t total_bytes() const { return bytes + inherited_bytes; }

  template <typename U>
  Cached<U> As() const {
    return {std::static_pointer_cast<const U>(value), bytes, inherited_bytes};
  }
};

/// Wraps a value, which may be null, with the size that it reports.
template <typename T>
Cached<T> Hold(std::shared_ptr<const T> value, std::size_t inherited_bytes = 0) {
  const std::size_t bytes = value ? value->bytes() : 0;
  return {std::move(value), bytes, inherited_bytes};
}

template <typename T>
std::shared_ptr<const T> Share(T value) {
  return std::make_shared<const T>(std::move(value));
}

/// What an entry is, for people. An entry without a kind is neither listed nor counted.
struct EntryInfo {
  /// Such as "inverse". The value of an "operator" is a Covariance.
  std::string kind = {};
  std::string description = {};
  Method method = Method::kAuto;
  std::int64_t unknowns = 0;
  double tolerance = 0;  ///< 0 if exact.
};

}  // namespace hcov
