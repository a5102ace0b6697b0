#include "core/solver/inverse_cholesky.h"

#include <algorithm>
#include <array>
#include <atomic>
#include <cstdint>
#include <span>
#include <vector>

#include "core/base/archive.h"
#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/random.h"
#include "core/base/small_products.h"
#include "core/geometry/neighbours.h"

// A group of points shares one neighbourhood, and so one small Cholesky factor L. The columns of U
// for the group are the last ones of L⁻ᵀ.

namespace hcov {
namespace {

using Group = NeighbourSearch::Group;

// Noise keeps near points from screening far ones, so a few sparser points join them.
constexpr Index kFarCoarsening = 8;
constexpr Index kMostGroupsInPatch = 512;
constexpr Index kLeastPatches = 16;

constexpr Index GroupSize(Index neighbours) { return 3 * neighbours / 8; }
constexpr Index FarNeighbours(Index neighbours) { return 3 * neighbours / 16; }
constexpr Index kLargestGroup = GroupSize(kMostNeighbours);
constexpr Index kWidest =
    RoundUp(kLargestGroup + kMostNeighbours + FarNeighbours(kMostNeighbours), kRowUnit);

[[noreturn]] void FailAsIndefinite(const KernelSystem& system) {
  if (system.semidefinite) FailAsSingular(system);
  Fail(ErrorCode::kNumerical,
       "the matrix is not positive definite, as a sparse inverse Cholesky factor needs; use the "
       "direct solver");
}

// The columns of U for one neighbourhood, whose last `count` rows are the group.
Matrix Condition(const KernelSystem& system, const BlockTerm& term, const Indices& rows,
                 Index count) {
  RowMatrix entries = system.kernel->Block(rows, rows);
  Eigen::Map<Matrix> block(entries.data(), entries.rows(), entries.cols());
  const Vector factors = system.factors(rows);
  for (Index j = 0; j < block.cols(); ++j) {
    block.col(j).array() *= factors[j] * factors.array();
    block(j, j) += system.noise[rows[j]];
  }
  if (term) term(rows, block);
  if (!FactorCholesky(block, {})) FailAsIndefinite(system);
  Matrix columns = Matrix::Zero(block.rows(), count);
  columns.bottomRows(count).setIdentity();
  SolveLower(block, Transpose::kYes, columns);
  return columns;
}

enum class Product : std::uint8_t { kInverse, kFactor, kTransposed };

// The groups of one stretch of the curve. It numbers the points that it touches for itself, so that
// its work stays in cache and meets no other thread's.
class Patch {
 public:
  Patch() = default;

  // `unknowns` gives the system's row for each point on the curve.
  Patch(const KernelSystem& system, const BlockTerm& term, const NeighbourSearch& search,
        const Indices& unknowns, std::span<const Group> groups, Index neighbours,
        const Context& context) {
    Indices members;
    Indices found;
    Index values = 0;
    for (const Group& group : groups) {
      found.clear();
      search.AddNearest(group, neighbours, 1, found);
      search.AddNearest(group, FarNeighbours(neighbours), kFarCoarsening, found);
      for (Index i = 0; i < group.size; ++i) found.push_back(group[i]);
      members.insert(members.end(), found.begin(), found.end());
      panels_.push_back({group.size, std::ssize(found)});
      values += group.size * panels_.back().width();
    }
    Number(members, groups.front().begin, groups.back().begin + 1);
    for (Index& row : rows_) row = unknowns[row];

    values_ = Buffer<double>(values);
    double* next = values_.data();
    const Index* member = members.data();
    for (const Panel& panel : panels_) {
      context.ThrowIfCancelled();
      found.resize(panel.points);
      for (Index& row : found) row = unknowns[*member++];
      Eigen::Map<Matrix> columns(next, panel.width(), panel.columns);
      columns.setZero();
      columns.topRows(panel.points) = Condition(system, term, found, panel.columns);
      next += columns.size();
    }
  }

  Patch(Reader& reader, Index size)
      : panels_(reader.ReadValues<std::vector<Panel>>()),
        rows_(reader.ReadValues<Indices>()),
        members_(reader.ReadValues<std::vector<std::int32_t>>()),
        values_(reader.ReadValues<Buffer<double>>()) {
    Index members = 0;
    Index values = 0;
    for (const Panel& panel : panels_) {
      RequireIntact(IsWithin(0, panel.columns, kLargestGroup) && IsWithin(0, panel.points, kWidest),
                    "neighbourhoods");
      members += panel.points;
      values += panel.columns * panel.width();
    }
    RequireIntact(members == std::ssize(members_) && values == values_.size() &&
                      AreBelow(rows_, size) && AreBelow(members_, std::ssize(rows_)),
                  "neighbourhoods");
  }

