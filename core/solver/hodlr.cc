#include "core/solver/hodlr.h"

#include <algorithm>
#include <array>
#include <cmath>

#include "core/base/archive.h"
#include "core/base/linalg.h"
#include "core/base/parallel.h"
#include "core/operator/hierarchical/budget.h"

// Once both halves of a node are factored, its matrix is W [D₁, U Vᵀ; V Uᵀ, D₂] Wᵀ, where D is
// diagonal and nearly all ±1. Reflections among rows of one sign leave D as it is and gather U and
// V in a few rows. What remains is a small dense matrix on those, the core.

namespace hcov {
namespace {

constexpr Index kLeafSize = 64;
constexpr Index kThreadedRows = 4096;
// Part of an indefinite matrix can be singular when the whole is not. So eigenvalues of a core that
// are small wait in D for the parent: a few of the small, and all that vanish.
constexpr double kSmall = 1e-4;
constexpr double kVanishing = 1e-15;
constexpr Index kMostSmall = 8;
constexpr Index kMostWaiting = 1024;

// Q = I − Y T Yᵀ.
struct Reflections {
  Matrix y;
  Matrix t;

  void Apply(Transpose transpose, MatrixRef b) const {
    if (y.cols() == 0) return;
    const Matrix inner = y.transpose() * b;
    b.noalias() -= y * (transpose == Transpose::kYes ? Matrix(t.transpose() * inner) : t * inner);
  }
};

// A range of the points in tree order, with its factor of W⁻¹.
struct Part {
  Index begin = 0;
  Index size = 0;
  int node = 0;
  int first_half = 0;  // The second follows it; 0 for a leaf.
  std::array<Reflections, 2> reflections = {};
  Indices core_rows = {};  // Counted from `begin`; empty for a leaf, whose core is all of it.
  Matrix core_inverse = {};
  double log_determinant = 0;

  std::size_t bytes() const {
    std::size_t sum = sizeof(Part) + BytesOf(core_rows) + BytesOf(core_inverse);
    for (const Reflections& half : reflections) sum += BytesOf(half.y) + BytesOf(half.t);
    return sum;
  }
};

void SavePart(const Part& part, Writer& writer) {
  writer.Write(part.begin);
  writer.Write(part.size);
  writer.Write(part.first_half);
  for (const Reflections& half : part.reflections) {
    writer.WriteMatrix(half.y);
    writer.WriteMatrix(half.t);
  }
  writer.WriteValues(part.core_rows);
  writer.WriteMatrix(part.core_inverse);
  writer.Write(part.log_determinant);
}

Part LoadPart(Reader& reader, Index size) {
  Part part = {.begin = reader.Read<Index>(),
               .size = reader.Read<Index>(),
               .first_half = reader.Read<int>()};
  for (Reflections& half : part.reflections)
    half = {reader.ReadMatrix<Matrix>(), reader.ReadMatrix<Matrix>()};
  part.core_rows = reader.ReadValues<Indices>();
  part.core_inverse = reader.ReadMatrix<Matrix>();
  part.log_determinant = reader.Read<double>();
  const Index core = part.first_half == 0 ? part.size : std::ssize(part.core_rows);
  RequireIntact(part.size > 0 && IsWithin(part.begin, part.size, size) &&
                    AreBelow(part.core_rows, part.size) && HasShape(part.core_inverse, core, core),
                "cores");
  return part;
}

void CheckHalves(const std::vector<Part>& parts, const Part& part) {
  if (part.first_half == 0) return;
  RequireIntact(IsWithin(part.first_half, 2, std::ssize(parts)), "tree");
  Index begin = part.begin;
  for (const int half : {0, 1}) {
    const Part& child = parts[part.first_half + half];
    const auto& [y, t] = part.reflections.at(half);
    RequireIntact(child.begin == begin && (y.cols() == 0 || y.rows() == child.size) &&
                      HasShape(t, y.cols(), y.cols()),
                  "reflections");
    begin += child.size;
  }
  RequireIntact(begin == part.begin + part.size, "tree");
}

// b = W⁻¹ b, or W⁻ᵀ b, on the rows of a part.
void Whiten(const std::vector<Part>& parts, int id, Transpose transpose, MatrixRef b,
            const Context& context) {
  const Part& part = parts[id];
  const bool forward = transpose == Transpose::kNo;
  const auto times_core = [&](ConstMatrixRef rows) {
    return forward ? Matrix(part.core_inverse * rows) : part.core_inverse.transpose() * rows;
  };
  if (part.first_half == 0) {
    b = times_core(b);
    return;
  }
  const auto apply_core = [&] {
    if (part.core_rows.empty()) return;
    b(part.core_rows, Eigen::all) = times_core(b(part.core_rows, Eigen::all));
  };
  const auto apply_half = [&](Index half) {
    const int child = part.first_half + static_cast<int>(half);
    auto rows = b.middleRows(parts[child].begin - part.begin, parts[child].size);
    if (!forward) part.reflections.at(half).Apply(Transpose::kNo, rows);
    Whiten(parts, child, transpose, rows, context);
    if (forward) part.reflections.at(half).Apply(Transpose::kYes, rows);
  };
  if (!forward) apply_core();
  if (part.size >= kThreadedRows) {
    context.ThrowIfCancelled();
    ParallelFor(2, apply_half);
  } else {
    for (const Index half : {0, 1}) apply_half(half);
  }
  if (forward) apply_core();
}

class HodlrFactor final : public Factorization {
 public:
  HodlrFactor(std::vector<Part> parts, IndexSpan order, Vector signs)
      : parts_(std::move(parts)), order_(order.begin(), order.end()), signs_(std::move(signs)) {
    for (const Part& part : parts_) {
      log_determinant_ += part.log_determinant;
      bytes_ += part.bytes();
    }
  }

