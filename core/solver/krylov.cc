#include "core/solver/krylov.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>
#include <vector>

#include "core/base/memory.h"
#include "core/base/parallel.h"

namespace hcov {
namespace {

using Outcome = KrylovResult::Outcome;

// A recurrence says nothing of the true residual once it has gained more than this.
constexpr double kMostGain = 1e-14;
// GMRES keeps two vectors per step and column.
constexpr Index kBasisBytes = Index{1} << 30;
constexpr Index kShortestCycle = 12;
constexpr Index kLongestCycle = 200;

// One run of a recurrence on A d = r, from d = 0.
struct Cycle {
  const LinearMap& matrix;
  const LinearMap& preconditioner;
  const Context& context;
  double tolerance;
  int most_steps;
  Matrix r;  // After one step, it is left holding r − A d.
  Vector targets;

  Matrix d = {};
  // For each column; kIterationLimit if it only ran out of steps.
  std::vector<Outcome> outcomes = {};
  int steps = 0;

  // By the digits gained, of right-hand sides whose norm is about 1.
  void Report(double residual) const {
    const double share = std::log(residual) / std::log(tolerance);
    context.Report("iterating", share > 0 ? std::min(share, 1.0) : 0);
  }
};

// Removes the finished columns from `active`, and closes the gaps in the blocks.
void DropFinished(const Cycle& cycle, Indices& active, std::initializer_list<Matrix*> blocks) {
  Index kept = 0;
  for (Index k = 0; k < std::ssize(active); ++k) {
    if (cycle.outcomes[active[k]] != Outcome::kIterationLimit) continue;
    for (Matrix* block : blocks) {
      if (kept != k) block->col(kept) = block->col(k);
    }
    active[kept++] = active[k];
  }
  active.resize(kept);
}

void RunConjugateGradients(Cycle& cycle) {
  Matrix& r = cycle.r;
  Indices active = AllIndices(r.cols());
  Matrix p;
  Vector rho(r.cols());
  Vector norms = Vector::Ones(r.cols());
  for (; cycle.steps < cycle.most_steps; ++cycle.steps) {
    if (cycle.steps > 0) {
      if (std::ranges::count(cycle.outcomes, Outcome::kIterationLimit) == 0) return;
      DropFinished(cycle, active, {&r, &p});
    }
    const Index count = std::ssize(active);
    cycle.Report(norms(active).maxCoeff());
    Matrix z = cycle.preconditioner(r.leftCols(count));
    ParallelFor(count, [&](Index k) {
      const double last = std::exchange(rho[active[k]], r.col(k).dot(z.col(k)));
      if (cycle.steps > 0) p.col(k) = z.col(k) + rho[active[k]] / last * p.col(k);
    });
    if (cycle.steps == 0) p = std::move(z);
    const Matrix q = cycle.matrix(p.leftCols(count));
    ParallelFor(count, [&](Index k) {
      const Index j = active[k];
      const double curvature = p.col(k).dot(q.col(k));
      const double length = rho[j] / curvature;
      if (!(curvature > 0 && rho[j] > 0 && std::isfinite(length))) {
        cycle.outcomes[j] = Outcome::kIndefinite;
        return;
      }
      cycle.d.col(j) += length * p.col(k);
      r.col(k) -= length * q.col(k);
      norms[j] = r.col(k).norm();
      if (norms[j] <= cycle.targets[j]) cycle.outcomes[j] = Outcome::kConverged;
    });
  }
}

// GMRES for one column. It keeps the preconditioned vectors too, which saves a solve at the end
// and keeps a preconditioner's rounding out of the residual.
class Arnoldi {
 public:
  explicit Arnoldi(ConstVectorRef r) : rotated_{r.norm()} { basis_.emplace_back(r / rotated_[0]); }

  const Vector& newest() const { return basis_.back(); }
  double residual() const { return std::abs(rotated_.back()); }

  // Takes z = M newest() and w = A z. False if they add nothing to the space.
  bool Extend(ConstVectorRef z, Vector w) {
    const Index k = std::ssize(directions_);
    Vector h(k + 1);
    for (Index i = 0; i <= k; ++i) {
      h[i] = basis_[i].dot(w);
      w -= h[i] * basis_[i];
    }
    const double rest = w.blueNorm();
    for (Index i = 0; i < k; ++i) {
      const auto [cosine, sine] = rotations_[i];
      const double upper = h[i];
      h[i] = cosine * upper + sine * h[i + 1];
      h[i + 1] = cosine * h[i + 1] - sine * upper;
    }
    const double pivot = std::hypot(h[k], rest);
    if (!(pivot > std::numeric_limits<double>::epsilon() * h.blueNorm()) || std::isinf(pivot)) {
      return false;
    }
    rotations_.emplace_back(h[k] / pivot, rest / pivot);
    rotated_.push_back(-rest / pivot * rotated_[k]);
    rotated_[k] *= h[k] / pivot;
    h[k] = pivot;
    triangle_.push_back(std::move(h));
    directions_.emplace_back(z);
    if (rest > 0) w /= rest;
    basis_.push_back(std::move(w));
    return true;
  }

