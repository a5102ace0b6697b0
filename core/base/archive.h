#pragma once

#include <bit>
#include <cstddef>
#include <cstdint>
#include <span>
#include <string_view>
#include <type_traits>
#include <vector>

#include "core/base/memory.h"

namespace hcov {

/// Changes whenever the layout or the meaning of anything that core saves does.
inline constexpr int kArchiveVersion = 3;

static_assert(std::endian::native == std::endian::little, "archives are little-endian");

/// What can be saved as its bytes: it has no padding and no pointer.
template <typename T>
concept PlainValue =
    std::is_floating_point_v<T> || (std::has_unique_object_representations_v<T> &&
                                    !std::is_pointer_v<T> && !std::is_same_v<T, bool>);

/// Throws kDamaged, naming the part of the archive that makes no sense, unless it is `intact`.
void RequireIntact(bool intact, std::string_view part);

/// Whether `size` items from `begin` on lie within `limit` of them; safe from overflow.
constexpr bool IsWithin(Index begin, Index size, Index limit) {
  return begin >= 0 && size >= 0 && begin <= limit && size <= limit - begin;
}

/// Whether every index is at least 0 and below `limit`.
template <typename Container>
bool AreBelow(const Container& indices, Index limit) {
  bool below = true;
  for (const Index index : indices) below &= index >= 0 && index < limit;
  return below;
}

template <typename Dense>
bool HasShape(const Dense& matrix, Index rows, Index columns) {
  return matrix.rows() == rows && matrix.cols() == columns;
}

/// Where an archive goes. Many pieces are small, so an implementation should buffer.
class Writer {
 public:
  virtual ~Writer() = default;

  void WriteBytes(const void* data, std::size_t bytes) {
    if (bytes > 0) DoWrite(data, bytes);
  }

  template <PlainValue T>
  void Write(const T& value) {
    WriteBytes(&value, sizeof(T));
  }
  void WriteFlag(bool flag) { Write<std::uint8_t>(flag ? 1 : 0); }

  /// A count, then the values of a std::vector, std::span or Buffer.
  template <typename Container>
    requires PlainValue<typename Container::value_type>
  void WriteValues(const Container& values) {
    Write<Index>(values.size());
    WriteBytes(values.data(), BytesOf(values));
  }

  /// Rows, columns, then the values in the matrix's own order.
  template <typename Dense>
  void WriteMatrix(const Eigen::PlainObjectBase<Dense>& matrix) {
    Write(matrix.rows());
    Write(matrix.cols());
    WriteBytes(matrix.data(), BytesOf(matrix.derived()));
  }

 private:
  virtual void DoWrite(const void* data, std::size_t bytes) = 0;
};

/// Where an archive comes from. It knows the bytes left, so a truncated archive or an absurd size
/// throws kDamaged before anything is allocated for it.
class Reader {
 public:
  virtual ~Reader() = default;

  std::uint64_t remaining() const { return remaining_; }
  void ReadBytes(void* data, std::size_t bytes);

  template <PlainValue T>
  T Read() {
    T value;
    ReadBytes(&value, sizeof(T));
    return value;
  }
  bool ReadFlag() { return Read<std::uint8_t>() != 0; }

  /// A number of items, each of which takes at least `least_bytes` of what is left.
  Index ReadCount(std::size_t least_bytes);

  /// Into a std::vector or a Buffer.
  template <typename Container>
    requires PlainValue<typename Container::value_type>
  Container ReadValues() {
    Container values(ReadCount(sizeof(typename Container::value_type)));
    ReadBytes(values.data(), BytesOf(values));
    return values;
  }

  template <typename Dense>
  Dense ReadMatrix() {
    const auto rows = Read<Index>();
    const auto columns = Read<Index>();
    CheckShape(rows, columns, Dense::ColsAtCompileTime == 1);
    auto matrix = LargeMatrix<Dense>(rows, columns);
    ReadBytes(matrix.data(), BytesOf(matrix));
    return matrix;
  }

 protected:
  explicit Reader(std::uint64_t bytes) : remaining_(bytes) {}

 private:
  /// Reads exactly this many bytes, or throws. They are never more than those left, nor 0.
  virtual void DoRead(void* data, std::size_t bytes) = 0;
  void CheckShape(Index rows, Index columns, bool is_vector) const;

  std::uint64_t remaining_;
};

/// The first thing in an archive is kArchiveVersion; any other throws kDamaged.
void WriteVersion(Writer& writer);
void ReadVersion(Reader& reader);

}  // namespace hcov
