#pragma once

#include <gtest/gtest.h>

#include <functional>
#include <string>

#include "core/base/archive.h"

namespace hcov {

/// What `save` writes.
std::string Archive(const std::function<void(Writer&)>& save);

/// Reads bytes that must outlive it.
class MemoryReader final : public Reader {
 public:
  explicit MemoryReader(std::string_view bytes) : Reader(bytes.size()), rest_(bytes) {}

 private:
  void DoRead(void* data, std::size_t bytes) override;

  std::string_view rest_;
};

/// Expects kDamaged from `use`, which loads and then computes, wherever the archive is cut. With an
/// absurd or a slightly wrong number in place of any one, it may also succeed, but must not crash.
void ExpectToSurviveDamage(const std::string& archive, const std::function<void(Reader&)>& use);

}  // namespace hcov
