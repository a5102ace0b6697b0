#pragma once

#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <variant>

#include "hcov/detail/sparse.h"

namespace hcov {

/// Entries of 8 bytes, where they lie.
struct Bytes {
  std::string_view bytes = {};
  /// Null if they belong to someone who keeps them for as long as they are used.
  std::shared_ptr<const void> owner = nullptr;
  /// Their SHA-256, if it is known. It lives as long as they do.
  std::string_view digest = {};
  /// They serve once, outside any cache, so they are neither hashed nor copied.
  bool is_scratch = false;

  Index size() const { return std::ssize(bytes) / 8; }
  template <typename T>
  const T* data() const {
    return reinterpret_cast<const T*>(bytes.data());
  }
  std::string Digest() const;
};

// NOLINTBEGIN(google-explicit-constructor): Eigen's matrices and numbers serve as they are.

/// A dense vector or matrix. Copies share its values, which never change.
struct Array {
  Array() = default;
  Array(Matrix values);
  template <typename Derived>
  Array(const Eigen::MatrixBase<Derived>& values) : Array(Matrix(values)) {}

  Bytes raw;
  Index rows = 0;
  Index columns = 1;
  bool is_vector = true;
  bool row_major = false;  ///< Only where that differs from column-major.

  double bytes() const { return static_cast<double>(raw.bytes.size()); }
  /// For a single column.
  Eigen::Map<const Vector> AsVector() const { return {raw.data<double>(), rows}; }
  /// Copies into `storage` only if it is row-major.
  Eigen::Map<const Matrix> AsMatrix(Matrix& storage) const;
  Matrix ToMatrix() const;
};

/// CSR rows whose three arrays have consistent lengths. Their values have not been looked at.
struct SparsePiece {
  Bytes row_offsets;
  Bytes column_indices;
  Bytes values;

  Index rows() const { return row_offsets.size() - 1; }
};

/// A sparse matrix. Copies share its values, which never change.
struct SparseArray {
  SparseArray() = default;
  SparseArray(SparseMatrix matrix);

  Index rows = 0;
  Index columns = 0;
  std::vector<SparsePiece> pieces;  ///< From the first rows to the last.

  Index entries() const;
};

using AnyMatrix = std::variant<Array, SparseArray>;

/// One number for all, or an array in its place.
struct Values {
  Values(double value = 0) : constant(value) {}
  Values(Array values) : array(std::move(values)) {}
  template <typename Derived>
  Values(const Eigen::MatrixBase<Derived>& values) : array(values) {}

  double constant = 0;
  std::optional<Array> array;

  bool is_matrix() const { return array && !array->is_vector; }
};

// NOLINTEND(google-explicit-constructor)

}  // namespace hcov
