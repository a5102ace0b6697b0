#include "core/kernel/smoothness.h"

#include <algorithm>

namespace hcov {

double Smoothness(const Kernel& kernel) {
  double roughest = 10;
  for (const Kernel::Product& product : kernel.products()) {
    for (const Term& term : product) {
      switch (term.family) {
        case Family::kGaussian:
        case Family::kQuadric:
        case Family::kMultiquadric:
        case Family::kInverseQuadric:
        case Family::kInverseMultiquadric:
        case Family::kTable:
          break;
        case Family::kMatern:
          roughest = std::min(roughest, term.shape);
          break;
        default:
          roughest = std::min(roughest, term.family == Family::kThinPlate ? 1 : 0.5);
      }
    }
  }
  return roughest;
}

}  // namespace hcov
