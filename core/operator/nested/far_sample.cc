#include "core/operator/nested/far_sample.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <vector>

#include "core/base/memory.h"
#include "core/base/random.h"
#include "core/base/small_products.h"

namespace hcov {
namespace {

// A node that wants more points than this is split, so that its near side gets most of them.
constexpr double kMostAtOnce = 12;
constexpr double kPointsPerInput = 20;
constexpr Index kLeastInputs = 8;
// Sums for each of the node's inputs.
constexpr double kSumsPerInput = 2.5;
// The rows that each sum takes at a time.
constexpr Index kDepth = 6;

// Adds each weighted row, with a random sign, to one sum in each of two bands.
class Sums {
 public:
  Sums(const KernelEvaluator& kernel, ConstMatrixRef inputs, Random& random)
      : kernel_(kernel),
        columns_(RoundUp(inputs.rows(), kRowUnit), inputs.cols()),
        band_(static_cast<Index>(kSumsPerInput * static_cast<double>(inputs.rows())) / 2 + 4),
        sums_(RowMatrix::Zero(2 * band_, columns_.rows())),
        waiting_(kDepth * band_, inputs.cols()),
        weights_(kDepth * band_),
        rows_(kDepth * band_, columns_.rows()),
        random_(random) {
    columns_.rowwise() = inputs.row(0);
    columns_.topRows(inputs.rows()) = inputs;
  }

  template <typename Table>
  void Add(const Table& points, Index row, double weight) {
    for (Index a = 0; a < waiting_.cols(); ++a) waiting_(count_, a) = points(row, a);
    weights_[count_++] = weight * std::sqrt(0.5);
    if (count_ == waiting_.rows()) Flush();
  }

  RowMatrix Take(Index columns) {
    Flush();
    return sums_.leftCols(columns);
  }

 private:
  void Flush() {
    kernel_.Fill(PointView(waiting_).Slice(0, count_), columns_, rows_.data(), rows_.cols());
    // Neighbours are alike, so a sum takes one row from each run of the sample.
    for (const Index half : {0, 1}) {
      std::array<Index, kDepth> shifts = {};
      for (Index& shift : shifts) shift = random_.Below(band_);
      for (Index sum = 0; sum < band_; ++sum) {
        std::array<std::int32_t, kDepth> rows = {};
        std::array<double, kDepth> factors = {};
        const std::uint64_t signs = random_.Bits();
        Index depth = 0;
        for (Index k = 0; k < kDepth; ++k) {
          const Index row = k * band_ + sum + shifts[k] - (sum + shifts[k] < band_ ? 0 : band_);
          if (row >= count_) break;
          rows[depth] = static_cast<std::int32_t>(row);
          factors[depth++] = (static_cast<double>(signs >> k & 1) * 2 - 1) * weights_[row];
        }
        MultiplyRows(1, depth, rows_.cols(), {factors.data(), 0, 1},
                     {rows_.data(), rows_.cols(), rows.data()}, {&sums_(half * band_ + sum, 0), 0},
                     Into::kAdd);
      }
    }
    count_ = 0;
  }

  const KernelEvaluator& kernel_;
  Matrix columns_;  // Padded to whole vectors.
  Index band_;
  RowMatrix sums_;
  Matrix waiting_;
  Vector weights_;
  RowMatrix rows_;
  Index count_ = 0;
  Random& random_;
};

}  // namespace

// The far field is that of the node's partners and of its ancestors'. Near ones give their inputs,
// which lie along their edges; in tree order, even steps spread a sample over the others.
RowMatrix SampleFarField(const Admissibility& admissibility, const BlockPartition& blocks,
                         const KernelEvaluator& kernel, int node,
                         const std::function<Weighted(int)>& inputs_of) {
  const ClusterTree& tree = admissibility.tree();
  const int level = tree.node(node).level;
  Random random(node);
  const Weighted own = inputs_of(node);
  Sums sums(kernel, own.points, random);
  const Separation& separation = *admissibility.separation();
  std::vector<std::pair<int, double>> open;
  double total = 0;
  for (int above = node; above > 0; above = tree.node(above).parent) {
    for (const Slot partner : blocks.Partners(SkeletonOf(above))) {
      open.emplace_back(NodeOf(partner), separation.ShareOfView(node, NodeOf(partner)));
      total += open.back().second;
    }
  }
  const double density = separation.effort() * kPointsPerInput *
                         static_cast<double>(own.points.rows() + kLeastInputs) / total;
  double credit = random.Uniform();
  while (!open.empty()) {
    const auto [id, share] = open.back();
    open.pop_back();
    const ClusterTree::Node& far = tree.node(id);
    const double wanted = density * share;
    const bool has_inputs = far.is_leaf() || far.level == level;
    if (!has_inputs && wanted > kMostAtOnce) {
      for (int child = far.first_child; child < far.first_child + far.children; ++child) {
        open.emplace_back(child, separation.ShareOfView(node, child));
      }
      continue;
    }
    const Index size = has_inputs ? inputs_of(id).points.rows() : far.size;
    const double rate = std::min(wanted, static_cast<double>(size));
    credit += rate;
    const Index taken = std::min(static_cast<Index>(credit), size);
    credit -= static_cast<double>(taken);
    if (taken == 0) continue;
    const Weighted from = has_inputs ? inputs_of(id) : own;
    const double step = static_cast<double>(size) / static_cast<double>(taken);
    const double root = std::sqrt(step / std::min(rate, 1.0));
    for (Index k = 0; k < taken; ++k) {
      const Index pick =
          taken == size
              ? k
              : std::min(static_cast<Index>((static_cast<double>(k) + random.Uniform()) * step),
                         size - 1);
      if (has_inputs) {
        sums.Add(from.points, pick, root * from.weights[pick]);
      } else {
        sums.Add(
            tree.points(), far.begin + pick,
            root * std::sqrt(static_cast<double>(tree.Population(id)) / static_cast<double>(size)));
      }
    }
  }
  return sums.Take(own.points.rows());
}

}  // namespace hcov
