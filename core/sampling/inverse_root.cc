#include "core/sampling/inverse_root.h"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <utility>

#include "core/base/error.h"
#include "core/base/linalg.h"

namespace hcov {
namespace {

constexpr int kLeastSteps = 16;
// Both ends of the spectrum show after this many steps times the root of their ratio.
constexpr double kStepsPerRoot = 4;
constexpr double kBreakdown = 1e-12;
constexpr int kMostWidenings = 3;

struct Interval {
  double lower = 0;
  double upper = 0;
};

[[noreturn]] void FailAsIndefinite() {
  Fail(ErrorCode::kNumerical,
       "the covariance is not positive definite in double precision, so there are no draws to "
       "this tolerance; loosen it, or add a nugget to the kernel");
}

double Dot(const Matrix& a, const Matrix& b) { return a.col(0).dot(b.col(0)); }

Interval RitzValues(const std::vector<double>& diagonal, const std::vector<double>& beside) {
  const Index size = std::ssize(diagonal);
  Matrix tridiagonal = Matrix::Zero(size, size);
  for (Index i = 0; i < size; ++i) {
    tridiagonal(i, i) = diagonal[i];
    if (i > 0) tridiagonal(i, i - 1) = beside[i - 1];
  }
  const Vector values = DecomposeSymmetric(tridiagonal);
  if (!(values[0] > 0)) FailAsIndefinite();
  return {values[0], values[size - 1]};
}

// Lanczos in the inner product of A, in which M A is symmetric.
std::optional<Interval> FindSpectrum(const PreconditionedSystem& system, Matrix vector,
                                     int most_steps, const Context& context) {
  Matrix image = system.matrix(vector);
  Matrix previous = Matrix::Zero(vector.rows(), 1);
  double squared_norm = Dot(vector, image);
  std::vector<double> diagonal;
  std::vector<double> beside;
  for (int step = 1, wanted = kLeastSteps; wanted <= most_steps; ++step) {
    context.Report("finding the spectrum", static_cast<double>(step - 1) / wanted);
    if (!(squared_norm > 0)) FailAsIndefinite();
    const double norm = std::sqrt(squared_norm);
    if (step > 1) beside.push_back(norm);
    vector /= norm;
    Matrix next = system.inverse(image) / norm;
    diagonal.push_back(Dot(next, image) / norm);
    next -= diagonal.back() * vector + norm * previous;
    previous = std::exchange(vector, std::move(next));
    image = system.matrix(vector);
    squared_norm = Dot(vector, image);
    if (std::abs(squared_norm) < kBreakdown) return RitzValues(diagonal, beside);
    if (step < wanted) continue;
    const Interval ritz = RitzValues(diagonal, beside);
    const double needed = kStepsPerRoot * std::sqrt(ritz.upper / ritz.lower);
    if (needed <= step) return ritz;
    wanted = static_cast<int>(std::min(1.1 * needed, most_steps + 1.0)) + 1;
  }
  return std::nullopt;
}

}  // namespace

// The series of λ^(−1/2), cut where its tail is within the tolerance.
InverseRoot::InverseRoot(double lower, double upper, double tolerance)
    : middle_((upper + lower) / 2), radius_((upper - lower) / 2) {
  const double root = std::sqrt(upper / lower);
  const double decay = std::log((root + 1) / (root - 1));
  const int terms = static_cast<int>(std::log(100 * root / tolerance) / decay) + 2;
  const int nodes = 2 * terms;
  coefficients_.assign(terms, 0);
  for (int node = 0; node < nodes; ++node) {
    const double angle = std::numbers::pi * (node + 0.5) / nodes;
    const double value = 2 / (nodes * std::sqrt(middle_ + radius_ * std::cos(angle)));
    for (int k = 0; k < terms; ++k) coefficients_[k] += value * std::cos(k * angle);
  }
  coefficients_[0] /= 2;
  error_ = tolerance / 10;  // For the terms beyond these.
  while (coefficients_.size() > 2) {
    const double more = 2 * std::sqrt(upper) * std::abs(coefficients_.back());
    if (error_ + more > tolerance) break;
    error_ += more;
    coefficients_.pop_back();
  }
}

std::optional<InverseRoot> InverseRoot::Fit(const PreconditionedSystem& system, const Matrix& start,
                                            double tolerance, int most_steps,
                                            const Context& context) {
  const std::optional<Interval> ritz = FindSpectrum(system, start, most_steps, context);
  if (!ritz) return std::nullopt;
  const Matrix image = system.matrix(start);
  // Ritz values lie inside the spectrum.
  Interval spectrum = {0.8 * ritz->lower, 1.1 * ritz->upper};
  for (int widenings = 0;; ++widenings) {
    context.Report("checking", 0);
    InverseRoot root(spectrum.lower, spectrum.upper, tolerance);
    const Matrix miss = root.Apply(system, root.Apply(system, system.inverse(image))) - start;
    const double measured = std::sqrt(std::abs(Dot(miss, system.matrix(miss)) / Dot(start, image)));
    const bool passes = measured <= root.error_;
    if (!passes) root.error_ = measured;
    if (passes || widenings == kMostWidenings) return root;
    spectrum = {spectrum.lower / 2, 1.2 * spectrum.upper};
  }
}

Matrix InverseRoot::Apply(const PreconditionedSystem& system, Matrix x) const {
  Matrix sum = coefficients_[0] * x;
  Matrix previous;
  for (std::size_t k = 1; k < coefficients_.size(); ++k) {
    Matrix next = system.inverse(system.matrix(x));
    next = (next - middle_ * x) / radius_;
    if (k > 1) next = 2 * next - previous;
    sum += coefficients_[k] * next;
    previous = std::exchange(x, std::move(next));
  }
  return sum;
}

}  // namespace hcov
