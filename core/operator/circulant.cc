#include "core/operator/circulant.h"

#include <algorithm>

#include "core/base/memory.h"
#include "core/base/parallel.h"

namespace hcov {
namespace {

// Rows that are transposed together, so that whole cache lines move.
constexpr Index kRowsTogether = 8;
constexpr Index kEntriesPerTask = 1 << 16;

Index PaddedLength(Index nodes) { return nodes == 1 ? 1 : FastFourierLength(2 * nodes - 1); }

Index PerTask(Index entries_each) { return std::max<Index>(1, kEntriesPerTask / entries_each); }

Index RowsPerTask(Index length) { return kRowsTogether * PerTask(kRowsTogether * length); }

}  // namespace

// Transforms the y-z slab of one x frequency. Its spectrum is handed out in lines along the last
// axis, so that each line is scaled and transformed back while it is in cache.
class Circulant::SlabTransform {
 public:
  // Slabs hold extent[1] by extent[2] values; the rest is zero.
  SlabTransform(const Circulant& owner, const Shape& extent)
      : owner_(owner),
        ny_(extent[1]),
        nz_(extent[2]),
        rows_(owner.padded_[1] + 4, nz_),  // A power of two would thrash the cache.
        padded_y_(Eigen::VectorXcd::Zero(owner.padded_[1])),
        padded_z_(Eigen::VectorXcd::Zero(owner.padded_[2])),
        line_(padded_z_.size()),
        result_(std::max(padded_y_.size(), padded_z_.size())) {}

  Index lines() const { return nz_ == 1 ? 1 : padded_y_.size(); }
  Index line_length() const { return nz_ == 1 ? padded_y_.size() : padded_z_.size(); }

  void Load(const Complex* slab) {
    for (Index z = 0; z < nz_; ++z) {
      std::copy_n(slab + z * ny_, ny_, padded_y_.data());
      owner_.along_y_.Forward(padded_y_.data(), &rows_(0, z));
    }
  }

  Complex* OpenLine(Index line) {
    if (nz_ == 1) return rows_.data();
    padded_z_.head(nz_) = rows_.row(line);
    owner_.along_z_.Forward(padded_z_.data(), line_.data());
    return line_.data();
  }

  void CloseLine(Index line) {
    if (nz_ == 1) return;
    owner_.along_z_.Backward(line_.data(), result_.data());
    rows_.row(line) = result_.head(nz_);
  }

  void Store(Complex* slab) {
    for (Index z = 0; z < nz_; ++z) {
      owner_.along_y_.Backward(&rows_(0, z), result_.data());
      std::copy_n(result_.data(), ny_, slab + z * ny_);
    }
  }

