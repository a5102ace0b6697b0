#include "core/base/archive.h"

#include <limits>

#include "core/base/error.h"

namespace hcov {

void RequireIntact(bool intact, std::string_view part) {
  if (!intact) Fail(ErrorCode::kDamaged, "the archive is damaged in its {}", part);
}

void Reader::ReadBytes(void* data, std::size_t bytes) {
  if (bytes > remaining_) {
    Fail(ErrorCode::kDamaged, "the archive is cut short: {} bytes wanted, {} left", bytes,
         remaining_);
  }
  if (bytes > 0) DoRead(data, bytes);
  remaining_ -= bytes;
}

Index Reader::ReadCount(std::size_t least_bytes) {
  const auto count = Read<Index>();
  if (count < 0 || static_cast<std::uint64_t>(count) > remaining_ / least_bytes) {
    Fail(ErrorCode::kDamaged, "the archive claims {} items, with {} bytes left", count, remaining_);
  }
  return count;
}

void Reader::CheckShape(Index rows, Index columns, bool is_vector) const {
  // An empty matrix takes no bytes, so its other side needs a bound of its own.
  constexpr Index kLongestSide = std::numeric_limits<std::int32_t>::max();
  if (!IsWithin(0, rows, kLongestSide) || !IsWithin(0, columns, is_vector ? 1 : kLongestSide) ||
      (is_vector && columns == 0) ||
      static_cast<std::uint64_t>(rows * columns) > remaining_ / sizeof(double)) {
    Fail(ErrorCode::kDamaged, "the archive claims a {} × {} matrix, with {} bytes left", rows,
         columns, remaining_);
  }
}

void WriteVersion(Writer& writer) { writer.Write<std::int32_t>(kArchiveVersion); }

void ReadVersion(Reader& reader) {
  const auto version = reader.Read<std::int32_t>();
  if (version != kArchiveVersion) {
    Fail(ErrorCode::kDamaged, "the archive has version {}, not {}", version, kArchiveVersion);
  }
}

}  // namespace hcov
