#pragma once

#include <memory>

#include "core/solver/preconditioner.h"

namespace hcov {

/// Cholesky, which is a SymmetricFactorization, or pivoted L D Lᵀ if the matrix is not positive
/// definite. Throws kNumerical if it is numerically singular.
std::unique_ptr<Factorization> FactorDense(Matrix matrix, const Context& context);

/// Of a factorization whose layout is kCholesky.
Matrix WholeInverse(const Factorization& cholesky, const Context& context);

/// Read what the two kinds of factor save.
std::unique_ptr<Factorization> LoadDenseCholesky(Reader& reader);
std::unique_ptr<Factorization> LoadDenseIndefinite(Reader& reader);

/// Divides by the absolute value of the diagonal, where that is not zero.
std::unique_ptr<Preconditioner> InvertDiagonal(const Vector& diagonal);

}  // namespace hcov
