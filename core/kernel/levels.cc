#include "core/kernel/levels.h"

#include <algorithm>
#include <map>
#include <utility>

#include "core/digest/sha256.h"
#include "core/geometry/cluster_tree.h"
#include "core/kernel/evaluator.h"
#include "core/kernel/family.h"

namespace hcov {
namespace {

// Numbers the distinct rows in the order in which they first appear, and lists those appearances.
Indices NumberDistinct(const Matrix& rows, int axes, Indices& firsts) {
  const ClusterTree tree(rows, 32, {}, axes);
  Indices number_of(tree.points().rows(), -1);
  Indices numbers(rows.rows());
  for (Index i = 0; i < rows.rows(); ++i) {
    Index& number = number_of[tree.positions()[i]];
    if (number < 0) {
      number = std::ssize(firsts);
      firsts.push_back(i);
    }
    numbers[i] = number;
  }
  return numbers;
}

}  // namespace

Term TableTerm(Matrix values) {
  const std::string digest = Sha256(AsBytes(values.data(), values.size()));
  return {.family = Family::kTable,
          .table = std::make_shared<const ClassTable>(ClassTable{std::move(values), digest})};
}

Kernel OnTimes(const Kernel& kernel) {
  std::optional<Kernel> sum;
  for (Kernel::Product product : kernel.products()) {
    for (Term& term : product) term.in_time = true;
    sum = sum ? *sum + KernelOf(product) : KernelOf(product);
  }
  return sum.value();
}

Matrix Separable::Between(const Vector& rows, const Vector& columns) const {
  if (!time) return table->values(rows.cast<Index>(), columns.cast<Index>());
  const KernelEvaluator evaluator(*time, Points(rows));
  return evaluator.Block(Matrix(rows), Matrix(columns));
}

std::vector<Separable> Separate(const Kernel& kernel) {
  std::map<std::string, Separable> terms;
  for (const Kernel::Product& product : kernel.products()) {
    Kernel::Product in_space;
    Kernel::Product in_time;
    std::shared_ptr<const ClassTable> table;
    for (Term term : product) {
      term.variance = 1;
      if (term.table) table = term.table;
      if (term.reads_place()) in_space.push_back(term);
      if (std::exchange(term.in_time, false)) in_time.push_back(term);
    }
    in_space.front().variance = VarianceOf(product);
    Separable own = {.space = KernelOf(in_space), .table = table};
    if (!in_time.empty()) own.time = KernelOf(in_time);
    // A table beside a time is that of one zone, whose only value is a variance.
    if (own.time && table) {
      in_space.front().variance *= table->values.maxCoeff();
      own.space = KernelOf(in_space);
    }
    const std::string key = (own.time ? own.time->ToString() : "") + (table ? table->digest : "");
    if (const auto [at, is_new] = terms.try_emplace(key, own); !is_new) {
      at->second.space = at->second.space + own.space;
    }
  }
  std::vector<Separable> list;
  list.reserve(terms.size());
  for (auto& entry : terms) list.push_back(std::move(entry.second));
  return list;
}

Placement::Placement(const Points& points, const Separable& term) : cell(points.size(), -1) {
  const Marks& marks = points.marks();
  Indices reached = AllIndices(points.size());
  if (term.table) {
    std::erase_if(reached, [&](Index i) {
      const auto own = static_cast<Index>(marks.classes[i]);
      return term.table->values(own, own) == 0;
    });
  }
  if (reached.empty()) return;
  Matrix rows(std::ssize(reached), points.dimension() + marks.ellipsoids.cols());
  rows.leftCols(points.dimension()) = points.coordinates()(reached, Eigen::all);
  if (marks.ellipsoids.size() > 0) {
    rows.rightCols(marks.ellipsoids.cols()) = marks.ellipsoids(reached, Eigen::all);
  }
  const Indices place = NumberDistinct(rows, points.dimension(), firsts);
  for (Index& first : firsts) first = reached[first];

  const Vector all = (term.time ? marks.times : marks.classes)(reached);
  std::vector<double> sorted(all.begin(), all.end());
  std::ranges::sort(sorted);
  sorted.erase(std::unique(sorted.begin(), sorted.end()), sorted.end());
  levels = Eigen::Map<const Vector>(sorted.data(), std::ssize(sorted));
  for (Index k = 0; k < all.size(); ++k) {
    const Index level = std::ranges::lower_bound(sorted, all[k]) - sorted.begin();
    cell[reached[k]] = level * std::ssize(firsts) + place[k];
  }
}

Points Placement::Places(const Points& points) const {
  Points some = points.Some(firsts);
  Marks marks = {.ellipsoids = some.marks().ellipsoids};
  return {std::move(some), std::move(marks)};
}

}  // namespace hcov
