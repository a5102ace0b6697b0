#include "core/operator/kronecker/sweep.h"

#include <algorithm>
#include <atomic>
#include <optional>

#include "core/base/parallel.h"
#include "core/operator/footprint.h"
#include "core/operator/kronecker/slice_images.h"

namespace hcov::kronecker {
namespace {

constexpr Index kForward = 1;
constexpr Index kBackward = -1;
constexpr Index kMostChunkSteps = 128;

// Under an exponential D, a row that lies wholly beyond a step meets it as one pattern: the sum of
// its slices, each decayed to the row's near end.
struct Collapsed {
  Indices near_steps;
  Indices far_steps;
  Lists patterns;
};

Collapsed Collapse(const Operand& operand, const Terms& slices, Index points, const TimeAxis& time,
                   Index direction) {
  Collapsed collapsed;
  for (const RowShape& shape : operand.rows) {
    collapsed.near_steps.push_back(direction == kForward ? shape.first_step : shape.last_step);
    collapsed.far_steps.push_back(direction == kForward ? shape.last_step : shape.first_step);
  }
  collapsed.patterns = SumPatterns(slices, points, [&](Index k) {
    return time.Correlation(slices.step_of_slice(k), collapsed.near_steps[slices.rows[k]]);
  });
  return collapsed;
}

// The left operand, cut to a band of points.
struct Band {
  Band(const Operand& operand, IndexSpan points, const TimeAxis& time, bool lower_half)
      : rows(operand.size()), slices(Slices(operand, points, time)), by_step(slices, time.size()) {
    if (!time.is_exponential()) return;
    ahead = Collapse(operand, slices, std::ssize(points), time, kForward);
    if (!lower_half) behind = Collapse(operand, slices, std::ssize(points), time, kBackward);
  }

  Index rows;
  Terms slices;
  SlicesByStep by_step;
  Collapsed ahead;
  Collapsed behind;
};

// One thread's work on groups of kLanes right rows.
class Sweeper {
 public:
  Sweeper(const TimeAxis& time, const Band& band, const SliceImager& imager, bool lower_half,
          const Context& context)
      : time_(time),
        band_(band),
        lower_half_(lower_half),
        context_(context),
        table_size_(imager.table_size()),
        images_(imager, ChunkSteps(), context),
        fields_(table_size_ * (time.is_exponential() ? 1 : images_.chunk_steps())) {}

  // A row per left row, and a lane per right row.
  const LaneTable& Multiply(Index first, Index count) {
    images_.SelectRows(first, count);
    product_.setZero(band_.rows, kLanes);
    if (!time_.is_exponential()) {
      MixChunks();
      return product_;
    }
    Recur(kForward, band_.ahead);
    if (!lower_half_) Recur(kBackward, band_.behind);
    return product_ *= time_.variance();
  }

 private:
  // Images, fields, and what Apply or D's columns take, get a third each.
  Index ChunkSteps() const {
    const Index values = WorkspaceAllowance(kWorkspaceValues / 4, context_.memory_limit) / 3;
    const Index per_step = std::max(table_size_, time_.is_exponential() ? 0 : 4 * time_.size());
    return std::clamp<Index>(values / per_step, 1, std::min(kMostChunkSteps, time_.size()));
  }

  void Meet(IndexSpan slices, const double* field, double factor) {
    if (slices.empty() || factor == 0) return;
    const Eigen::Map<LaneTable> sums(sums_.Reserve(std::ssize(slices) * kLanes), std::ssize(slices),
                                     kLanes);
    SumLists(band_.slices.patterns, slices, field, sums_.data());
    for (Index k = 0; k < sums.rows(); ++k) {
      product_.row(band_.slices.rows[slices[k]]) += factor * sums.row(k);
    }
  }

  // The field is the sum of the images so far, each decayed to the present step. A step meets half
  // of its own image in each direction.
  void Recur(Index direction, const Collapsed& collapsed) {
    const Indices& steps = images_.steps();
    const Index count = std::ssize(steps);
    Eigen::Map<Vector> field(fields_.data(), table_size_);
    field.setZero();
    Index k = direction == kForward ? 0 : count - 1;
    Index last = steps[k];
    for (; k >= 0 && k < count; last = steps[k], k += direction) {
      for (Index step = last + direction; (steps[k] - step) * direction > 0; step += direction) {
        const IndexSpan slices = band_.by_step[step];
        if (!slices.empty()) Meet(slices, field.data(), time_.Correlation(step, last));
      }
      const auto chunk = images_.Chunk(k / images_.chunk_steps());
      const auto image = chunk.col(k % images_.chunk_steps());
      field = time_.Correlation(steps[k], last) * field + 0.5 * image;
      Meet(band_.by_step[steps[k]], field.data(), 1);
      field += 0.5 * image;
    }
    MeetBeyond(last, direction, collapsed);
  }

