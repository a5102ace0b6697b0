#pragma once

namespace hcov {

/// What a computation asks of the machine, for a roofline.
struct Work {
  double bytes = 0;
  double flops = 0;        ///< Besides those that evaluate the kernel.
  double evaluations = 0;  ///< Of kernel entries.

  Work& operator+=(const Work& other) {
    bytes += other.bytes;
    flops += other.flops;
    evaluations += other.evaluations;
    return *this;
  }
};

}  // namespace hcov