  // The coefficient of the only direction, after one step.
  double first_length() const { return rotated_[0] / triangle_[0][0]; }

  void AddSolution(Eigen::Ref<Vector> d) const {
    Vector y = Eigen::Map<const Vector>(rotated_.data(), std::ssize(directions_));
    for (Index i = y.size() - 1; i >= 0; --i) {
      y[i] /= triangle_[i][i];
      y.head(i) -= y[i] * triangle_[i].head(i);
      d += y[i] * directions_[i];
    }
  }

 private:
  std::vector<double> rotated_;  // ‖r‖ e₁, after the Givens rotations.
  std::vector<std::pair<double, double>> rotations_;
  std::vector<Vector> triangle_;  // By columns.
  std::vector<Vector> basis_;
  std::vector<Vector> directions_;
};

// Steps that fit in the memory for bases, over all columns.
Index AffordableSteps(Index rows) {
  return kBasisBytes / (2 * Index{sizeof(double)} * std::max<Index>(rows, 1));
}

void RunGmres(Cycle& cycle) {
  Matrix& r = cycle.r;
  Indices active = AllIndices(r.cols());
  std::vector<Arnoldi> columns;
  for (const Index j : active) columns.emplace_back(r.col(j));
  const Index length = std::min<Index>(
      cycle.most_steps,
      std::clamp(AffordableSteps(r.rows()) / r.cols(), kShortestCycle, kLongestCycle));
  Matrix newest = LargeMatrix(r.rows(), r.cols());
  for (; cycle.steps < length && !active.empty(); ++cycle.steps) {
    double worst = 0;
    for (Index k = 0; k < std::ssize(active); ++k) {
      newest.col(k) = columns[active[k]].newest();
      worst = std::max(worst, columns[active[k]].residual());
    }
    cycle.Report(worst);
    const Matrix z = cycle.preconditioner(newest.leftCols(std::ssize(active)));
    const Matrix w = cycle.matrix(z);
    ParallelFor(std::ssize(active), [&](Index k) {
      const Index j = active[k];
      if (!columns[j].Extend(z.col(k), w.col(k))) {
        cycle.outcomes[j] = Outcome::kStalled;
        return;
      }
      if (cycle.steps == 0) r.col(j) -= columns[j].first_length() * w.col(k);
      if (columns[j].residual() <= cycle.targets[j]) cycle.outcomes[j] = Outcome::kConverged;
    });
    DropFinished(cycle, active, {});
  }
  ParallelFor(r.cols(), [&](Index j) { columns[j].AddSolution(cycle.d.col(j)); });
}

// Runs cycles, each from the true residual that the last one left, while they gain.
class Restarts {
 public:
  Restarts(const LinearMap& matrix, const LinearMap& preconditioner, ConstMatrixRef b,
           const KrylovOptions& options, const Context& context)
      : matrix_(matrix),
        preconditioner_(preconditioner),
        b_(b),
        options_(options),
        context_(context),
        units_(b.cols()),
        norms_(b.cols()),
        result_{.x = LargeMatrix(b.rows(), b.cols()),
                .residuals = Vector::Zero(b.cols()),
                .outcome = Outcome::kConverged} {}

  KrylovResult Run(void (*recurrence)(Cycle&), Index batch) && {
    for (Index first = 0; first < b_.cols(); first += batch) {
      RunBatch(recurrence, first, std::min(batch, b_.cols() - first));
    }
    return std::move(result_);
  }

