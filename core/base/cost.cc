#include "core/base/cost.h"

#include <algorithm>
#include <chrono>

#include "core/base/linalg.h"
#include "core/base/parallel.h"

namespace hcov {
namespace {

double MeasureFlopRate() {
  constexpr Index kOrder = 512;
  const Matrix tall = Matrix::Ones(kOrder * ThreadCount(), kOrder);
  std::chrono::duration<double> best = std::chrono::hours(1);
  for (int trial = 0; trial < 4; ++trial) {
    const auto start = std::chrono::steady_clock::now();
    MultiplyDense(tall, tall.topRows(kOrder), {});
    best = std::min<decltype(best)>(best, std::chrono::steady_clock::now() - start);
  }
  return 2 * static_cast<double>(tall.size() * kOrder) / best.count();
}

}  // namespace

double Route::Seconds() const {
  static const double rate = MeasureFlopRate();
  return cost.flops / rate;
}

}  // namespace hcov
