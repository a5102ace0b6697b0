#pragma once

#include <array>
#include <functional>

#include "core/operator/fourier.h"
#include "hcov/detail/context.h"

namespace hcov {

/// A symmetric Toeplitz matrix of up to three levels, embedded in a circulant one. It transforms
/// an axis at a time, so the rows that are all padding are neither stored nor transformed.
class Circulant {
 public:
  /// Nodes along x, y and z, with x fastest. Axes of one node come last.
  using Shape = std::array<Index, 3>;
  /// Writes the entries for the offsets (x, y, z) with x from 1 - shape[0] to shape[0] - 1. The
  /// entry must not change when all three change sign. Called from many threads.
  using Stencil = std::function<void(Index y, Index z, double* entries)>;
  /// A column per frequency along x. Starts empty, and serves the products of one Circulant.
  using Workspace = Eigen::MatrixXcd;

  /// Writes the values along x of a row of nodes, numbered with y fastest. Called from many
  /// threads.
  using RowSource = std::function<void(Index row, double* padded_row)>;

  Circulant(const Shape& shape, const Stencil& stencil, const Context& context);
  /// The symmetric part of the circulant matrix with this first column, with no padding.
  static Circulant Periodic(const Shape& period, const RowSource& first_column,
                            const Context& context);

  /// Turns a periodic matrix into its symmetric square root, less its negative eigenvalues. Returns
  /// the largest change to an entry that leaving them out makes.
  double TakeSquareRoot();

  /// out = T * in, threaded. The two may be the same.
  void Multiply(const double* in, double* out, Workspace& workspace, const Context& context) const;

  std::size_t bytes() const { return BytesOf(eigenvalues_); }

 private:
  class SlabTransform;

  Circulant(const Shape& shape, const Shape& padded);
  void FindEigenvalues(const RowSource& first_column, const Context& context);

  Index frequencies() const { return padded_[0] / 2 + 1; }
  void StencilRow(const Stencil& stencil, Index row, double* padded_row) const;
  void ForwardAlongX(const RowSource& source, Workspace& slabs, const Context& context) const;
  void BackwardAlongX(const Workspace& slabs, double* out, const Context& context) const;
  void ConvolveSlabs(Workspace& slabs, const Context& context) const;

  Shape shape_;
  Shape padded_;
  RealFourier along_x_;
  ComplexFourier along_y_;
  ComplexFourier along_z_;
  Matrix eigenvalues_;  // A column per frequency along x, z fastest; over the embedding's size.
};

}  // namespace hcov
