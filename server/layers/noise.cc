#include "server/layers/noise.h"

namespace hcov::server {

Key KeyOf(const NoiseInput& noise, Job& job) {
  return MakeKey("noise", noise.variance, noise.is_full,
                 noise.array ? KeyOf(*noise.array, job) : "");
}

Noise ToNoise(const NoiseInput& noise) {
  if (!noise.array) return Noise::Scalar(noise.variance);
  if (noise.array->rows == 0) return {};
  if (noise.is_full) return Noise::Full(noise.array->ToMatrix());
  return Noise::Diagonal(noise.array->AsVector());
}

}  // namespace hcov::server
