#pragma once

#include <string>

namespace hcov {

/// What some work is expected to take. Time counts in the flops of a large matrix product that
/// would take as long, so that no choice depends on the machine.
struct Cost {
  double flops = 0;
  double bytes = 0;  ///< At the peak.

  friend Cost operator+(const Cost& a, const Cost& b) {
    return {a.flops + b.flops, a.bytes + b.bytes};
  }
};

/// How a job would be done, from a cold cache.
struct Route {
  std::string description;
  Cost cost;

  /// On this machine, whose rate the first call measures.
  double Seconds() const;
};

}  // namespace hcov
