#pragma once

#include <Eigen/SparseCore>

#include "hcov/detail/matrix.h"

namespace hcov {

/// CSR with 64-bit offsets. Functions expect it compressed, with ascending columns in each row.
using SparseMatrix = Eigen::SparseMatrix<double, Eigen::RowMajor, Index>;

std::size_t SparseBytes(const SparseMatrix& a);

/// a * x, threaded.
Matrix Multiply(const SparseMatrix& a, ConstMatrixRef x);

/// aᵀ * x, threaded.
Matrix MultiplyTransposed(const SparseMatrix& a, ConstMatrixRef x);

/// The rows of `top`, then those of `bottom`.
SparseMatrix StackRows(const SparseMatrix& top, const SparseMatrix& bottom);

/// The given rows of the identity matrix of order `size`.
SparseMatrix Selection(IndexSpan rows, Index size);

/// a * diag(factors).
SparseMatrix ScaleColumns(const SparseMatrix& a, const Vector& factors);

/// Σᵢ |a(j, i)| for each row j.
Vector AbsoluteRowSums(const SparseMatrix& a);

}  // namespace hcov