  void Save(Writer& writer) const {
    writer.WriteValues(panels_);
    writer.WriteValues(rows_);
    writer.WriteValues(members_);
    writer.WriteValues(values_);
  }

  const Indices& rows() const { return rows_; }

  // This patch's share of a product, in the order of rows(). `b` has one column, or a multiple of
  // kRowUnit.
  RowMatrix Apply(Product product, const RowMatrix& b) const {
    const RowMatrix x = b(rows_, Eigen::all);
    const Index width = x.cols();
    RowMatrix y = RowMatrix::Zero(x.rows(), width);
    RowMatrix white(kLargestGroup, width);
    const double* values = values_.data();
    const std::int32_t* members = members_.data();
    for (const Panel& panel : panels_) {
      const std::int32_t* group = members + panel.points - panel.columns;
      if (product == Product::kFactor) {
        for (Index i = 0; i < panel.columns; ++i) white.row(i) = x.row(group[i]);
      } else {
        panel.Gather(values, {x.data(), width, members}, white.data());
      }
      if (product == Product::kTransposed) {
        for (Index i = 0; i < panel.columns; ++i) y.row(group[i]) = white.row(i);
      } else {
        panel.Spread(values, white.data(), {y.data(), width, members});
      }
      values += panel.columns * panel.width();
      members += panel.points;
    }
    return y;
  }

  // Of the diagonal of U.
  double SumOfLogarithms() const {
    double sum = 0;
    const double* values = values_.data();
    for (const Panel& panel : panels_) {
      for (Index i = 0; i < panel.columns; ++i, values += panel.width()) {
        sum += std::log(values[panel.points - panel.columns + i]);
      }
    }
    return sum;
  }

  std::size_t bytes() const {
    return BytesOf(panels_) + BytesOf(rows_) + BytesOf(members_) + BytesOf(values_);
  }

 private:
  struct Panel {
    Index columns;
    Index points;

    Index width() const { return RoundUp(points, kRowUnit); }

    // white = Uᵀ x, for this panel's columns of U.
    void Gather(const double* values, Rows<const double> x, double* white) const {
      if (x.stride > 1) {
        MultiplyRows(columns, points, x.stride, {values, width(), 1}, x, {white, x.stride},
                     Into::kReplace);
        return;
      }
      std::array<double, kWidest> gathered;  // NOLINT(*-member-init)
      for (Index i = 0; i < width(); ++i) gathered[i] = i < points ? *x[i] : 0;
      std::fill_n(white, columns, 0);
      AddRowDots(values, columns, width(), gathered.data(), {white, 1});
    }

    // y += U white.
    void Spread(const double* values, const double* white, Rows<double> y) const {
      if (y.stride > 1) {
        MultiplyRows(points, columns, y.stride, {values, 1, width()}, {white, y.stride}, y,
                     Into::kAdd);
        return;
      }
      std::array<double, kWidest> spread;  // NOLINT(*-member-init)
      SumRows(values, columns, width(), {white, 1}, spread.data());
      for (Index i = 0; i < points; ++i) *y[i] += spread[i];
    }
  };

  // The points from `begin` to `end` on the curve come first, then the others.
  void Number(const Indices& members, Index begin, Index end) {
    const auto is_own = [&](Index i) { return i >= begin && i < end; };
    Indices others = members;
    std::erase_if(others, is_own);
    std::ranges::sort(others);
    others.erase(std::unique(others.begin(), others.end()), others.end());
    for (Index i = begin; i < end; ++i) rows_.push_back(i);
    rows_.insert(rows_.end(), others.begin(), others.end());
    members_.reserve(members.size());
    for (const Index i : members) {
      members_.push_back(static_cast<std::int32_t>(
          is_own(i) ? i - begin
                    : end - begin + (std::ranges::lower_bound(others, i) - others.begin())));
    }
  }

  std::vector<Panel> panels_;
  Indices rows_;
  std::vector<std::int32_t> members_;
  Buffer<double> values_;
};

class InverseCholesky final : public SparseInverse {
 public:
  InverseCholesky(const KernelSystem& system, const BlockTerm& term, Index neighbours,
                  const Context& context)
      : size_(system.size()) {
    Indices coupled;
    for (Index i = 0; i < system.size(); ++i) {
      (system.factors[i] != 0 ? coupled : isolated_).push_back(i);
    }
    isolated_noise_ = system.noise(isolated_);
    if (!(isolated_noise_.array() > 0).all()) FailAsIndefinite(system);
    if (coupled.empty()) return;

    context.Report("preconditioning", 0);
    // Variables at one place keep their order on the curve, which would leave some off the coarse
    // scales.
    if (!system.kernel->evaluator().is_stationary()) {
      Random random(19);
      Shuffle(coupled, random);
    }
    const NeighbourSearch search(system.kernel->places()(coupled, Eigen::all));
    Indices unknowns = search.order();
    for (Index& i : unknowns) i = coupled[i];
    const std::vector<Group> groups = search.Groups(GroupSize(neighbours));
    const Index in_patch =
        std::clamp<Index>(std::ssize(groups) / kLeastPatches, 1, kMostGroupsInPatch);
    patches_.resize((std::ssize(groups) + in_patch - 1) / in_patch);
    std::atomic<Index> done = 0;
    ParallelPieces(std::ssize(groups), in_patch, [&](Index begin, Index count) {
      patches_[begin / in_patch] =
          Patch(system, term, search, unknowns, std::span(groups).subspan(begin, count), neighbours,
                context);
      context.Report("preconditioning",
                     static_cast<double>(done += count) / static_cast<double>(groups.size()));
    });
  }

