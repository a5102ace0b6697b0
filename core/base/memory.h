#pragma once

#include <cstddef>
#include <memory>

#include "hcov/detail/matrix.h"

namespace hcov {

/// Asks for huge pages under a large allocation that is still untouched: first touch of small
/// pages costs more than most of what is done with them afterwards.
void AdviseHugePages(void* data, std::size_t bytes);

/// An uninitialized matrix, on huge pages if it is large.
template <typename Dense = Matrix>
Dense LargeMatrix(Index rows, Index columns) {
  Dense matrix(rows, columns);
  AdviseHugePages(matrix.data(), BytesOf(matrix));
  return matrix;
}

/// Uninitialized plain values, aligned for SIMD, on huge pages if there are many.
template <typename T>
class Buffer {
 public:
  using value_type = T;

  Buffer() = default;
  explicit Buffer(Index size)
      : data_(static_cast<T*>(::operator new(size * sizeof(T), kAlignment))), size_(size) {
    AdviseHugePages(data_.get(), size * sizeof(T));
  }

  Index size() const { return size_; }
  T* data() { return data_.get(); }
  const T* data() const { return data_.get(); }

  /// Room for at least `size` values. Growing loses the contents.
  T* Reserve(Index size) {
    if (size > size_) *this = Buffer(size + size / 4);
    return data();
  }

 private:
  static constexpr std::align_val_t kAlignment{64};
  struct Free {
    void operator()(T* data) const { ::operator delete(data, kAlignment); }
  };

  std::unique_ptr<T, Free> data_;
  Index size_ = 0;
};

/// `count` rounded up to a multiple of `unit`.
constexpr Index RoundUp(Index count, Index unit) { return (count + unit - 1) / unit * unit; }

}  // namespace hcov