 private:
  void RunBatch(void (*recurrence)(Cycle&), Index first, Index count) {
    Matrix r = LargeMatrix(b_.rows(), count);
    Indices active = Start(first, r);
    int steps = 0;
    while (!active.empty() && steps < options_.max_iterations) {
      r.conservativeResize(Eigen::NoChange, std::ssize(active));
      // A restart aims lower, since the recurrence has shown that it flatters.
      const Vector targets = (kMostGain * result_.residuals(active))
                                 .cwiseMax((steps > 0 ? 0.7 : 1) * options_.tolerance)
                                 .cwiseProduct(norms_(active));
      Cycle cycle = {matrix_,
                     preconditioner_,
                     context_,
                     options_.tolerance,
                     options_.max_iterations - steps,
                     std::move(r),
                     targets};
      cycle.d = LargeMatrix(b_.rows(), std::ssize(active));
      cycle.d.setZero();
      cycle.outcomes.assign(active.size(), Outcome::kIterationLimit);
      recurrence(cycle);
      const bool is_first = steps == 0;
      steps += cycle.steps;
      // The product of a single step from zero is already one with the answer.
      if (steps > 1) Measure(active, is_first, cycle);
      active = Accept(active, cycle, steps < options_.max_iterations);
      r = std::move(cycle.r);
    }
    if (!active.empty()) Record(Outcome::kIterationLimit);
    result_.iterations = std::max(result_.iterations, steps);
    ParallelFor(count, [&](Index k) { result_.x.col(first + k) *= units_[first + k]; });
  }

  // Scales each column by a power of two to a norm near 1, so that no square overflows. Returns
  // those that are not zero, and packs them in `r`.
  Indices Start(Index first, Matrix& r) {
    Indices active;
    for (Index j = first; j < first + r.cols(); ++j) {
      result_.x.col(j).setZero();
      const double size = b_.col(j).blueNorm();
      units_[j] = 1;
      if (size == 0) continue;
      units_[j] = std::ldexp(1.0, std::clamp(std::ilogb(size), -1000, 1000));
      auto column = r.col(std::ssize(active));
      column = b_.col(j) * (1 / units_[j]);
      norms_[j] = column.norm();
      result_.residuals[j] = 1;
      active.push_back(j);
    }
    return active;
  }

  // Turns the cycle's correction into a candidate for x, and its r into the true residual of that.
  void Measure(const Indices& active, bool is_first, Cycle& cycle) const {
    if (!is_first) cycle.d += result_.x(Eigen::all, active);
    cycle.r = matrix_(cycle.d);
    ParallelFor(std::ssize(active), [&](Index k) {
      cycle.r.col(k) = b_.col(active[k]) * (1 / units_[active[k]]) - cycle.r.col(k);
    });
  }

  // Keeps the candidates that gained. Returns the columns that go on, and packs their residuals.
  Indices Accept(const Indices& active, Cycle& cycle, bool has_steps_left) {
    Indices going_on;
    for (Index k = 0; k < std::ssize(active); ++k) {
      const Index j = active[k];
      const double residual = cycle.r.col(k).norm() / norms_[j];
      const double ratio = residual / result_.residuals[j];
      if (ratio < 1) {
        result_.x.col(j) = cycle.d.col(k);
        result_.residuals[j] = residual;
      }
      if (result_.residuals[j] <= options_.tolerance) continue;
      const Outcome outcome = cycle.outcomes[k];
      const bool cut_short = outcome == Outcome::kIterationLimit;
      if (outcome == Outcome::kIndefinite || (cut_short && !has_steps_left)) {
        Record(outcome);
      } else if (ratio < (cut_short ? 0.999 : 0.5)) {
        cycle.r.col(std::ssize(going_on)) = cycle.r.col(k);
        going_on.push_back(j);
      } else {
        Record(cut_short ? Outcome::kIterationLimit : Outcome::kStalled);
      }
    }
    return going_on;
  }

  // Of the columns' failures, the one that comes last in Outcome tells the caller most.
  void Record(Outcome failure) {
    result_.outcome =
        result_.outcome == Outcome::kConverged ? failure : std::max(result_.outcome, failure);
  }

  const LinearMap& matrix_;
  const LinearMap& preconditioner_;
  ConstMatrixRef b_;
  const KrylovOptions& options_;
  const Context& context_;
  Vector units_;
  Vector norms_;  // Of the columns of b, in those units.
  KrylovResult result_;
};

}  // namespace

KrylovResult ConjugateGradients(const LinearMap& matrix, const LinearMap& preconditioner,
                                ConstMatrixRef b, const KrylovOptions& options,
                                const Context& context) {
  return Restarts(matrix, preconditioner, b, options, context).Run(RunConjugateGradients, b.cols());
}

double GmresBytes(Index rows, Index columns) {
  const Index steps =
      std::min(std::max(AffordableSteps(rows), kShortestCycle), kLongestCycle * columns);
  return 16 * static_cast<double>(rows) * static_cast<double>(steps);
}

KrylovResult Gmres(const LinearMap& matrix, const LinearMap& preconditioner, ConstMatrixRef b,
                   const KrylovOptions& options, const Context& context) {
  const Index batch = std::max<Index>(AffordableSteps(b.rows()) / kShortestCycle, 1);
  return Restarts(matrix, preconditioner, b, options, context).Run(RunGmres, batch);
}

}  // namespace hcov
