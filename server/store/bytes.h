#pragma once

#include <string>
#include <string_view>

#include "core/base/archive.h"
#include "server/store/store.h"

// Archives in memory.

namespace hcov::server {

/// The number of bytes that `save` writes.
std::uint64_t MeasureContent(const Store::Saver& save);
std::string SaveToBytes(const Store::Saver& save);

/// The bytes must outlive it.
class BytesReader final : public Reader {
 public:
  explicit BytesReader(std::string_view bytes) : Reader(bytes.size()), rest_(bytes) {}

 private:
  void DoRead(void* data, std::size_t bytes) override {
    rest_.remove_prefix(rest_.copy(static_cast<char*>(data), bytes));
  }

  std::string_view rest_;
};

/// Reads what Writer::WriteValues wrote of a string.
std::string ReadText(Reader& reader);

}  // namespace hcov::server