  InverseCholesky(Reader& reader, const Context& context)
      : size_(reader.ReadCount(sizeof(Index))),  // Each unknown is listed at least once.
        isolated_(reader.ReadValues<Indices>()),
        isolated_noise_(reader.ReadMatrix<Vector>()),
        patches_(reader.ReadCount(4 * sizeof(Index))) {
    RequireIntact(AreBelow(isolated_, size_) && isolated_noise_.size() == std::ssize(isolated_),
                  "isolated points");
    for (Patch& patch : patches_) {
      context.ThrowIfCancelled();
      patch = Patch(reader, size_);
    }
  }

  InverseLayout layout() const override { return InverseLayout::kInverseCholesky; }

  void Save(Writer& writer) const override {
    writer.Write(size_);
    writer.WriteValues(isolated_);
    writer.WriteMatrix(isolated_noise_);
    writer.Write(std::ssize(patches_));
    for (const Patch& patch : patches_) patch.Save(writer);
  }

  Matrix Solve(ConstMatrixRef b, const Context& context) const override {
    return Apply(Product::kInverse, b, context);
  }
  Matrix ApplyFactor(ConstMatrixRef z, const Context& context) const override {
    return Apply(Product::kFactor, z, context);
  }

  Matrix ApplyTransposed(ConstMatrixRef b, const Context& context) const override {
    return Apply(Product::kTransposed, b, context);
  }

  double LogDeterminant() const override {
    double sum = isolated_noise_.array().log().sum();
    for (const Patch& patch : patches_) sum -= 2 * patch.SumOfLogarithms();
    return sum;
  }

  bool is_definite() const override { return true; }

  std::size_t bytes() const override {
    std::size_t total = BytesOf(isolated_) + BytesOf(isolated_noise_);
    for (const Patch& patch : patches_) total += patch.bytes();
    return total;
  }

 private:
  Matrix Apply(Product product, ConstMatrixRef b, const Context& context) const {
    constexpr Index kColumns = 16;
    Matrix x = LargeMatrix(b.rows(), b.cols());
    std::vector<RowMatrix> shares(patches_.size());
    for (Index first = 0; first < b.cols(); first += kColumns) {
      const Index count = std::min(kColumns, b.cols() - first);
      RowMatrix block = RowMatrix::Zero(b.rows(), count > 1 ? RoundUp(count, kRowUnit) : 1);
      block.leftCols(count) = b.middleCols(first, count);
      ParallelFor(std::ssize(patches_), [&](Index p) {
        context.ThrowIfCancelled();
        shares[p] = patches_[p].Apply(product, block);
      });
      block.setZero();
      for (std::size_t p = 0; p < patches_.size(); ++p) {
        const double* share = shares[p].data();
        for (const Index row : patches_[p].rows()) {
          for (double& sum : std::span(&block(row, 0), block.cols())) sum += *share++;
        }
      }
      x.middleCols(first, count) = block.leftCols(count);
    }
    const Vector divisors =
        product == Product::kInverse ? isolated_noise_ : Vector(isolated_noise_.cwiseSqrt());
    x(isolated_, Eigen::all) = divisors.cwiseInverse().asDiagonal() * b(isolated_, Eigen::all);
    return x;
  }

  Index size_;
  Indices isolated_;  // Points with a factor of zero, which see only their own noise.
  Vector isolated_noise_;
  std::vector<Patch> patches_;
};

}  // namespace

std::unique_ptr<SparseInverse> BuildInverseCholesky(const KernelSystem& system,
                                                    const Context& context, const BlockTerm& term,
                                                    Index neighbours) {
  return std::make_unique<InverseCholesky>(system, term, neighbours, context);
}

std::unique_ptr<Preconditioner> LoadInverseCholesky(Reader& reader, const Context& context) {
  return std::make_unique<InverseCholesky>(reader, context);
}

}  // namespace hcov
