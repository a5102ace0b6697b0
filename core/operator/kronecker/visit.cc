#include "core/operator/kronecker/visit.h"

#include <algorithm>
#include <atomic>

#include "core/base/parallel.h"
#include "core/base/small_products.h"
#include "core/operator/footprint.h"
#include "core/operator/kronecker/factor_products.h"

namespace hcov::kronecker {
namespace {

constexpr Index kWidestTile = 96;

// A quarter of the workspace each goes to the strips, the blocks of mix, the images and the fields.
Index Quarter(std::size_t memory_limit) {
  return WorkspaceAllowance(kWorkspaceValues, memory_limit) / 4;
}

Index TileWidth(const TimeAxis& time, std::size_t memory_limit) {
  const Index fits = Quarter(memory_limit) / (ThreadCount() * time.size() * kLanes);
  return std::clamp(fits / kRowUnit * kRowUnit, kRowUnit, kWidestTile);
}

// Some columns of mix, with a row per row of the operand, padded for MultiplyRows.
struct MixBlock {
  Index first = 0;
  Index count = 0;
  RowMatrix values;
  // The rows outside these are zero, as half of a triangular factor is.
  Index begin_row = 0;
  Index end_row = 0;
};

MixBlock CutBlock(const Operand& right, ConstMatrixRef mix, Index first, Index count) {
  MixBlock block = {first, count, RowMatrix::Zero(right.size(), RoundUp(count, kRowUnit)),
                    right.size(), 0};
  for (Index i = 0; i < right.size(); ++i) {
    block.values.row(i).head(count) = mix.row(right.rows[i].row).segment(first, count);
    if (block.values.row(i).isZero(0)) continue;
    block.begin_row = std::min(block.begin_row, i);
    block.end_row = i + 1;
  }
  return block;
}

// The slices in order of step.
struct Schedule {
  Schedule(const Operand& right, const TimeAxis& time) : slices(Slices(right, right.points, time)) {
    const SlicesByStep by_step(slices, time.size());
    for (Index step = 0; step < time.size(); ++step) {
      for (const Index slice : by_step[step]) {
        order.push_back(slice);
        rows.push_back(static_cast<std::int32_t>(slices.rows[slice]));
      }
      starts.push_back(std::ssize(order));
    }
  }

  Terms slices;
  Indices order;
  std::vector<std::int32_t> rows;
  Indices starts = {0};
};

// One thread's work on strips.
class StripVisitor {
 public:
  StripVisitor(const TimeAxis& time, Index points, Index end_point, const Schedule& schedule,
               Context context)
      : time_(time),
        points_(points),
        end_point_(end_point),
        schedule_(schedule),
        context_(std::move(context)),
        images_(schedule.slices.size() * kLanes) {}

  void Visit(const double* strip, Index first_point, const std::vector<MixBlock>& blocks,
             const Covariance::TileVisitor& visit) {
    const Index height = std::min(kLanes, end_point_ - first_point);
    SumLists(schedule_.slices.patterns, schedule_.order, strip, images_.data());
    Indices unknowns;
    for (Index t = 0; t < time_.size(); ++t) {
      for (Index i = 0; i < height; ++i) unknowns.push_back(t * points_ + first_point + i);
    }
    for (const MixBlock& block : blocks) {
      context_.ThrowIfCancelled();
      const Index width = block.values.cols();
      double* fields = fields_.Reserve(std::ssize(unknowns) * width);
      for (Index step = 0; step < time_.size(); ++step) {
        MixStep(step, height, block, fields + time_.time_at(step) * height * width);
      }
      time_.MultiplyInPlace(Eigen::Map<Matrix>(fields, height * width, time_.size()), context_);
      visit(unknowns, block.first,
            Eigen::Map<const RowMatrix>(fields, std::ssize(unknowns), width).leftCols(block.count));
    }
  }

 private:
  void MixStep(Index step, Index height, const MixBlock& block, double* field) const {
    const std::int32_t* rows = schedule_.rows.data();
    const std::int32_t* last = rows + schedule_.starts[step + 1];
    const std::int32_t* begin =
        std::lower_bound(rows + schedule_.starts[step], last, block.begin_row);
    const std::int32_t* end = std::lower_bound(begin, last, block.end_row);
    const Index width = block.values.cols();
    MultiplyRows(height, end - begin, width, {images_.data() + (begin - rows) * kLanes, 1, kLanes},
                 {block.values.data(), width, begin}, {field, width}, Into::kReplace);
  }

  const TimeAxis& time_;
  Index points_;
  Index end_point_;
  const Schedule& schedule_;
  Context context_;
  Buffer<double> images_;
  Buffer<double> fields_;
};

}  // namespace

bool SuitsStrips(const TimeAxis& time, const Covariance& space, const Operand& right, Index columns,
                 std::size_t memory_limit) {
  double slices = 0;
  double entries = 0;
  for (const RowShape& row : right.rows) {
    slices += static_cast<double>(row.slices);
    entries += static_cast<double>(row.entries);
  }
  const double held = slices * kLanes * ThreadCount();
  if (slices == 0 || held > 2 * static_cast<double>(Quarter(memory_limit))) return false;
  const auto width = static_cast<double>(columns);
  const double by_strips =
      FactorBlockCost(space, std::ssize(right.points), space.size()) +
      static_cast<double>(space.size()) * (entries + slices * width / 2) / kLanes;
  return by_strips < width * (entries + static_cast<double>(time.size()) * ApplyCost(space));
}

void VisitByStrips(const TimeAxis& time, const Covariance& space, const Operand& right,
                   ConstMatrixRef mix, Index begin_point, Index end_point,
                   const Covariance::TileVisitor& visit, const Context& context) {
  const Schedule schedule(right, time);
  const Indices points = AllIndices(space.size());
  const Index quarter = Quarter(context.memory_limit);
  const Index band = Strips::BandWidth(std::ssize(right.points), quarter);
  const Index width = TileWidth(time, context.memory_limit);
  const Index batch = std::max<Index>(quarter / (right.size() * width), 1) * width;
  const Index work = RoundUp(end_point - begin_point, kLanes) / kLanes * mix.cols();
  const Context each = Quiet(context, 0.25 / ThreadCount());
  std::atomic<Index> started = 0;

  for (Index first_point = begin_point; first_point < end_point; first_point += band) {
    const auto targets =
        IndexSpan(points).subspan(first_point, std::min(band, end_point - first_point));
    const Strips strips(space, right.points, targets, Quiet(context, 0.5));
    for (Index first = 0; first < mix.cols(); first += batch) {
      const Index columns = std::min(batch, mix.cols() - first);
      std::vector<MixBlock> blocks(RoundUp(columns, width) / width);
      ParallelPieces(columns, width, [&](Index begin, Index count) {
        blocks[begin / width] = CutBlock(right, mix, first + begin, count);
      });
      std::atomic<Index> next = 0;
      ParallelFor(std::min<Index>(ThreadCount(), strips.size()), [&](Index /*worker*/) {
        StripVisitor visitor(time, space.size(), end_point, schedule, each);
        for (Index strip = next++; strip < strips.size(); strip = next++) {
          context.Report("multiplying", static_cast<double>(started.fetch_add(columns)) /
                                            static_cast<double>(work));
          visitor.Visit(strips[strip], first_point + strip * kLanes, blocks, visit);
        }
      });
    }
  }
}

}  // namespace hcov::kronecker
