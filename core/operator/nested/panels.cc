#include "core/operator/nested/panels.h"

#include <algorithm>
#include <array>
#include <atomic>
#include <cmath>
#include <unordered_map>

#include "core/base/parallel.h"
#include "core/base/small_products.h"

namespace hcov {
namespace {

// A strip of a panel, the unit of evaluation, stays in cache. Rows of 4096 bytes would all
// compete for the same sets of it.
constexpr Index kMaxWidth = 488;
constexpr Index kStripRows = 32;
constexpr Index kMostStripRows = 48;
// Storing less of the panels than this takes all the memory allowed, and hardly speeds a product.
constexpr double kLeastStoredShare = 0.25;

// A last strip of a few rows would cost a block product as many loads and stores as a whole one.
Index StripRows(Index left) { return left <= kMostStripRows ? left : kStripRows; }

// Kernels fall or rise with distance, so one end of the domain or the other shows their size.
double LargestEntry(const ClusterTree& tree, const KernelEvaluator& kernel) {
  if (!kernel.is_stationary()) return kernel.AtZero();
  Matrix corners = Matrix::Zero(2, tree.dimension());
  for (int a = 0; a < tree.dimension(); ++a) corners(1, a) = tree.side(0, a);
  return kernel.Block(corners, corners).cwiseAbs().maxCoeff();
}

}  // namespace

struct Panels::Scratch {
  explicit Scratch(int dimension) : locations(kMaxWidth, dimension) {}