  bool is_definite() const override { return signs_.minCoeff() > 0; }
  double log_determinant() const override { return log_determinant_; }
  std::size_t bytes() const override { return bytes_ + BytesOf(order_) + BytesOf(signs_); }

  InverseLayout layout() const override { return InverseLayout::kHodlr; }

  void Save(Writer& writer) const override {
    writer.WriteValues(order_);
    writer.WriteMatrix(signs_);
    writer.Write(std::ssize(parts_));
    for (const Part& part : parts_) SavePart(part, writer);
  }

  Matrix Solve(ConstMatrixRef b, const Context& context) const override {
    return Backward(Forward(b, context), context);
  }

  Matrix Forward(ConstMatrixRef b, const Context& context) const override {
    context.ThrowIfCancelled();
    Matrix z = b(order_, Eigen::all);
    if (z.cols() > 0) Whiten(parts_, 0, Transpose::kNo, z, context);
    z.array().colwise() *= signs_.array();
    return z;
  }

  Matrix Backward(ConstMatrixRef z, const Context& context) const override {
    context.ThrowIfCancelled();
    Matrix sorted = z;
    if (z.cols() > 0) Whiten(parts_, 0, Transpose::kYes, sorted, context);
    Matrix x(z.rows(), z.cols());
    x(order_, Eigen::all) = sorted;
    return x;
  }

 private:
  std::vector<Part> parts_;
  Indices order_;
  Vector signs_;
  double log_determinant_ = 0;
  std::size_t bytes_ = 0;
};

// Qᵀ times a factor, which is zero outside a few rows.
struct Gathered {
  Reflections reflections;
  Indices rows;
  Matrix values;
};

Gathered Gather(Matrix factor, ConstVectorRef diagonal) {
  if ((diagonal.array() == 1).all()) {
    CompactQr qr = FactorCompactQr(std::move(factor));
    return {{std::move(qr.y), std::move(qr.t)}, AllIndices(qr.r.rows()), std::move(qr.r)};
  }
  std::array<Indices, 2> of_sign;
  Indices waiting;
  for (Index i = 0; i < diagonal.size(); ++i) {
    (std::abs(diagonal[i]) == 1 ? of_sign.at(diagonal[i] < 0 ? 1 : 0) : waiting).push_back(i);
  }
  Index count = 0;
  for (const Indices& rows : of_sign) count += std::min(std::ssize(rows), factor.cols());
  Gathered gathered = {{Matrix::Zero(factor.rows(), count), Matrix::Zero(count, count)},
                       {},
                       Matrix(count + std::ssize(waiting), factor.cols())};
  for (const Indices& rows : of_sign) {
    const CompactQr qr = FactorCompactQr(factor(rows, Eigen::all));
    const Index first = std::ssize(gathered.rows);
    const Index size = qr.r.rows();
    gathered.reflections.y.middleCols(first, size)(rows, Eigen::all) = qr.y;
    gathered.reflections.t.block(first, first, size, size) = qr.t;
    gathered.values.middleRows(first, size) = qr.r;
    gathered.rows.insert(gathered.rows.end(), rows.begin(), rows.begin() + size);
  }
  gathered.values.bottomRows(std::ssize(waiting)) = factor(waiting, Eigen::all);
  gathered.rows.insert(gathered.rows.end(), waiting.begin(), waiting.end());
  return gathered;
}

class Builder {
 public:
  Builder(const KernelSystem& system, double row_tolerance, Index leaf_size, const Context& context)
      : system_(system),
        context_(context),
        row_tolerance_(row_tolerance),
        tree_(system.kernel->Tree(leaf_size, context)),
        blocks_per_row_(WeakBlocksPerRow(tree_)),
        compressor_(tree_, system.kernel->evaluator(), system.factors),
        budget_(DefaultFactorMemory(context), system.size(),
                "the HODLR solver suits points along a curve, so in up to 3 dimensions choose "
                "method h2; otherwise solve iteratively, without the log-determinant"),
        diagonal_(system.size()) {
    const Index first = 0;
    magnitude_ = std::abs(system.kernel->evaluator().AtZero());
    if (magnitude_ > 0) return;
    magnitude_ = system.kernel->Block({&first, 1}, tree_.order()).cwiseAbs().mean();
  }

