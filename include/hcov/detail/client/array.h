#pragma once

#include <Eigen/Core>
#include <Eigen/SparseCore>
#include <memory>
#include <vector>

namespace hcov::client {

using Index = Eigen::Index;
using Vector = Eigen::VectorXd;
using Matrix = Eigen::MatrixXd;
using SparseMatrix = Eigen::SparseMatrix<double, Eigen::RowMajor, Index>;

struct ArrayData;
struct SparseArrayData;

/// A dense input of a model. Immutable and cheap to copy. It is hashed once, when it is made, so
/// keep it for as long as the model is in use. Default-constructed, it stands for "not given".
class Array {
 public:
  Array() = default;
  Array(Matrix values);  // NOLINT(google-explicit-constructor): options take plain matrices.
  template <typename Derived>
  Array(const Eigen::MatrixBase<Derived>& values)  // NOLINT(google-explicit-constructor)
      : Array(Matrix(values)) {}

  explicit operator bool() const { return data_ != nullptr; }
  /// Empty if not given.
  const Matrix& values() const;

 private:
  friend class Encoder;
  std::shared_ptr<const ArrayData> data_;
};

/// As Array, for a sparse matrix.
class SparseArray {
 public:
  SparseArray() = default;
  SparseArray(SparseMatrix values);  // NOLINT(google-explicit-constructor)
  /// The rows of each piece in turn. Pieces are uploaded apart, so a matrix that gains one sends
  /// only that. Refuses none, or pieces that differ in their number of columns.
  static SparseArray FromPieces(std::vector<SparseMatrix> pieces);

  explicit operator bool() const { return data_ != nullptr; }
  const SparseMatrix& values() const;

 private:
  friend class Encoder;
  std::shared_ptr<const SparseArrayData> data_;
};

}  // namespace hcov::client
