#pragma once

#include <memory>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

#include "core/base/sparse.h"
#include "core/geometry/grid.h"
#include "server/layers/job.h"

namespace hcov::server {

/// The bytes of an array, where they lie: in the request or in an upload.
struct RawArray {
  std::string_view bytes;
  std::shared_ptr<const std::string> upload = nullptr;  ///< Null if they came inline.
  std::string_view upload_digest = {};

  /// Entries of 8 bytes.
  Index size() const { return std::ssize(bytes) / 8; }
  template <typename T>
  const T* data() const {
    return reinterpret_cast<const T*>(bytes.data());
  }
  /// Hashes only what came inline.
  std::string Digest() const;
};

/// A matrix whose shape matches its bytes. Its values have not been looked at.
struct DenseInput {
  std::string_view field;
  RawArray raw;
  Index rows = 0;
  Index columns = 1;
  bool is_vector = true;   ///< Its shape had no columns.
  bool row_major = false;  ///< Only where that differs from column-major.

  double bytes() const { return static_cast<double>(raw.bytes.size()); }
  /// "field: 3 by 2 values", for messages.
  std::string Describe() const;
  /// For a single column.
  Eigen::Map<const Vector> AsVector() const { return {raw.data<double>(), rows}; }
  /// Copies into `storage` only if it is row-major.
  Eigen::Map<const Matrix> AsMatrix(Matrix& storage) const;
  Matrix ToMatrix() const;
};

/// CSR rows whose three arrays have consistent lengths. Their values have not been looked at.
struct SparsePiece {
  RawArray row_offsets;
  RawArray column_indices;
  RawArray values;

  Index rows() const { return row_offsets.size() - 1; }
};

struct SparseInput {
  std::string_view field;
  Index rows = 0;
  Index columns = 0;
  std::vector<SparsePiece> pieces = {};  ///< At least one, from the first rows to the last.

  Index entries() const;
};

/// A matrix, however it travelled.
struct MatrixInput {
  std::variant<DenseInput, SparseInput> storage;
  Index rows = 0;
  Index columns = 0;
};

/// The same for equal matrices, however they travelled.
Key KeyOf(const DenseInput& input, Job& job);
Key KeyOf(const SparseInput& input);
/// Unlike the above, this hashes uploaded pieces only once.
Key KeyOf(const MatrixInput& input, Job& job);
Key KeyOf(const Grid& grid);

/// These refuse values that are not finite, and offsets and columns that are out of order or range.
std::shared_ptr<const SparseMatrix> ToSparse(const DenseInput& input);
std::shared_ptr<const SparseMatrix> ToSparse(const SparseInput& input);
std::shared_ptr<const SparseMatrix> ToSparse(const MatrixInput& input);
/// The same, with memory set aside for it.
std::shared_ptr<const SparseMatrix> MakeSparse(const MatrixInput& input, const Job& job);
/// The same, through the cache.
Cached<SparseMatrix> GetSparse(const MatrixInput& input, Job& job);

}  // namespace hcov::server
