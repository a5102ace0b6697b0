#include "core/operator/nested/shared_blocks.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdlib>
#include <set>

#include "core/base/archive.h"
#include "core/base/parallel.h"
#include "core/base/small_products.h"
#include "core/operator/interpolation.h"

namespace hcov {
namespace {

constexpr int kNodesInTask = 64;
// From this many vectors on, they fill the SIMD registers better than a block's own rows do.
constexpr Index kLeastWidthByRows = 8;
// A skeleton serves all directions and a block only one, so the block has a far lower rank.
constexpr Index kLeastSizeToFactor = 48;
constexpr double kMostRankShare = 0.4;

// The parents of two partners touch, so the partners are at most 3 cells apart along any of at most
// 3 axes. A step has those differences as its digits; the opposite step has their complements.
constexpr int kReach = 3;
constexpr int kBase = 2 * kReach + 1;
constexpr int kAxes = 3;
constexpr int kSteps = kBase * kBase * kBase;

int StepBetween(const ClusterTree& tree, int target, int source) {
  int step = 0;
  for (int a = kAxes - 1; a >= 0; --a) {
    const std::int64_t cells =
        a < tree.dimension() ? tree.cell(source, a) - tree.cell(target, a) : 0;
    RequireIntact(std::abs(cells) <= kReach, "blocks");
    step = step * kBase + static_cast<int>(cells) + kReach;
  }
  return step;
}

// A node has partners at 4 steps along the axis last halved, or 7 if it counts those that touch.
std::size_t MostBytes(const Matrix& offsets) {
  Index steps = kBase;
  for (Index a = 1; a < offsets.cols(); ++a) steps *= 3;
  return steps * offsets.rows() * RoundUp(offsets.rows(), kPanelUnit) * sizeof(double);
}

}  // namespace

SharedBlocks::SharedBlocks(const NestedMatrix& matrix, std::size_t storage_limit, double tolerance,
                           const Context& context)
    : matrix_(matrix), taken_(matrix.tree->node_count()), blocks_(matrix.tree->levels()) {
  const ClusterTree& tree = *matrix.tree;
  for (int level = tree.levels() - 1; level >= 0; --level) {
    const Matrix& offsets = matrix.bases.SharedOffsets(level);
    if (offsets.size() == 0 || MostBytes(offsets) > storage_limit) continue;
    storage_limit -= MostBytes(offsets);
    blocks_[level].resize(kSteps);
    const int end = tree.level_begin(level + 1);
    for (int id = tree.level_begin(level); id < end; ++id) {
      taken_[id] = matrix.bases.transfer(id).shared;
    }
    for (int id = tree.level_begin(level); id < end; id += kNodesInTask) {
      tasks_.push_back({level, id, std::min(kNodesInTask, end - id)});
    }
  }
  ParallelFor(std::ssize(tasks_), [&](Index task) {
    Task& own = tasks_[task];
    own = Plan(own.level, own.first_node, own.nodes, {});
  });

  std::set<std::pair<int, int>> used;
  for (const Task& task : tasks_) {
    for (const Task::Run& run : task.runs) {
      used.insert({{task.level, run.step}, {task.level, kSteps - 1 - run.step}});
    }
  }
  const std::vector<std::pair<int, int>> listed(used.begin(), used.end());
  ParallelFor(std::ssize(listed), [&](Index i) {
    context.ThrowIfCancelled();
    const auto [level, step] = listed[i];
    blocks_[level][step].entries = Evaluate(level, step);
  });
  FactorBlocks(storage_limit, tolerance, context);
}

// Each use of a block gets an equal share of the squared error.
void SharedBlocks::FactorBlocks(std::size_t room, double tolerance, const Context& context) {
  const auto multiplicity = [&](int node) { return matrix_.bases.Multiplicity(SkeletonOf(node)); };
  Vector uses = Vector::Zero(std::ssize(blocks_));
  Vector squared_weights = uses;
  for (const Task& task : tasks_) {
    for (std::size_t i = 0; i < task.targets.size(); ++i) {
      uses[task.level] += 1;
      squared_weights[task.level] +=
          multiplicity(task.first_node + task.targets[i]) * multiplicity(task.sources[i]);
    }
  }
  for (int level = static_cast<int>(blocks_.size()) - 1; level >= 0; --level) {
    const Matrix& offsets = matrix_.bases.SharedOffsets(level);
    if (uses[level] == 0 || offsets.rows() < kLeastSizeToFactor || MostBytes(offsets) > room)
      continue;
    room -= MostBytes(offsets);
    const double allowed = tolerance * std::sqrt(uses[level] / uses.sum() / squared_weights[level]);
    ParallelFor(kSteps / 2,
                [&](Index step) { Factor(level, static_cast<int>(step), allowed, context); });
  }
}

// The opposite step gets the transpose, so that the matrix stays symmetric.
void SharedBlocks::Factor(int level, int step, double tolerance, const Context& context) {
  Block& block = blocks_[level][step];
  const Index size = block.entries.rows();
  if (size == 0) return;
  const RowMatrix entries = block.entries.leftCols(size);
  const Interpolation columns = InterpolateColumns(entries, Vector::Ones(size), tolerance, context);
  const Index rank = columns.rank();
  if (rank == 0 || static_cast<double>(rank) > kMostRankShare * static_cast<double>(size)) return;
  Matrix kept(size, rank);
  for (Index s = 0; s < rank; ++s) kept.col(s) = entries.col(columns.order[s]);
  const Matrix mix = columns.Mix();
  const auto assign = [&](Block& to, const Matrix& left, const Matrix& right) {
    to.entries.leftCols(size) = left * right.transpose();
    to.left.setZero(size, RoundUp(rank, kRowUnit));
    to.left.leftCols(rank) = left;
    to.right.setZero(rank, to.entries.cols());
    to.right.leftCols(size) = right.transpose();
  };
  assign(block, kept, mix);
  assign(blocks_[level][kSteps - 1 - step], mix, kept);
}

const RowMatrix& SharedBlocks::Between(Slot source, Slot target) const {
  const ClusterTree& tree = *matrix_.tree;
  const int step = StepBetween(tree, NodeOf(target), NodeOf(source));
  return blocks_[tree.node(NodeOf(target)).level][step].entries;
}

SharedBlocks::Task SharedBlocks::Plan(int level, int first_node, int nodes,
                                      const WantedRows& wanted) const {
  Task task = {level, first_node, nodes};
  const ClusterTree& tree = *matrix_.tree;
  std::vector<std::array<std::int32_t, 3>> uses;
  for (int target = 0; target < task.nodes; ++target) {
    const int id = task.first_node + target;
    if (!wanted.AnyOf(matrix_.bases.transfer(id).skeleton)) continue;
    for (const Slot partner : matrix_.blocks.Partners(SkeletonOf(id))) {
      if (!Holds(SkeletonOf(id), partner)) continue;
      RequireIntact(tree.node(NodeOf(partner)).level == task.level, "blocks");
      uses.push_back({StepBetween(tree, id, NodeOf(partner)), target, NodeOf(partner)});
    }
  }
  std::ranges::sort(uses);
  task.targets.reserve(uses.size());
  task.sources.reserve(uses.size());
  for (const auto& [step, target, source] : uses) {
    if (task.runs.empty() || task.runs.back().step != step) {
      task.runs.push_back({step, static_cast<std::int32_t>(task.targets.size()), 0});
    }
    ++task.runs.back().size;
    task.targets.push_back(target);
    task.sources.push_back(source);
  }
  return task;
}

RowMatrix SharedBlocks::Evaluate(int level, int step) const {
  const Matrix& targets = matrix_.bases.SharedOffsets(level);
  Matrix sources = targets;
  for (int a = 0; a < sources.cols(); ++a, step /= kBase) {
    sources.col(a).array() += (step % kBase - kReach) * matrix_.tree->side(level, a);
  }
  RowMatrix block = RowMatrix::Zero(targets.rows(), RoundUp(targets.rows(), kPanelUnit));
  matrix_.kernel.Fill(sources, targets, block.data(), block.cols());
  return block;
}

// The block of the opposite step is the transpose, which is read in order.
void SharedBlocks::ApplyByRows(const Task& task, const double* x, double* y, Index width) const {
  const auto row_of = [&](int node) { return matrix_.bases.transfer(node).skeleton.begin * width; };
  const Index size = matrix_.bases.SharedOffsets(task.level).rows();
  Buffer<double> middle(size * width);
  for (const Task::Run& run : task.runs) {
    const Block& block = blocks_[task.level][kSteps - 1 - run.step];
    for (Index i = run.begin; i < run.begin + run.size; ++i) {
      const Rows<const double> source = {x + row_of(task.sources[i]), width};
      const Rows<double> target = {y + row_of(task.first_node + task.targets[i]), width};
      if (!block.is_factored()) {
        MultiplyRows(size, size, width, {block.entries.data(), block.entries.cols(), 1}, source,
                     target, Into::kAdd);
        continue;
      }
      MultiplyRows(block.rank(), size, width, {block.right.data(), block.right.cols(), 1}, source,
                   {middle.data(), width}, Into::kReplace);
      MultiplyRows(size, block.rank(), width, {block.left.data(), block.left.cols(), 1},
                   {middle.data(), width}, target, Into::kAdd);
    }
  }
}

// Each vector of each source becomes a row, so that one product serves all uses of a block.
void SharedBlocks::ApplyByColumns(const Task& task, const double* x, double* y, Index width) const {
  const Index rank = matrix_.bases.SharedOffsets(task.level).rows();
  const Index padded = RoundUp(rank, kPanelUnit);
  Buffer<double> workspace(3 * task.nodes * width * padded);
  double* sums = workspace.data();
  double* sources = sums + task.nodes * width * padded;
  double* middle = sources + task.nodes * width * padded;
  std::fill(sums, sources, 0.0);
  std::vector<std::int32_t> rows(task.nodes * width);
  for (const Task::Run& run : task.runs) {
    for (Index i = 0; i < run.size; ++i) {
      const Range from = matrix_.bases.transfer(task.sources[run.begin + i]).skeleton;
      TransposeRows(x + from.begin * width, rank, width, sources + i * width * padded, padded);
      for (Index j = 0; j < width; ++j) {
        rows[i * width + j] = static_cast<std::int32_t>(task.targets[run.begin + i] * width + j);
      }
    }
    const Block& block = blocks_[task.level][run.step];
    const Index count = run.size * width;
    const Rows<double> targets = {sums, padded, rows.data()};
    if (!block.is_factored()) {
      MultiplyRows(count, rank, padded, {sources, padded, 1}, {block.entries.data(), padded},
                   targets, Into::kAdd);
      continue;
    }
    const Index inner = block.left.cols();
    MultiplyRows(count, rank, inner, {sources, padded, 1}, {block.left.data(), inner},
                 {middle, inner}, Into::kReplace);
    MultiplyRows(count, block.rank(), padded, {middle, inner, 1}, {block.right.data(), padded},
                 targets, Into::kAdd);
  }
  for (int target = 0; target < task.nodes; ++target) {
    if (!taken_[task.first_node + target]) continue;
    double* to = y + matrix_.bases.transfer(task.first_node + target).skeleton.begin * width;
    for (Index j = 0; j < width; ++j) {
      const double* from = sums + (target * width + j) * padded;
      for (Index s = 0; s < rank; ++s) to[s * width + j] += from[s];
    }
  }
}

void SharedBlocks::Apply(const double* x, double* y, Index width, const WantedRows& wanted,
                         const Context& context) const {
  const auto apply = [&](const Task& task) {
    if (task.runs.empty()) return;
    if (width >= kLeastWidthByRows) {
      ApplyByRows(task, x, y, width);
    } else {
      ApplyByColumns(task, x, y, width);
    }
  };
  ParallelFor(std::ssize(tasks_), [&](Index i) {
    context.ThrowIfCancelled();
    const Task& task = tasks_[i];
    if (wanted.is_all()) {
      apply(task);
    } else {
      apply(Plan(task.level, task.first_node, task.nodes, wanted));
    }
  });
}

double SharedBlocks::multiplications() const {
  double total = 0;
  for (const Task& task : tasks_) {
    const Index rank = matrix_.bases.SharedOffsets(task.level).rows();
    for (const Task::Run& run : task.runs) {
      const Block& block = blocks_[task.level][run.step];
      total +=
          static_cast<double>(run.size * rank * (block.is_factored() ? 2 * block.rank() : rank));
    }
  }
  return total;
}

Index SharedBlocks::factored_entries() const {
  Index total = 0;
  for (const auto& level : blocks_) {
    for (const Block& block : level) total += block.is_factored() ? block.entries.size() : 0;
  }
  return total;
}

std::size_t SharedBlocks::bytes() const {
  std::size_t total = BytesOf(tasks_);
  for (const auto& level : blocks_) {
    for (const Block& block : level) {
      total += sizeof(block) + BytesOf(block.entries) + BytesOf(block.left) + BytesOf(block.right);
    }
  }
  for (const Task& task : tasks_) {
    total += BytesOf(task.runs) + BytesOf(task.targets) + BytesOf(task.sources);
  }
  return total;
}

}  // namespace hcov