 private:
  const Circulant& owner_;
  Index ny_;
  Index nz_;
  Eigen::MatrixXcd rows_;  // Transformed along y; a column per z.
  Eigen::VectorXcd padded_y_;
  Eigen::VectorXcd padded_z_;
  Eigen::VectorXcd line_;
  Eigen::VectorXcd result_;
};

Circulant::Circulant(const Shape& shape, const Shape& padded)
    : shape_(shape),
      padded_(padded),
      along_x_(padded_[0]),
      along_y_(padded_[1]),
      along_z_(padded_[2]),
      eigenvalues_(LargeMatrix(padded_[1] * padded_[2], frequencies())) {}

Circulant::Circulant(const Shape& shape, const Stencil& stencil, const Context& context)
    : Circulant(shape, {PaddedLength(shape[0]), PaddedLength(shape[1]), PaddedLength(shape[2])}) {
  FindEigenvalues([&](Index row, double* values) { StencilRow(stencil, row, values); }, context);
}

Circulant Circulant::Periodic(const Shape& period, const RowSource& first_column,
                              const Context& context) {
  Circulant circulant(period, period);
  circulant.FindEigenvalues(first_column, context);
  return circulant;
}

double Circulant::TakeSquareRoot() {
  double dropped = 0;
  for (Index frequency = 0; frequency < frequencies(); ++frequency) {
    const bool has_mirror_image = frequency > 0 && 2 * frequency < padded_[0];
    dropped -= (has_mirror_image ? 2 : 1) * eigenvalues_.col(frequency).cwiseMin(0.0).sum();
  }
  const auto size = static_cast<double>(padded_[0] * eigenvalues_.rows());
  eigenvalues_ = (eigenvalues_.cwiseMax(0.0) / size).cwiseSqrt();
  return dropped;
}

void Circulant::FindEigenvalues(const RowSource& first_column, const Context& context) {
  auto slabs = LargeMatrix<Workspace>(eigenvalues_.rows(), frequencies());
  ForwardAlongX(first_column, slabs, context);
  const auto size = static_cast<double>(padded_[0] * slabs.rows());
  ParallelPieces(frequencies(), PerTask(slabs.rows()), [&](Index begin, Index count) {
    context.ThrowIfCancelled();
    SlabTransform transform(*this, padded_);
    double* eigenvalue = &eigenvalues_(0, begin);
    for (Index frequency = begin; frequency < begin + count; ++frequency) {
      transform.Load(&slabs(0, frequency));
      for (Index line = 0; line < transform.lines(); ++line) {
        const Complex* values = transform.OpenLine(line);
        for (Index i = 0; i < transform.line_length(); ++i) *eigenvalue++ = values[i].real() / size;
      }
    }
  });
}

// Negative offsets wrap round to the end of each axis; zeros fill the middle.
void Circulant::StencilRow(const Stencil& stencil, Index row, double* padded_row) const {
  const auto offset = [&](int axis, Index at) {
    return at < shape_[axis] ? at : at - padded_[axis];
  };
  const Index y = offset(1, row % padded_[1]);
  const Index z = offset(2, row / padded_[1]);
  std::fill_n(padded_row, padded_[0], 0.0);
  if (-y >= shape_[1] || -z >= shape_[2]) return;
  stencil(y, z, padded_row);
  std::rotate(padded_row, padded_row + shape_[0] - 1, padded_row + padded_[0]);
}

void Circulant::ForwardAlongX(const RowSource& source, Workspace& slabs,
                              const Context& context) const {
  ParallelPieces(slabs.rows(), RowsPerTask(padded_[0]), [&](Index begin, Index count) {
    context.ThrowIfCancelled();
    Vector padded_row = Vector::Zero(padded_[0]);
    Eigen::MatrixXcd spectra(frequencies(), std::min(count, kRowsTogether));
    for (Index first = begin; first < begin + count; first += kRowsTogether) {
      const Index rows = std::min(kRowsTogether, begin + count - first);
      for (Index i = 0; i < rows; ++i) {
        source(first + i, padded_row.data());
        along_x_.Forward(padded_row.data(), &spectra(0, i));
      }
      slabs.middleRows(first, rows) = spectra.leftCols(rows).transpose();
    }
  });
}

void Circulant::BackwardAlongX(const Workspace& slabs, double* out, const Context& context) const {
  ParallelPieces(slabs.rows(), RowsPerTask(padded_[0]), [&](Index begin, Index count) {
    context.ThrowIfCancelled();
    Vector padded_row(padded_[0]);
    Eigen::MatrixXcd spectra(frequencies(), std::min(count, kRowsTogether));
    for (Index first = begin; first < begin + count; first += kRowsTogether) {
      const Index rows = std::min(kRowsTogether, begin + count - first);
      for (Index frequency = 0; frequency < frequencies(); ++frequency) {
        for (Index i = 0; i < rows; ++i) spectra(frequency, i) = slabs(first + i, frequency);
      }
      for (Index i = 0; i < rows; ++i) {
        along_x_.Backward(&spectra(0, i), padded_row.data());
        std::copy_n(padded_row.data(), shape_[0], out + (first + i) * shape_[0]);
      }
    }
  });
}

void Circulant::ConvolveSlabs(Workspace& slabs, const Context& context) const {
  if (slabs.rows() == 1) {
    slabs.array() *= eigenvalues_.array();
    return;
  }
  ParallelPieces(frequencies(), PerTask(eigenvalues_.rows()), [&](Index begin, Index count) {
    context.ThrowIfCancelled();
    SlabTransform transform(*this, shape_);
    const Index length = transform.line_length();
    const double* eigenvalue = eigenvalues_.col(begin).data();
    for (Index frequency = begin; frequency < begin + count; ++frequency) {
      transform.Load(&slabs(0, frequency));
      for (Index line = 0; line < transform.lines(); ++line) {
        Complex* values = transform.OpenLine(line);
        for (Index i = 0; i < length; ++i) values[i] *= *eigenvalue++;
        transform.CloseLine(line);
      }
      transform.Store(&slabs(0, frequency));
    }
  });
}

void Circulant::Multiply(const double* in, double* out, Workspace& workspace,
                         const Context& context) const {
  if (workspace.size() == 0)
    workspace = LargeMatrix<Workspace>(shape_[1] * shape_[2], frequencies());
  ForwardAlongX(
      [&](Index row, double* values) { std::copy_n(in + row * shape_[0], shape_[0], values); },
      workspace, context);
  ConvolveSlabs(workspace, context);
  BackwardAlongX(workspace, out, context);
}

}  // namespace hcov
