#include "core/operator/kronecker/term_product.h"

#include <algorithm>

#include "core/base/parallel.h"
#include "core/operator/footprint.h"
#include "core/operator/kronecker/factor_products.h"

namespace hcov::kronecker {
namespace {

constexpr Index kWidestBatch = 256;
constexpr Index kEntriesPerTask = Index{1} << 17;
constexpr Index kTermsAtOnce = 64;

// D q and E r for kLanes terms q ⊗ r.
struct Images {
  IndexSpan terms;
  LaneTable in_time;   // A row per step.
  LaneTable in_space;  // A row per target.
};

std::vector<Images> ImagesOf(const TimeAxis& time, const Covariance& space, const Terms& terms,
                             IndexSpan batch, IndexSpan sources, IndexSpan targets,
                             const Context& context) {
  const Index count = std::ssize(batch);
  const Matrix in_space = MultiplyLists(space, terms.patterns, batch, sources, context);
  Matrix in_time = Matrix::Zero(count, time.size());
  const Lists& profiles = terms.profiles;
  for (Index j = 0; j < count; ++j) {
    for (Index at = profiles.starts[batch[j]]; at < profiles.starts[batch[j] + 1]; ++at) {
      in_time(j, time.time_at(profiles.index[at])) = profiles.values[at];
    }
  }
  time.MultiplyInPlace(in_time, context);

  std::vector<Images> groups(RoundUp(count, kLanes) / kLanes);
  ParallelPieces(count, kLanes, [&](Index first, Index width) {
    Images& images = groups[first / kLanes];
    images = {batch.subspan(first, width), LaneTable::Zero(time.size(), kLanes),
              LaneTable::Zero(std::ssize(targets), kLanes)};
    for (Index step = 0; step < time.size(); ++step) {
      std::copy_n(&in_time(first, time.time_at(step)), width, &images.in_time(step, 0));
    }
    for (Index i = 0; i < std::ssize(targets); ++i) {
      for (Index j = 0; j < width; ++j) images.in_space(i, j) = in_space(targets[i], first + j);
    }
  });
  return groups;
}

// Where runs of rows begin whose entries stay in cache from one group of images to the next.
Indices TaskStarts(const Terms& terms) {
  const auto entries_before = [&](Index row) {
    return terms.profiles.starts[terms.starts[row]] + terms.patterns.starts[terms.starts[row]];
  };
  const Index rows = std::ssize(terms.starts) - 1;
  Indices starts = {0};
  for (Index row = 1; row <= rows; ++row) {
    if (row == rows || entries_before(row) - entries_before(starts.back()) >= kEntriesPerTask) {
      starts.push_back(row);
    }
  }
  return starts;
}

Lanes SumTerms(const Terms& terms, IndexSpan which, const Images& images) {
  Eigen::Array<double, kTermsAtOnce, kLanes, Eigen::RowMajor> in_time;
  Eigen::Array<double, kTermsAtOnce, kLanes, Eigen::RowMajor> in_space;
  Lanes sum = Lanes::Zero();
  for (Index first = 0; first < std::ssize(which); first += kTermsAtOnce) {
    const Index count = std::min(kTermsAtOnce, std::ssize(which) - first);
    SumLists(terms.profiles, which.subspan(first, count), images.in_time.data(), in_time.data());
    SumLists(terms.patterns, which.subspan(first, count), images.in_space.data(), in_space.data());
    for (Index k = 0; k < count; ++k) sum += in_time.row(k) * in_space.row(k);
  }
  return sum;
}

}  // namespace

void AddTermProduct(const TimeAxis& time, const Covariance& space, const Operand& left,
                    const Operand& right, Output output, const Context& context) {
  if (left.size() == 0 || right.size() == 0) return;
  const Terms left_terms = FewestTerms(left, time);
  const Terms right_terms = FewestTerms(right, time);
  const Indices all = AllIndices(std::max(left_terms.size(), right_terms.size()));
  const Indices tasks = TaskStarts(left_terms);
  const Index values = WorkspaceAllowance(kWorkspaceValues, context.memory_limit);
  const Index width =
      std::clamp<Index>(values / (4 * (space.size() + time.size())), 1, kWidestBatch);
  for (Index first = 0; first < right_terms.size(); first += width) {
    context.Report("projecting",
                   static_cast<double>(first) / static_cast<double>(right_terms.size()));
    const auto batch = IndexSpan(all).subspan(first, std::min(width, right_terms.size() - first));
    const std::vector<Images> groups =
        ImagesOf(time, space, right_terms, batch, right.points, left.points, Quiet(context));
    ParallelFor(std::ssize(tasks) - 1, [&](Index task) {
      for (const Images& images : groups) {
        context.ThrowIfCancelled();
        for (Index i = tasks[task]; i < tasks[task + 1]; ++i) {
          const IndexSpan own(all.data() + left_terms.starts[i],
                              all.data() + left_terms.starts[i + 1]);
          const Lanes sums = SumTerms(left_terms, own, images);
          for (Index j = 0; j < std::ssize(images.terms); ++j) {
            output(left.rows[i].row, right.rows[right_terms.rows[images.terms[j]]].row) += sums[j];
          }
        }
      }
    });
  }
}

}  // namespace hcov::kronecker
