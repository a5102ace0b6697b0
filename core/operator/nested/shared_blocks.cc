#include "core/operator/nested/shared_blocks.h"

#include <algorithm>
#include <array>
#include <cstdlib>
#include <set>

#include "core/base/archive.h"
#include "core/base/parallel.h"
#include "core/base/small_products.h"

namespace hcov {
namespace {

constexpr int kNodesInTask = 64;
// From this many vectors on, they fill the SIMD registers better than a block's own rows do.
constexpr Index kLeastWidthByRows = 8;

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

SharedBlocks::SharedBlocks(const NestedMatrix& matrix, std::size_t storage_limit,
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
    blocks_[level][step] = Evaluate(level, step);
  });
}

const RowMatrix& SharedBlocks::Between(Slot source, Slot target) const {
  const ClusterTree& tree = *matrix_.tree;
  const int step = StepBetween(tree, NodeOf(target), NodeOf(source));
  return blocks_[tree.node(NodeOf(target)).level][step];
}

SharedBlocks::Task SharedBlocks::Plan(int level, int first_node, int nodes,
                                      const Wanted& wanted) const {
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
  for (const Task::Run& run : task.runs) {
    const RowMatrix& block = blocks_[task.level][kSteps - 1 - run.step];
    for (Index i = run.begin; i < run.begin + run.size; ++i) {
      MultiplyRows(block.rows(), block.rows(), width, {block.data(), block.cols(), 1},
                   {x + row_of(task.sources[i]), width},
                   {y + row_of(task.first_node + task.targets[i]), width}, Into::kAdd);
    }
  }
}

// Each vector of each source becomes a row, so that one product serves all uses of a block.
void SharedBlocks::ApplyByColumns(const Task& task, const double* x, double* y, Index width) const {
  const Index rank = matrix_.bases.SharedOffsets(task.level).rows();
  const Index padded = RoundUp(rank, kPanelUnit);
  Buffer<double> workspace(2 * task.nodes * width * padded);
  double* sums = workspace.data();
  double* sources = sums + task.nodes * width * padded;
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
    MultiplyRows(run.size * width, rank, padded, {sources, padded, 1},
                 {blocks_[task.level][run.step].data(), padded}, {sums, padded, rows.data()},
                 Into::kAdd);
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

void SharedBlocks::Apply(const double* x, double* y, Index width, const Wanted& wanted,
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
    total += static_cast<double>(rank * rank * std::ssize(task.targets));
  }
  return total;
}

std::size_t SharedBlocks::bytes() const {
  std::size_t total = BytesOf(tasks_);
  for (const auto& level : blocks_) {
    for (const RowMatrix& block : level) total += sizeof(block) + BytesOf(block);
  }
  for (const Task& task : tasks_) {
    total += BytesOf(task.runs) + BytesOf(task.targets) + BytesOf(task.sources);
  }
  return total;
}

}  // namespace hcov
