#pragma once

#include "hcov/detail/nonlinear.h"

namespace hcov {

/// s = g(z), for all the unknowns of a checked prior.
class FieldMap {
 public:
  FieldMap(const Prior& model, const std::vector<Transform>& transforms);

  bool is_identity() const { return pieces_.empty(); }
  Matrix Field(Matrix z) const;
  /// g′(z).
  Vector Slopes(const Vector& z) const;
  /// The inverse, for a start. Refuses a value that g cannot give.
  Vector Latent(Vector field) const;
  /// The largest change of z where g is exponential, so that 1 is a large one. More values may
  /// follow those of z.
  double Reach(ConstVectorRef change) const;

 private:
  struct Piece {
    Transform transform;
    Index first;
    Index size;
  };

  std::vector<Piece> pieces_;
};

}  // namespace hcov
