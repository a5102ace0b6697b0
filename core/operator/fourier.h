#pragma once

#include <complex>
#include <memory>

#include "hcov/detail/matrix.h"

namespace hcov {

using Complex = std::complex<double>;

/// The least even length of at least `least` that transforms quickly.
Index FastFourierLength(Index least);

/// Unnormalized discrete Fourier transforms of one length. Input and output must be separate and
/// aligned to 16 bytes. Safe to share between threads.
class ComplexFourier {
 public:
  explicit ComplexFourier(Index length);
  void Forward(const Complex* in, Complex* out) const;
  void Backward(const Complex* in, Complex* out) const;

 private:
  std::shared_ptr<void> forward_;
  std::shared_ptr<void> backward_;
};

/// The same for real values, which have length / 2 + 1 frequencies.
class RealFourier {
 public:
  explicit RealFourier(Index length);
  void Forward(const double* in, Complex* out) const;
  /// Overwrites `in`.
  void Backward(Complex* in, double* out) const;

 private:
  std::shared_ptr<void> forward_;
  std::shared_ptr<void> backward_;
};

}  // namespace hcov