  std::unique_ptr<Factorization> Build() {
    budget_.ForecastWeak(compressor_, row_tolerance_, context_);
    const std::vector<int> levels = Divide();
    for (Index level = std::ssize(levels) - 1; level-- > 0;) {
      context_.Report("factoring",
                      1 - static_cast<double>(level + 1) / static_cast<double>(levels.size() - 1));
      ParallelFor(levels[level + 1] - levels[level], [&](Index i) {
        context_.ThrowIfCancelled();
        Part& part = parts_[levels[level] + i];
        part.first_half == 0 ? FactorLeaf(part) : JoinHalves(part);
        budget_.Spend(part.bytes());
      });
    }
    return std::make_unique<HodlrFactor>(std::move(parts_), tree_.order(), std::move(diagonal_));
  }

 private:
  // Makes the parts, level by level, and returns where each level begins and the last ends. They
  // follow the tree, and go on to halve the many copies of one point.
  std::vector<int> Divide() {
    const auto add = [&](Index begin, Index size, int node) {
      while (tree_.node(node).children == 1) node = tree_.node(node).first_child;
      parts_.push_back({.begin = begin, .size = size, .node = node});
    };
    add(0, system_.size(), 0);
    std::vector<int> levels = {0};
    for (int id = 0; id < std::ssize(parts_); ++id) {
      if (id == levels.back()) levels.push_back(static_cast<int>(parts_.size()));
      const Part part = parts_[id];
      const ClusterTree::Node& node = tree_.node(part.node);
      if (node.is_leaf() && (node.size > 1 || part.size <= tree_.leaf_size())) continue;
      parts_[id].first_half = static_cast<int>(parts_.size());
      const Index first = node.is_leaf() ? part.size / 2 : tree_.Population(node.first_child);
      add(part.begin, first, node.is_leaf() ? part.node : node.first_child);
      add(part.begin + first, part.size - first, node.is_leaf() ? part.node : node.first_child + 1);
    }
    return levels;
  }

  IndexSpan PointsOf(const Part& part) const {
    return tree_.order().subspan(part.begin, part.size);
  }

  void FactorLeaf(Part& part) {
    const IndexSpan points = PointsOf(part);
    // Rows are brought to one size, so that pivots can be judged whatever the units.
    const Vector sizes =
        magnitude_ * system_.factors(points).cwiseAbs2() + system_.noise(points).cwiseAbs();
    if (!(sizes.minCoeff() > 0)) FailAsSingular(system_);
    const Vector scales = sizes.cwiseSqrt().cwiseInverse();
    diagonal_.segment(part.begin, part.size) =
        FactorCore(scales.asDiagonal() * system_.Block(points, points) * scales.asDiagonal(), part);
    part.core_inverse *= scales.asDiagonal();
    part.log_determinant += sizes.array().log().sum();
  }

  // The block of A between the halves of a part.
  LowRank Coupling(const Part& part) const {
    const Part& first = parts_[part.first_half];
    const Part& second = parts_[part.first_half + 1];
    const ClusterTree::Node& node = tree_.node(part.node);
    if (node.is_leaf()) {
      return {system_.kernel->evaluator().AtZero() * system_.factors(PointsOf(first)),
              system_.factors(PointsOf(second))};
    }
    const NodePair block = {first.node, second.node};
    const Index full_rank = std::min(first.size, second.size);
    const Index room = budget_.MostCrosses(part.size);
    const std::optional<LowRank> factors =
        compressor_.Compress(block, BlockTolerance(tree_, block, row_tolerance_, blocks_per_row_),
                             std::min(room, full_rank * 3 / 4), context_);
    if (factors) return {Spread(factors->left, first), Spread(factors->right, second)};
    if (full_rank > room) budget_.FailAsExhausted();
    Matrix whole = system_.Block(PointsOf(first), PointsOf(second));
    const Matrix identity = Matrix::Identity(full_rank, full_rank);
    if (first.size == full_rank) return {identity, whole.transpose()};
    return {std::move(whole), identity};
  }

  // From a factor of K, on distinct points, to that of A.
  Matrix Spread(const Matrix& factor, const Part& part) const {
    Indices rows;
    for (const Index point : PointsOf(part)) {
      rows.push_back(tree_.positions()[point] - tree_.node(part.node).begin);
    }
    const Vector factors = system_.factors(PointsOf(part));
    return factors.asDiagonal() * factor(rows, Eigen::all);
  }

