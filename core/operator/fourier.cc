// The only file that uses FFTW.

#include "core/operator/fourier.h"

#include <fftw3.h>

#include <mutex>

#include "core/base/error.h"

namespace hcov {
namespace {

// Of FFTW's functions, only those that execute a plan are thread-safe.
std::mutex planner_mutex;

// FFTW only reads these, but does not declare them const.
fftw_complex* Raw(const Complex* values) {
  return reinterpret_cast<fftw_complex*>(const_cast<Complex*>(values));
}

fftw_plan Raw(const std::shared_ptr<void>& plan) { return static_cast<fftw_plan>(plan.get()); }

void DestroyPlan(fftw_plan plan) {
  const std::lock_guard lock(planner_mutex);
  fftw_destroy_plan(plan);
}

// Under FFTW_ESTIMATE the planner looks at the addresses of the arrays, never at their contents.
template <typename Planner>
std::shared_ptr<void> MakePlan(Index length, Planner planner) {
  Eigen::VectorXcd in(length);
  Eigen::VectorXcd out(length);
  const fftw_iodim64 axis{length, 1, 1};
  std::unique_lock lock(planner_mutex);
  fftw_plan plan = planner(&axis, Raw(in.data()), Raw(out.data()));
  lock.unlock();
  if (plan == nullptr) {
    FailIn("fft", ErrorCode::kResourceExhausted, "no transform of length {}; use method h2",
           length);
  }
  return {plan, DestroyPlan};
}

std::shared_ptr<void> ComplexPlan(Index length, int sign) {
  return MakePlan(length, [&](const fftw_iodim64* axis, fftw_complex* in, fftw_complex* out) {
    return fftw_plan_guru64_dft(1, axis, 0, nullptr, in, out, sign, FFTW_ESTIMATE);
  });
}

}  // namespace

Index FastFourierLength(Index least) {
  for (Index length = least + least % 2;; length += 2) {
    Index rest = length;
    for (const Index prime : {2, 3, 5}) {
      while (rest % prime == 0) rest /= prime;
    }
    if (rest == 1 || rest == 7) return length;
  }
}

ComplexFourier::ComplexFourier(Index length)
    : forward_(ComplexPlan(length, FFTW_FORWARD)), backward_(ComplexPlan(length, FFTW_BACKWARD)) {}

void ComplexFourier::Forward(const Complex* in, Complex* out) const {
  fftw_execute_dft(Raw(forward_), Raw(in), Raw(out));
}

void ComplexFourier::Backward(const Complex* in, Complex* out) const {
  fftw_execute_dft(Raw(backward_), Raw(in), Raw(out));
}

RealFourier::RealFourier(Index length) {
  forward_ = MakePlan(length, [](const fftw_iodim64* axis, fftw_complex* in, fftw_complex* out) {
    return fftw_plan_guru64_dft_r2c(1, axis, 0, nullptr, *in, out, FFTW_ESTIMATE);
  });
  backward_ = MakePlan(length, [](const fftw_iodim64* axis, fftw_complex* in, fftw_complex* out) {
    return fftw_plan_guru64_dft_c2r(1, axis, 0, nullptr, in, *out, FFTW_ESTIMATE);
  });
}

void RealFourier::Forward(const double* in, Complex* out) const {
  fftw_execute_dft_r2c(Raw(forward_), const_cast<double*>(in), Raw(out));
}

void RealFourier::Backward(Complex* in, double* out) const {
  fftw_execute_dft_c2r(Raw(backward_), Raw(in), out);
}

}  // namespace hcov
