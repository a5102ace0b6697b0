#pragma once

#include <array>
#include <functional>
#include <vector>

#include "core/kalman/modes.h"

// What a run of steps leaves besides its state.

namespace hcov {

/// What later data add to a state with the covariance P: its mean gains P `pull`, and P loses
/// P rootᵀ root P (the smoother of Bryson, Frazier and Bierman). Both are empty without such data.
struct Adjoint {
  Matrix pull = {};
  /// For modes that are independent, one column: the diagonal of rootᵀ root.
  Matrix root = {};
};

/// That of a filter, and that of the one that checks it.
using Hindsight = std::array<Adjoint, 2>;

/// An update with the innovation covariance L Lᵀ.
struct WhitenedUpdate {
  Matrix seen;   ///< L⁻¹ H
  Matrix cross;  ///< P Hᵀ L⁻ᵀ, for the predicted P.

  /// Takes an adjoint from after the update to before it. `innovations` are L⁻¹ r.
  void Undo(const Matrix& innovations, bool with_root, Adjoint& adjoint,
            const Context& context) const;
};

struct FilterLog {
  /// Takes the adjoint of a step to that of the step before.
  using Link = std::function<void(Adjoint&, bool with_root, const Context&)>;
  struct Chain {
    std::vector<Link> links = {};  ///< For each step; null where nothing changes.
    std::size_t bytes = 0;
  };

  /// Records the innovations of a step, whose covariance has the Cholesky factor `lower`.
  void Add(Index row, const Indices& present, const Vector& residual, const Matrix& lower);
  /// The same for several steps with all their data, in modes: a column each of Vᵀ r and of its
  /// variances.
  void Add(Index first_row, const Modes& modes, const Matrix& rotated, const Matrix& spreads);

  double LogLikelihood() const;
  bool smooths() const { return !chains[0].links.empty(); }

  Index count = 0;
  double log_determinant = 0;
  double quadratic = 0;
  /// If they have a row per step, they are filled in where there are data.
  Matrix standardized = {};
  Matrix residuals = {};             ///< Only beside `standardized`.
  std::array<Chain, 2> chains = {};  ///< In the order of Hindsight.
};

}  // namespace hcov