  void MeetBeyond(Index last, Index direction, const Collapsed& collapsed) {
    const auto is_beyond = [&](Index step) { return (step - last) * direction > 0; };
    Lanes sum;
    for (Index i = 0; i < band_.rows; ++i) {
      const bool in_band = band_.slices.starts[i] < band_.slices.starts[i + 1];
      if (!in_band || !is_beyond(collapsed.far_steps[i])) continue;
      if (is_beyond(collapsed.near_steps[i])) {
        const double decay = time_.Correlation(collapsed.near_steps[i], last);
        if (decay == 0) continue;
        SumLists(collapsed.patterns, {&i, 1}, fields_.data(), sum.data());
        product_.row(i) += decay * sum;
        continue;
      }
      for (Index k = band_.slices.starts[i]; k < band_.slices.starts[i + 1]; ++k) {
        const Index step = band_.slices.step_of_slice(k);
        if (is_beyond(step)) Meet({&k, 1}, fields_.data(), time_.Correlation(step, last));
      }
    }
  }

  void MixChunks() {
    const IndexSpan steps = images_.steps();
    const Index width = images_.chunk_steps();
    for (Index first = 0; first < std::ssize(steps); first += width) {
      const IndexSpan sources = steps.subspan(first, std::min(width, std::ssize(steps) - first));
      Indices targets;
      for (Index step = lower_half_ ? sources[0] : 0; step < time_.size(); ++step) {
        if (!band_.by_step[step].empty()) targets.push_back(step);
      }
      if (!targets.empty()) Mix(first / width, sources, targets);
    }
  }

  // For any D, the fields at the targets are images × D(sources, targets).
  void Mix(Index chunk, IndexSpan sources, Indices& targets) {
    Matrix weights = FactorBlock(time_.covariance(), targets, sources, context_).transpose();
    Index reached = 0;
    for (Index j = 0; j < weights.cols(); ++j) {
      for (Index k = 0; lower_half_ && k < weights.rows(); ++k) {
        if (sources[k] >= targets[j]) weights(k, j) *= sources[k] == targets[j] ? 0.5 : 0;
      }
      if (weights.col(j).isZero(0)) continue;
      weights.col(reached) = weights.col(j);
      targets[reached++] = targets[j];
    }
    for (Index first = 0; first < reached; first += images_.chunk_steps()) {
      context_.ThrowIfCancelled();
      const Index count = std::min(images_.chunk_steps(), reached - first);
      Eigen::Map<Matrix> fields(fields_.data(), table_size_, count);
      fields.noalias() = images_.Chunk(chunk) * weights.middleCols(first, count);
      for (Index j = 0; j < count; ++j) Meet(band_.by_step[targets[first + j]], &fields(0, j), 1);
    }
  }

  const TimeAxis& time_;
  const Band& band_;
  bool lower_half_;
  Context context_;
  Index table_size_;
  SliceImages images_;
  Buffer<double> fields_;
  Buffer<double> sums_;
  LaneTable product_;
};

}  // namespace

void AddSweptProduct(const TimeAxis& time, const Covariance& space, const Operand& left,
                     Operand right, const SweepOptions& options, Output output,
                     const Context& context) {
  if (left.size() == 0 || right.size() == 0) return;
  std::ranges::stable_sort(right.rows, {},
                           [](const RowShape& row) { return row.first_step + row.last_step; });
  const Terms slices = Slices(right, right.points, time);
  const Index groups = RoundUp(right.size(), kLanes) / kLanes;
  const Index workers = std::min<Index>(ThreadCount(), groups);
  const Context each = Quiet(context, 0.5 / static_cast<double>(workers));
  const Index points = std::ssize(left.points);
  const Index values = WorkspaceAllowance(kWorkspaceValues, context.memory_limit) / 2;
  const Index width =
      options.by_strips ? Strips::BandWidth(std::ssize(right.points), values) : points;
  const Index tasks = groups * (RoundUp(points, width) / width);
  std::atomic<Index> started = 0;

  for (Index first_point = 0; first_point < points; first_point += width) {
    const auto targets =
        IndexSpan(left.points).subspan(first_point, std::min(width, points - first_point));
    std::optional<Strips> strips;
    if (options.by_strips) strips.emplace(space, right.points, targets, Quiet(context, 0.5));
    const SliceImager imager = {space, slices, right.points, targets, strips ? &*strips : nullptr};
    const Band band(left, targets, time, options.lower_half);
    // A group has its columns of the output to itself, so who takes it does not show in the result.
    std::atomic<Index> next = 0;
    ParallelFor(workers, [&](Index /*worker*/) {
      Sweeper sweeper(time, band, imager, options.lower_half, each);
      for (Index group = next++; group < groups; group = next++) {
        context.Report("projecting", static_cast<double>(started++) / static_cast<double>(tasks));
        const Index first = group * kLanes;
        const Index count = std::min(kLanes, right.size() - first);
        const LaneTable& product = sweeper.Multiply(first, count);
        for (Index i = 0; i < left.size(); ++i) {
          if (product.row(i).isZero(0)) continue;
          for (Index j = 0; j < count; ++j) {
            output(left.rows[i].row, right.rows[first + j].row) += product(i, j);
          }
        }
      }
    });
  }
}

}  // namespace hcov::kronecker
