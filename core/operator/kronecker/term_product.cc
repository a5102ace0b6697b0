#include "core/operator/kronecker/term_product.h"

#include <algorithm>
#include <cmath>
#include <map>

#include "core/base/parallel.h"
#include "core/operator/footprint.h"
#include "core/operator/kronecker/factor_products.h"

namespace hcov::kronecker {
namespace {

constexpr Index kWidestBatch = 256;
constexpr Index kEntriesPerTask = Index{1} << 17;
constexpr Index kTermsAtOnce = 64;
constexpr Index kFewestToShare = 4 * kLanes;

// Terms that have one profile in common, and the rest.
struct Families {
  std::vector<Indices> sharing;
  Indices others;
};

bool HaveOneProfile(const Lists& profiles, Index a, Index b) {
  const Index shift = profiles.starts[b] - profiles.starts[a];
  if (profiles.starts[b + 1] - profiles.starts[a + 1] != shift) return false;
  for (Index at = profiles.starts[a]; at < profiles.starts[a + 1]; ++at) {
    const double miss = std::abs(profiles.values[at] - profiles.values[at + shift]);
    if (profiles.index[at] != profiles.index[at + shift] ||
        !(miss <= kRounding * std::abs(profiles.values[at]))) {
      return false;
    }
  }
  return true;
}

// Each term is compared with the first that starts at the same step.
Families FindFamilies(const Lists& profiles) {
  Families families;
  std::map<Index, Indices> by_start;
  for (Index term = 0; term < profiles.size(); ++term) {
    Indices& family = by_start[profiles.index[profiles.starts[term]]];
    const bool belongs = family.empty() || HaveOneProfile(profiles, family[0], term);
    (belongs ? family : families.others).push_back(term);
  }
  for (auto& [step, family] : by_start) {
    if (std::ssize(family) >= kFewestToShare) {
      families.sharing.push_back(std::move(family));
    } else {
      families.others.insert(families.others.end(), family.begin(), family.end());
    }
  }
  return families;
}

// D times the chosen profiles: a row each, and a column per time.
Matrix MultiplyProfiles(const TimeAxis& time, const Lists& profiles, IndexSpan which,
                        const Context& context) {
  Matrix product = Matrix::Zero(std::ssize(which), time.size());
  for (Index j = 0; j < product.rows(); ++j) {
    for (Index at = profiles.starts[which[j]]; at < profiles.starts[which[j] + 1]; ++at) {
      product(j, time.time_at(profiles.index[at])) = profiles.values[at];
    }
  }
  time.MultiplyInPlace(product, context);
  return product;
}

// D q and E r for kLanes terms q ⊗ r.
struct Images {
  IndexSpan terms;
  LaneTable in_time;   // A row per step.
  LaneTable in_space;  // A row per left point.
};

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

class TermProduct {
 public:
  TermProduct(const TimeAxis& time, const Covariance& space, const Operand& left,
              const Operand& right, Output output, const Context& context)
      : time_(time),
        space_(space),
        left_(left),
        right_(right),
        output_(output),
        context_(context),
        left_terms_(FewestTerms(left, time)),
        right_terms_(FewestTerms(right, time)),
        numbers_(AllIndices(left_terms_.size())),
        tasks_(TaskStarts(left_terms_)) {}

  void Run() {
    const Families families = FindFamilies(right_terms_.profiles);
    for (const Indices& family : families.sharing) AddFamily(family);
    Add(families.others, /*with_time=*/true, [&](Index row, const Images& images) {
      const Index first = left_terms_.starts[row];
      const auto own = IndexSpan(numbers_).subspan(first, left_terms_.starts[row + 1] - first);
      return SumTerms(left_terms_, own, images);
    });
  }

 private:
  // Against one profile q, a left row is the single pattern Σ (pᵀD q) s.
  void AddFamily(IndexSpan family) {
    const Matrix image =
        MultiplyProfiles(time_, right_terms_.profiles, family.first(1), Quiet(context_));
    const Lists& profiles = left_terms_.profiles;
    const Lists patterns = SumPatterns(left_terms_, std::ssize(left_.points), [&](Index term) {
      double sum = 0;
      for (Index at = profiles.starts[term]; at < profiles.starts[term + 1]; ++at) {
        sum += profiles.values[at] * image(0, time_.time_at(profiles.index[at]));
      }
      return sum;
    });
    Add(family, /*with_time=*/false, [&](Index row, const Images& images) {
      Lanes sums;
      SumLists(patterns, {&row, 1}, images.in_space.data(), sums.data());
      return sums;
    });
  }

  void Add(IndexSpan terms, bool with_time,
           const std::function<Lanes(Index, const Images&)>& meet) {
    const Index values = WorkspaceAllowance(kWorkspaceValues, context_.memory_limit);
    const Index width =
        std::clamp<Index>(values / (4 * (space_.size() + time_.size())), 1, kWidestBatch);
    for (Index first = 0; first < std::ssize(terms); first += width) {
      context_.Report("projecting",
                      static_cast<double>(done_) / static_cast<double>(right_terms_.size()));
      const IndexSpan batch = terms.subspan(first, std::min(width, std::ssize(terms) - first));
      const std::vector<Images> groups = ImagesOf(batch, with_time);
      ParallelFor(std::ssize(tasks_) - 1, [&](Index task) {
        for (const Images& images : groups) {
          context_.ThrowIfCancelled();
          for (Index i = tasks_[task]; i < tasks_[task + 1]; ++i)
            Store(i, images.terms, meet(i, images));
        }
      });
      done_ += std::ssize(batch);
    }
  }

  void Store(Index row, IndexSpan terms, const Lanes& sums) const {
    for (Index j = 0; j < std::ssize(terms); ++j) {
      output_(left_.rows[row].row, right_.rows[right_terms_.rows[terms[j]]].row) += sums[j];
    }
  }

  std::vector<Images> ImagesOf(IndexSpan batch, bool with_time) const {
    const Context quiet = Quiet(context_);
    const Matrix in_space =
        MultiplyLists(space_, right_terms_.patterns, batch, right_.points, quiet);
    const Matrix in_time =
        with_time ? MultiplyProfiles(time_, right_terms_.profiles, batch, quiet) : Matrix();
    std::vector<Images> groups(RoundUp(std::ssize(batch), kLanes) / kLanes);
    ParallelPieces(std::ssize(batch), kLanes, [&](Index first, Index width) {
      Images& images = groups[first / kLanes];
      images = {batch.subspan(first, width), LaneTable::Zero(in_time.cols(), kLanes),
                LaneTable::Zero(std::ssize(left_.points), kLanes)};
      for (Index step = 0; step < in_time.cols(); ++step) {
        std::copy_n(&in_time(first, time_.time_at(step)), width, &images.in_time(step, 0));
      }
      for (Index i = 0; i < images.in_space.rows(); ++i) {
        for (Index j = 0; j < width; ++j)
          images.in_space(i, j) = in_space(left_.points[i], first + j);
      }
    });
    return groups;
  }

  const TimeAxis& time_;
  const Covariance& space_;
  const Operand& left_;
  const Operand& right_;
  Output output_;
  const Context& context_;
  Terms left_terms_;
  Terms right_terms_;
  Indices numbers_;
  Indices tasks_;
  Index done_ = 0;
};

}  // namespace

void AddTermProduct(const TimeAxis& time, const Covariance& space, const Operand& left,
                    const Operand& right, Output output, const Context& context) {
  if (left.size() > 0 && right.size() > 0)
    TermProduct(time, space, left, right, output, context).Run();
}

}  // namespace hcov::kronecker
