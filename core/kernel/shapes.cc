#include "core/kernel/shapes.h"

#include <algorithm>
#include <cmath>

#include "core/kernel/family.h"
#include "core/kernel/frame.h"

namespace hcov {
double Distortion(const Kernel& kernel, int dimension) {
  const Frame frame(kernel, Matrix::Zero(1, dimension), /*exact=*/false);
  double most = 1;
  for (const Kernel::Product& product : kernel.products()) {
    if (HasNugget(product)) continue;
    for (const Term& term : product) {
      if (!term.reads_place()) continue;
      const Metric metric = frame.MetricOf(term);
      most = std::max(most, metric.greatest_length / metric.least_length);
    }
  }
  return most;
}

std::vector<Kernel> SplitByShape(const Kernel& kernel, int dimension, double most) {
  if (Distortion(kernel, dimension) <= most) return {kernel};
  std::vector<Kernel> parts;
  for (const Kernel::Product& product : kernel.products()) {
    const Kernel own = KernelOf(product);
    const auto suits = [&](const Kernel& part) {
      return HasNugget(product) || Distortion(part + own, dimension) <= most;
    };
    if (const auto found = std::ranges::find_if(parts, suits); found != parts.end()) {
      *found = *found + own;
    } else {
      parts.push_back(own);
    }
  }
  return parts;
}

std::vector<Kernel> SplitByShape(const Kernel& kernel, const Points& points) {
  if (!points.marks().empty()) return {kernel};
  return SplitByShape(kernel, static_cast<int>(points.positions().cols()));
}

}  // namespace hcov
