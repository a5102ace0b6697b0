#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "server/store/file.h"
#include "server/store/store.h"

// The envelope of every file in a store, as docs/store.md describes it.

namespace hcov::server::store {

struct Header {
  std::string key;
  std::uint64_t content_bytes = 0;
  std::uint64_t checksum = 0;
};

/// Reads from the start of a file. Nothing if the file is from a newer version. Throws kDamaged
/// unless the header is intact, and agrees with the file's name and size.
std::optional<Header> ReadHeader(const File& file);
bool IsFromNewerVersion(const std::string& path);

/// Follows ReadHeader. Throws kDamaged rather than give `load` a byte that fails its checksum.
void ReadContent(const File& file, const Header& header, const Store::Loader& load,
                 const Store::IsCancelled& is_cancelled = nullptr);
/// Follows ReadHeader. Throws kDamaged unless all of the content passes.
void VerifyContent(const File& file, const Header& header);

std::uint64_t FileBytes(std::string_view key, std::uint64_t content_bytes);

/// `content_bytes` is what MeasureContent gave.
void WriteFile(const File& file, std::string_view key, std::uint64_t content_bytes,
               const Store::Saver& save, const Store::IsCancelled& is_cancelled);

/// Content that is just these bytes, which must outlive the result.
Store::Saver SaveBytes(std::string_view bytes);
std::string ReadRemainingBytes(Reader& reader);

}  // namespace hcov::server::store