  void JoinHalves(Part& part) {
    LowRank coupling = Coupling(part);
    std::array<Gathered, 2> halves;
    ParallelFor(2, [&](Index half) {
      const int id = part.first_half + static_cast<int>(half);
      Matrix& factor = half == 0 ? coupling.left : coupling.right;
      if (factor.cols() > 0) Whiten(parts_, id, Transpose::kNo, factor, context_);
      halves.at(half) =
          Gather(std::move(factor), diagonal_.segment(parts_[id].begin, parts_[id].size));
      part.reflections.at(half) = std::move(halves.at(half).reflections);
    });
    part.core_rows = halves[0].rows;
    for (const Index row : halves[1].rows) {
      part.core_rows.push_back(parts_[part.first_half].size + row);
    }
    if (part.core_rows.empty()) return;
    auto diagonal = diagonal_.segment(part.begin, part.size);
    Matrix core = Vector(diagonal(part.core_rows)).asDiagonal();
    if (halves[0].values.size() > 0) {
      core.bottomLeftCorner(halves[1].values.rows(), halves[0].values.rows()).noalias() =
          halves[1].values * halves[0].values.transpose();
    }
    diagonal(part.core_rows) = FactorCore(std::move(core), part);
  }

  // Finds G, the part's core_inverse, that makes G * core * Gᵀ diagonal, and returns that diagonal.
  // Reads the lower triangle, whose entries are about 1.
  Vector FactorCore(Matrix core, Part& part) const {
    Matrix lower = core;
    const double least_pivot = system_.semidefinite ? kVanishing : kSmall * kSmall;
    if (FactorCholesky(lower, context_) && lower.diagonal().cwiseAbs2().minCoeff() > least_pivot) {
      part.log_determinant = 2 * lower.diagonal().array().log().sum();
      InvertLower(lower, context_);
      part.core_inverse = std::move(lower);
      return Vector::Ones(core.rows());
    }
    if (system_.semidefinite) FailAsSingular(system_);
    const Vector values = DecomposeSymmetric(core, context_);
    const Vector scales = PivotScales(values.cwiseAbs(), part.size == system_.size());
    part.log_determinant = scales.array().log().sum();
    part.core_inverse = scales.cwiseSqrt().cwiseInverse().asDiagonal() * core.transpose();
    return values.cwiseQuotient(scales);
  }

  // What to divide each eigenvalue by: its size, unless it is to wait.
  Vector PivotScales(Vector sizes, bool is_root) const {
    const double largest = std::max(sizes.maxCoeff(), kSmall);
    const Index vanishing = (sizes.array() <= kVanishing * largest).count();
    if (vanishing > (is_root ? 0 : kMostWaiting)) FailAsSingular(system_);
    // No more than 1, or an eigenvalue would shrink on every level that it waits.
    const double unit = std::min(largest, 1.0);
    for (Index waiting = 0; !is_root && waiting < vanishing + kMostSmall; ++waiting) {
      Index smallest = 0;
      if (sizes.minCoeff(&smallest) > kSmall * unit) break;
      sizes[smallest] = unit;
    }
    return sizes;
  }

  const KernelSystem& system_;
  const Context& context_;
  double row_tolerance_;
  ClusterTree tree_;
  double blocks_per_row_;
  BlockCompressor compressor_;
  FactorBudget budget_;
  double magnitude_ = 0;  // Of the kernel's entries.
  std::vector<Part> parts_;
  Vector diagonal_;  // D
};

}  // namespace

std::unique_ptr<Factorization> FactorHodlr(const KernelSystem& system, double row_tolerance,
                                           Index leaf_size, const Context& context) {
  return Builder(system, row_tolerance, leaf_size > 0 ? leaf_size : kLeafSize, context).Build();
}

std::unique_ptr<Factorization> LoadHodlrFactor(Reader& reader, const Context& context) {
  constexpr std::size_t kLeastPartBytes = 14 * sizeof(Index);
  const auto order = reader.ReadValues<Indices>();
  auto signs = reader.ReadMatrix<Vector>();
  const Index size = signs.size();
  std::vector<Part> parts(reader.ReadCount(kLeastPartBytes));
  for (Part& part : parts) {
    context.ThrowIfCancelled();
    part = LoadPart(reader, size);
  }
  RequireIntact(
      std::ssize(order) == size && AreBelow(order, size) && !parts.empty() && parts[0].size == size,
      "tree");
  for (const Part& part : parts) CheckHalves(parts, part);
  return std::make_unique<HodlrFactor>(std::move(parts), order, std::move(signs));
}

}  // namespace hcov
