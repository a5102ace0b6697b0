#include "core/operator/fft.h"

#include <algorithm>
#include <atomic>
#include <limits>

#include "core/base/error.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/operator/footprint.h"

namespace hcov {
namespace {

constexpr Index kMostNodesPerPoint = 16;
// A lattice this small is cheap however little of it is used.
constexpr Index kSmallLattice = 1 << 16;

Circulant Embed(const Lattice& lattice, const KernelEvaluator& evaluator, const Context& context) {
  const int dimension = evaluator.dimension();
  const LatticeLevels levels = LevelsOf(lattice, evaluator);
  const Circulant::Shape& shape = levels.shape;
  const Matrix& steps = levels.steps;

  // The offset (x, y, z) is that from the point (0, -y, -z) to the point (x, 0, 0).
  Matrix along_x(2 * shape[0] - 1, dimension);
  for (Index i = 0; i < along_x.rows(); ++i) {
    along_x.row(i) = static_cast<double>(i + 1 - shape[0]) * steps.row(0);
  }
  const auto stencil = [&](Index y, Index z, double* entries) {
    const Matrix from =
        static_cast<double>(-y) * steps.row(1) + static_cast<double>(-z) * steps.row(2);
    evaluator.Fill(from, along_x, entries, along_x.rows());
  };
  return {shape, stencil, context};
}

class FftCovariance final : public Covariance {
 public:
  FftCovariance(Lattice lattice, std::shared_ptr<const KernelEntries> entries,
                const KernelEvaluator& evaluator, const Context& context)
      : Covariance(std::move(entries)),
        lattice_(std::move(lattice)),
        circulant_(Embed(lattice_, evaluator, context)) {}

  Method method() const override { return Method::kFft; }
  std::size_t bytes() const override {
    return exact().bytes() + circulant_.bytes() + BytesOf(lattice_.node_of_point);
  }

  double WorkspaceBytes(Index columns, std::size_t memory_limit) const override {
    return 8 * static_cast<double>(Workers(columns, memory_limit) * ScratchValues());
  }

 private:
  struct Scratch {
    Circulant::Workspace workspace;
    Vector on_nodes;
  };

  // A spectrum along x, the values on the nodes, and rows on their way through a transform.
  Index ScratchValues() const { return 3 * lattice_.size() + 8 * lattice_.axes[0].nodes; }

  Index Workers(Index columns, std::size_t memory_limit) const {
    const Index values = WorkspaceAllowance(std::numeric_limits<Index>::max(), memory_limit);
    return std::min(std::clamp<Index>(values / ScratchValues(), 1, ThreadCount()), columns);
  }

  Matrix DoApply(ConstMatrixRef x, const Context& context) const override {
    Matrix y = LargeMatrix(x.rows(), x.cols());
    // Each worker keeps its scratch from column to column; idle threads help within a column.
    std::atomic<Index> next = 0;
    ParallelFor(Workers(x.cols(), context.memory_limit), [&](Index /*worker*/) {
      Scratch scratch;
      for (Index column = next++; column < x.cols(); column = next++) {
        ApplyToColumn(x.col(column).data(), y.col(column).data(), scratch, context);
      }
    });
    return y;
  }

  void ApplyToColumn(const double* x, double* y, Scratch& scratch, const Context& context) const {
    const Indices& nodes = lattice_.node_of_point;
    if (nodes.empty()) {
      circulant_.Multiply(x, y, scratch.workspace, context);
      return;
    }
    Vector& on_nodes = scratch.on_nodes;
    on_nodes.setZero(lattice_.size());
    for (std::size_t i = 0; i < nodes.size(); ++i) on_nodes[nodes[i]] += x[i];
    circulant_.Multiply(on_nodes.data(), on_nodes.data(), scratch.workspace, context);
    for (std::size_t i = 0; i < nodes.size(); ++i) y[i] = on_nodes[nodes[i]];
  }

  Lattice lattice_;
  Circulant circulant_;
};

}  // namespace

std::optional<Lattice> SuitableLattice(const Points& points) {
  if (!points.marks().empty()) return std::nullopt;
  return FindLattice(points, std::max(kSmallLattice, kMostNodesPerPoint * points.size()));
}

LatticeLevels LevelsOf(const Lattice& lattice, const KernelEvaluator& evaluator) {
  Circulant::Shape shape = {1, 1, 1};
  Matrix steps = Matrix::Zero(3, evaluator.dimension());
  for (int a = 0, level = 0; a < evaluator.dimension(); ++a) {
    if (lattice.axes[a].nodes == 1) continue;
    shape[level] = lattice.axes[a].nodes;
    steps(level++, a) = lattice.axes[a].spacing;
  }
  return {shape, evaluator.OffsetsToFrame(steps)};
}

bool SuitsFft(const Points& points) { return SuitableLattice(points).has_value(); }

std::unique_ptr<Covariance> BuildFft(const Points& points,
                                     std::shared_ptr<const KernelEntries> entries,
                                     const Context& context) {
  RequireIn("method", points.system() == CoordinateSystem::kCartesian,
            "fft for lon/lat points; it needs Cartesian coordinates, so use h2 or auto");
  RequireIn(
      "method", points.marks().empty(),
      "fft for a kernel that varies with place; it needs a stationary one, so use h2 or auto");
  std::optional<Lattice> lattice = SuitableLattice(points);
  if (!lattice) {
    FailIn("method", ErrorCode::kInvalidArgument,
           "fft for scattered points; they must lie on a regular grid of 1 to 3 axes and "
           "fill at least 1/{} of it, so use h2 or auto",
           kMostNodesPerPoint);
  }
  const KernelEvaluator& evaluator = entries->evaluator();
  return std::make_unique<FftCovariance>(std::move(*lattice), std::move(entries), evaluator,
                                         context);
}

}  // namespace hcov
