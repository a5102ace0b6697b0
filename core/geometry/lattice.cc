#include "core/geometry/lattice.h"

#include <algorithm>
#include <cmath>
#include <limits>

namespace hcov {
namespace {

constexpr double kRounding = 16 * std::numeric_limits<double>::epsilon();
constexpr Index kSampleSize = 2000;
// The closest pair of lines may be this many nodes apart.
constexpr int kWidestLeastGap = 8;

// The distinct values of one coordinate.
class Lines {
 public:
  Lines(const Matrix& coordinates, Index axis, Index count) {
    const auto column = coordinates.col(axis);
    slack_ = kRounding * column.cwiseAbs().maxCoeff();
    std::unique_copy(column.data(), column.data() + count, std::back_inserter(values_));
    std::sort(values_.begin(), values_.end());
    values_.erase(std::unique(values_.begin(), values_.end()), values_.end());
    for (std::size_t i = 1; i < values_.size(); ++i) {
      const double gap = values_[i] - values_[i - 1];
      if (gap > slack_) least_gap_ = std::min(least_gap_, gap);
    }
  }

  double first() const { return values_.front(); }
  double LeastNodes() const { return std::round(extent() / least_gap_) + 1; }

  std::optional<Lattice::Axis> Fit(Index most_nodes) const {
    if (extent() <= slack_) return Lattice::Axis{};
    for (int parts = 1; parts <= kWidestLeastGap; ++parts) {
      double steps = 0;  // Gap by gap, so that the rounding of least_gap_ does not add up.
      for (std::size_t i = 1; i < values_.size(); ++i) {
        steps += std::round((values_[i] - values_[i - 1]) / least_gap_ * parts);
      }
      if (steps == 0 || steps >= static_cast<double>(most_nodes)) break;
      const double spacing = extent() / steps;
      if (AllOnNodes(spacing)) return Lattice::Axis{static_cast<Index>(steps) + 1, spacing};
    }
    return std::nullopt;
  }

 private:
  double extent() const { return values_.back() - values_.front(); }

  bool AllOnNodes(double spacing) const {
    if (spacing < 1000 * slack_) return false;  // Any values are that close to so fine a lattice.
    return std::all_of(values_.begin(), values_.end(), [&](double value) {
      const double offset = value - first();
      return std::abs(offset - std::round(offset / spacing) * spacing) <= slack_;
    });
  }

  std::vector<double> values_;
  double slack_ = 0;
  double least_gap_ = std::numeric_limits<double>::infinity();
};

// Turns down scattered points without sorting them all.
bool SampleFits(const Matrix& coordinates, Index most_nodes) {
  double nodes = 1;
  for (Index a = 0; a < coordinates.cols(); ++a) {
    nodes *= Lines(coordinates, a, std::min(kSampleSize, coordinates.rows())).LeastNodes();
  }
  return nodes <= static_cast<double>(most_nodes);
}

// A nugget tells apart points that differ only by rounding; a lattice cannot.
bool RepeatsAreExact(const Lattice& lattice, const Matrix& coordinates) {
  Indices occupant(lattice.size(), -1);
  for (Index i = 0; i < coordinates.rows(); ++i) {
    Index& other = occupant[lattice.node_of_point[i]];
    if (other >= 0 && coordinates.row(other) != coordinates.row(i)) return false;
    other = i;
  }
  return true;
}

}  // namespace

Index Lattice::size() const {
  Index nodes = 1;
  for (const Axis& axis : axes) nodes *= axis.nodes;
  return nodes;
}

std::optional<Lattice> FindLattice(const Points& points, Index most_nodes) {
  if (points.system() != CoordinateSystem::kCartesian || points.dimension() > 3)
    return std::nullopt;
  Lattice lattice;
  if (const std::optional<Grid>& grid = points.grid()) {
    if (grid->size() > most_nodes) return std::nullopt;
    for (const GridAxis& axis : grid->axes()) lattice.axes.push_back({axis.cells, axis.spacing()});
    return lattice;
  }
  const Matrix& coordinates = points.coordinates();
  if (!SampleFits(coordinates, most_nodes)) return std::nullopt;
  lattice.node_of_point.assign(points.size(), 0);
  for (int a = 0; a < points.dimension(); ++a) {
    const Index stride = lattice.size();
    const Lines lines(coordinates, a, points.size());
    const std::optional<Lattice::Axis> axis = lines.Fit(most_nodes / stride);
    if (!axis) return std::nullopt;
    lattice.axes.push_back(*axis);
    for (Index i = 0; axis->nodes > 1 && i < points.size(); ++i) {
      lattice.node_of_point[i] +=
          stride * std::llround((coordinates(i, a) - lines.first()) / axis->spacing);
    }
  }
  if (!RepeatsAreExact(lattice, coordinates)) return std::nullopt;
  return lattice;
}

}  // namespace hcov