  Matrix locations;
  Buffer<double> strip{kMostStripRows * kMaxWidth};
  alignas(64) std::array<double, kMaxWidth> x = {};
  alignas(64) std::array<double, kMaxWidth> y = {};
  std::array<std::int32_t, kMaxWidth> sources = {};
  std::array<std::int32_t, kMaxWidth> destinations = {};
};

Panels::Panels(const NestedMatrix& matrix, const Options& options, const Context& context)
    : bases_(matrix.bases),
      kernel_(matrix.kernel),
      shared_(matrix, options.storage_limit, options.rounding_tolerance, context) {
  Plan(*matrix.tree, matrix.blocks);
  const std::size_t left = options.storage_limit - std::min(options.storage_limit, shared_.bytes());
  ChooseStorage(*matrix.tree, {options.rounding_tolerance, left});
  std::atomic<int> done = 0;
  ParallelFor(std::ssize(tasks_), [&](Index task) {
    Store(tasks_[task], context);
    context.Report("evaluating blocks", ++done / static_cast<double>(tasks_.size()));
  });
}

// Of two slots, the lower holds their block.
std::vector<Slot> Panels::HeldBlocks(const BlockPartition& blocks, Slot slot) const {
  std::vector<Slot> held;
  for (const Slot partner : blocks.Partners(slot)) {
    if (partner >= slot && !shared_.Holds(slot, partner)) held.push_back(partner);
  }
  return held;
}

// Cuts the slots, in tree order, into tasks of equal cost.
void Panels::Plan(const ClusterTree& tree, const BlockPartition& blocks) {
  std::vector<Slot> slots;
  Indices cost_so_far = {0};
  for (std::vector<int> pending = {0}; !pending.empty();) {
    const int id = pending.back();
    pending.pop_back();
    for (int i = tree.node(id).children; i-- > 0;) pending.push_back(tree.node(id).first_child + i);
    for (const Slot slot : {PointsOf(id), SkeletonOf(id)}) {
      if (blocks.Partners(slot).empty()) continue;
      Index columns = 0;
      for (const Slot partner : HeldBlocks(blocks, slot)) columns += bases_.RangeOf(partner).size;
      slots.push_back(slot);
      cost_so_far.push_back(cost_so_far.back() + columns * bases_.RangeOf(slot).size);
    }
  }
  const Index total = cost_so_far.back() + 1;
  tasks_.resize(std::min<Index>(Index{4} * ThreadCount(), total / (1 << 16) + 1));
  std::vector<int> owners(blocks.slot_count());
  std::vector<std::vector<Slot>> slots_of(tasks_.size());
  for (Index i = 0; i < std::ssize(slots); ++i) {
    owners[slots[i]] = static_cast<int>(cost_so_far[i] * std::ssize(tasks_) / total);
    slots_of[owners[slots[i]]].push_back(slots[i]);
  }
  ParallelFor(std::ssize(tasks_), [&](Index task) {
    PlanTask(static_cast<int>(task), slots_of[task], blocks, owners);
  });

  // Each task numbered its extra rows from the end of the extended vector.
  output_size_ = bases_.extended_size();
  for (Task& task : tasks_) {
    const Index shift = output_size_ - bases_.extended_size();
    for (Segment& segment : task.segments) {
      if (segment.destination >= bases_.extended_size()) segment.destination += shift;
    }
    for (Segment& segment : task.handed_over) segment.source += shift;
    output_size_ += task.extra_rows;
  }
}

void Panels::PlanTask(int task_id, std::span<const Slot> slots, const BlockPartition& blocks,
                      const std::vector<int>& owners) {
  Task& task = tasks_[task_id];
  std::unordered_map<Slot, Index> extra_row_of;
  const auto destination_of = [&](Slot slot, Range range) {
    if (owners[slot] == task_id) return range.begin;
    const auto [at, is_new] =
        extra_row_of.try_emplace(slot, bases_.extended_size() + task.extra_rows);
    if (is_new) {
      task.handed_over.push_back({at->second, range.begin, range.size});
      task.extra_rows += range.size;
    }
    return at->second;
  };

  for (const Slot slot : slots) {
    const Range rows = bases_.RangeOf(slot);
    if (rows.size == 0) continue;
    Index room = 0;
    for (const Slot partner : HeldBlocks(blocks, slot)) {
      const Range columns = bases_.RangeOf(partner);
      const Index destination =
          partner == slot ? -columns.size - 1 : destination_of(partner, columns);
      for (Index done = 0; done < columns.size;) {
        if (room == 0) {
          task.panels.push_back(
              {.rows = rows,
               .first_segment = static_cast<std::int32_t>(task.segments.size()),
               .row_multiplicity = static_cast<float>(bases_.Multiplicity(slot))});
          room = kMaxWidth;
        }
        Panel& panel = task.panels.back();
        const Segment next = {columns.begin + done, destination + done,
                              std::min(room, columns.size - done)};
        Segment* last = panel.segment_count > 0 ? &task.segments.back() : nullptr;
        if (last != nullptr && last->source + last->size == next.source &&
            last->destination + last->size == next.destination) {
          last->size += next.size;
        } else {
          task.segments.push_back(next);
          ++panel.segment_count;
        }
        done += next.size;
        room -= next.size;
        panel.width = static_cast<std::int32_t>(RoundUp(kMaxWidth - room, kPanelUnit));
        panel.column_multiplicity =
            std::max(panel.column_multiplicity, static_cast<float>(bases_.Multiplicity(partner)));
      }
    }
  }
  task.panels.shrink_to_fit();
  task.segments.shrink_to_fit();
}

void Panels::ChooseStorage(const ClusterTree& tree, const Options& options) {
  double entries = 1;
  for (const Task& task : tasks_) {
    for (const Panel& panel : task.panels)
      entries += static_cast<double>(panel.rows.size * panel.width);
  }
  // Every stored entry gets an equal share of the squared error.
  constexpr double kSingleRounding = 2.5e-8;
  const double largest = LargestEntry(tree, kernel_);
  const bool in_range = largest > 1e-20 && largest < 1e20;
  const double most_multiplicity =
      in_range ? std::pow(options.rounding_tolerance / (kSingleRounding * largest), 2) / entries
               : 0;

  double wanted = 1;
  for (Task& task : tasks_) {
    for (Panel& panel : task.panels) {
      const bool single = panel.row_multiplicity * panel.column_multiplicity <= most_multiplicity;
      panel.storage = single ? Storage::kSingle : Storage::kDouble;
      wanted += static_cast<double>(panel.rows.size * panel.width * (single ? 4 : 8));
    }
  }
  // Stored and unstored panels alternate, so that the tasks stay balanced.
  const double affordable = static_cast<double>(options.storage_limit) / wanted;
  const double share = affordable < kLeastStoredShare ? 0 : affordable;
  double credit = 0;
  Index single_count = 0;
  Index double_count = 0;
  for (Task& task : tasks_) {
    for (Panel& panel : task.panels) {
      const bool single = panel.storage == Storage::kSingle;
      const Index size = panel.rows.size * panel.width;
      const auto cost = static_cast<double>(size * (single ? 4 : 8));
      credit += share * cost;
      if (credit < cost) {
        panel.storage = Storage::kNone;
        continue;
      }
      credit -= cost;
      Index& count = single ? single_count : double_count;
      panel.offset = count;
      count += size;
    }
  }
  singles_ = Buffer<float>(single_count);
  doubles_ = Buffer<double>(double_count);
}

void Panels::Store(const Task& task, const Context& context) {
  Scratch scratch(kernel_.width());
  for (const Panel& panel : task.panels) {
    if (panel.storage == Storage::kNone) continue;
    context.ThrowIfCancelled();
    GatherLocations(task, panel, scratch);
    const PointView columns = PointView(scratch.locations).Slice(0, panel.width);
    if (panel.storage == Storage::kDouble) {
      kernel_.Fill(bases_.Locations(panel.rows), columns, doubles_.data() + panel.offset,
                   panel.width);
      continue;
    }
    for (Index first = 0; first < panel.rows.size; first += kStripRows) {
      const Index count = std::min(kStripRows, panel.rows.size - first);
      kernel_.Fill(bases_.Locations({panel.rows.begin + first, count}), columns,
                   scratch.strip.data(), panel.width);
      Convert(scratch.strip.data(), count * panel.width,
              singles_.data() + panel.offset + first * panel.width);
    }
  }
}

std::span<const Panels::Segment> Panels::SegmentsOf(const Task& task, const Panel& panel) const {
  return std::span(task.segments).subspan(panel.first_segment, panel.segment_count);
}

bool Panels::IsWanted(const Task& task, const Panel& panel, const WantedRows& wanted) const {
  return wanted.AnyOf(panel.rows) ||
         std::ranges::any_of(SegmentsOf(task, panel), [&](const Segment& segment) {
           return wanted.AnyOf({segment.source, segment.size});
         });
}

// The padding repeats the last column; products give it zero weight.
void Panels::GatherLocations(const Task& task, const Panel& panel, Scratch& scratch) const {
  const PointView all = bases_.Locations({});
  for (int a = 0; a < scratch.locations.cols(); ++a) {
    double* const first = &scratch.locations(0, a);
    double* to = first;
    for (const Segment& segment : SegmentsOf(task, panel)) {
      to = std::copy_n(all.data + a * all.stride + segment.source, segment.size, to);
    }
    std::fill(to, first + panel.width, to[-1]);
  }
}

// At most kMostStripRows rows in double precision. An unstored panel needs GatherLocations first.
const double* Panels::RowsOf(const Panel& panel, Index first, Index count, Scratch& scratch) const {
  const Index offset = panel.offset + first * panel.width;
  if (panel.storage == Storage::kDouble) return doubles_.data() + offset;
  if (panel.storage == Storage::kSingle) {
    Convert(singles_.data() + offset, count * panel.width, scratch.strip.data());
  } else {
    kernel_.Fill(bases_.Locations({panel.rows.begin + first, count}),
                 PointView(scratch.locations).Slice(0, panel.width), scratch.strip.data(),
                 panel.width);
  }
  return scratch.strip.data();
}

// A strip's worth, which runs on into the next panel of the same precision.
Upcoming Panels::StoredFrom(const Panel& panel, Index row) const {
  const Index offset = panel.offset + row * panel.width;
  const auto from = [&](const auto& store) {
    return Upcoming::Of(store.data() + offset,
                        std::min(kStripRows * panel.width, store.size() - offset));
  };
  if (panel.storage == Storage::kNone) return {};
  return panel.storage == Storage::kSingle ? from(singles_) : from(doubles_);
}

void Panels::ApplyToVector(const Task& task, const Panel& panel, const double* x, double* y,
                           Scratch& scratch) const {
  double* gathered = scratch.x.data();
  for (const Segment& segment : SegmentsOf(task, panel)) {
    gathered = std::copy_n(x + segment.source, segment.size, gathered);
  }
  std::fill(gathered, scratch.x.data() + panel.width, 0.0);
  std::fill_n(scratch.y.data(), panel.width, 0.0);

  const Index row = panel.rows.begin;
  if (panel.storage == Storage::kSingle) {
    ApplyPanel(singles_.data() + panel.offset, panel.rows.size, panel.width, x + row,
               scratch.x.data(), y + row, scratch.y.data());
  } else {
    for (Index first = 0; first < panel.rows.size; first += kStripRows) {
      const Index count = std::min(kStripRows, panel.rows.size - first);
      ApplyPanel(RowsOf(panel, first, count, scratch), count, panel.width, x + row + first,
                 scratch.x.data(), y + row + first, scratch.y.data());
    }
  }

  Index column = 0;
  for (const Segment& segment : SegmentsOf(task, panel)) {
    if (segment.destination >= 0) {
      Eigen::Map<Vector>(y + segment.destination, segment.size) +=
          Eigen::Map<const Vector>(&scratch.y[column], segment.size);
    }
    column += segment.size;
  }
}

void Panels::ApplyToBlock(const Task& task, const Panel& panel, const double* x, double* y,
                          Index width, Scratch& scratch) const {
  Index columns = 0;
  Index diagonal = 0;  // Its columns come first, and have no transposed product.
  for (const Segment& segment : SegmentsOf(task, panel)) {
    if (segment.destination < 0) diagonal += segment.size;
    for (Index j = 0; j < segment.size; ++j, ++columns) {
      scratch.sources[columns] = static_cast<std::int32_t>(segment.source + j);
      scratch.destinations[columns] = static_cast<std::int32_t>(segment.destination + j);
    }
  }
  for (Index first = 0; first < panel.rows.size;) {
    const Index count = StripRows(panel.rows.size - first);
    const Index row = panel.rows.begin + first;
    const double* entries = RowsOf(panel, first, count, scratch);
    MultiplyRows(count, columns, width, {entries, panel.width, 1},
                 {x, width, scratch.sources.data()}, {y + row * width, width}, Into::kAdd);
    MultiplyRows(columns - diagonal, count, width, {entries + diagonal, 1, panel.width},
                 {x + row * width, width}, {y, width, scratch.destinations.data() + diagonal},
                 Into::kAdd, StoredFrom(panel, first + count));
    first += count;
  }
}

void Panels::Apply(const double* x, double* y, Index width, const WantedRows& wanted,
                   const Context& context) const {
  shared_.Apply(x, y, width, wanted, context);
  ParallelFor(std::ssize(tasks_), [&](Index task_id) {
    const Task& task = tasks_[task_id];
    Scratch scratch(kernel_.width());
    Index applied = 0;
    for (const Panel& panel : task.panels) {
      if (applied++ % 64 == 0) context.ThrowIfCancelled();
      if (!IsWanted(task, panel, wanted)) continue;
      if (panel.storage == Storage::kNone) GatherLocations(task, panel, scratch);
      if (width == 1) {
        ApplyToVector(task, panel, x, y, scratch);
      } else {
        ApplyToBlock(task, panel, x, y, width, scratch);
      }
    }
  });
  for (const Task& task : tasks_) {
    ParallelFor(std::ssize(task.handed_over), [&](Index i) {
      const Segment& segment = task.handed_over[i];
      Eigen::Map<Vector>(y + segment.destination * width, segment.size * width) +=
          Eigen::Map<const Vector>(y + segment.source * width, segment.size * width);
    });
  }
}

Work Panels::ProductWork() const {
  Work work = {.bytes = static_cast<double>(bytes()), .flops = 2 * shared_.multiplications()};
  for (const Task& task : tasks_) {
    for (const Panel& panel : task.panels) {
      for (const Segment& segment : SegmentsOf(task, panel)) {
        const auto entries = static_cast<double>(panel.rows.size * segment.size);
        work.flops += (segment.destination < 0 ? 2 : 4) * entries;
        if (panel.storage == Storage::kNone) work.evaluations += entries;
      }
    }
  }
  return work;
}

std::size_t Panels::bytes() const {
  std::size_t total = shared_.bytes() + BytesOf(singles_) + BytesOf(doubles_);
  for (const Task& task : tasks_) {
    total += BytesOf(task.panels) + BytesOf(task.segments) + BytesOf(task.handed_over);
  }
  return total;
}

}  // namespace hcov
