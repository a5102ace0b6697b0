#pragma once

#include <functional>

#include "core/posterior/kriging/local_tile.h"
#include "core/posterior/kriging/problem.h"
#include "core/posterior/system/site_system.h"
#include "core/solver/inverse_cholesky.h"

namespace hcov {

/// Conditions the targets a tile at a time, each on as many averages of the data as the probes
/// call for. It refers to its arguments.
class LocalSweep {
 public:
  /// `system` is preconditioned by `inverse`. `typical_eigenvalue` is that of a SolvePlan.
  LocalSweep(const KrigingProblem& problem, const SiteSystem& system, const SparseInverse& inverse,
             double typical_eigenvalue, const Context& context);

  /// Groups of neighbouring targets, of the size that costs least.
  std::vector<Indices> Tiles(const Indices& targets, const Context& context) const;

  struct Aims {
    /// The excess that a target may keep, given its variance and the largest in its tile.
    std::function<double(Index target, double variance, double largest)> excess;
    /// A typical one of those, before the target's scale, for the products with C to stay within.
    double typical = 0;
    Index first_count = 0;
    /// A tile gives up before it takes more, for each of its targets.
    double most_flops = 0;
  };
  struct Effort {
    double flops = 0;
    Index usual_count = 0;  ///< Of the averages that the tiles needed.
  };
  /// Fills in what follows for the targets of the tiles.
  Effort Run(const std::vector<Indices>& tiles, const Aims& aims, const Context& context);

  /// As in a LocalAnswer. The excess is infinite where nothing is known.
  Vector bounds;
  Vector excesses;
  Vector drift_errors;  ///< What the errors of the drift's products leave in a bound.

  /// Good unbiased weights λ for a few targets, a column each, from `count` averages.
  Matrix Weights(const Indices& targets, Index count, const Context& context) const;

  const CrossEntries& entries() const { return entries_; }

  /// About the peak memory of all this.
  static double Bytes(Index targets, Index sites, Index terms);

 private:
  struct Products;

  LocalTile MakeTile(const Indices& targets, Matrix products) const;
  Effort RunTile(LocalTile tile, const Products& products, const Aims& aims,
                 const Context& context);

  const KrigingProblem& problem_;
  const CrossEntries entries_;
  const SiteCells cells_;
  LocalModel model_;
  Matrix columns_;          ///< W, then the probes w.
  Matrix unmet_;            ///< The size of x − Fᵀ G α, over the scale; a column per target.
  Vector operator_errors_;  ///< In an entry of each column of A W.
};

}  // namespace hcov
