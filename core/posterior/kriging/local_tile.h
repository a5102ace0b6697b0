#pragma once

#include <optional>

#include "core/posterior/kriging/cross_entries.h"
#include "core/posterior/kriging/site_cells.h"

namespace hcov {

/// What all tiles share. Weights W with Fᵀ W = I make any weights G α unbiased, as
/// λ = G α + W (x − Fᵀ G α). The variance of that estimate is k̃ − 2 αᵀ Gᵀ c̃ + αᵀ Gᵀ Ã G α, with
/// Ã = A − F Bᵀ − B Fᵀ and B = A W − F Γ / 2, where Γ = Wᵀ A W. It exceeds the kriging variance by
/// the mean of (cᵀ w − λᵀ A w)² over probes w whose covariance is the P of the system.
struct LocalModel {
  const CrossEntries::Framed& points;
  Vector site_scale;
  Vector noise;
  /// A row per site: F, then A W, then A w − F Wᵀ A w.
  RowMatrix table;
  Matrix gram;          ///< Γ
  Matrix probe_shares;  ///< Wᵀ A w
  /// Ã is singular on W, so this much of F Fᵀ is added to it.
  double stiffness = 0;

  Index terms() const { return gram.rows(); }
};

/// Some targets that lie close together.
struct LocalTile {
  Indices targets;
  Vector scale;
  Matrix drift;     ///< x, a column per target.
  Matrix products;  ///< Wᵀ c, then wᵀ c, likewise.
};

/// What one set of averages G gives for each target of a tile.
struct LocalAnswer {
  Vector bounds;    ///< The variance of the estimate, which is at least the kriging variance.
  Vector excesses;  ///< The probes' estimate of the difference.
  Matrix unmet;     ///< x − Fᵀ G α, a column per target.
  Matrix weights;   ///< α, if asked for.
};

/// Nothing if rounding has made the tile's matrix indefinite.
std::optional<LocalAnswer> ConditionLocally(const LocalModel& model, const Averages& averages,
                                            const LocalTile& tile, bool with_weights,
                                            const Context& context);

/// What that takes.
double LocalFlops(double averages, double sites, double targets);

}  // namespace hcov
