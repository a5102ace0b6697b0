#include <algorithm>
#include <cmath>

#include "core/base/linalg.h"
#include "core/nonlinear/by_matrix.h"
#include "core/nonlinear/mode_basis.h"
#include "core/nonlinear/scratch.h"
#include "core/posterior/mean.h"
#include "core/sampling/sampler_parts.h"

namespace hcov {
namespace {

constexpr Index kFirstComponents = 16;
constexpr Index kMostComponents = 2048;
constexpr Index kTailProbes = 4;
constexpr double kMargin = 1.25;
// A difference moves the field by the tolerance to the power 1.5, in prior deviations.
constexpr double kLeastDifference = 1e-8;
constexpr double kLargestDifference = 1e-3;

struct Subspace {
  ModeBasis basis;
  Index limit;
  bool is_chosen;  // The limit is the user's.
  Index count;
  double side = 1;  // It alternates, so that any bias of the differences shows in the steps.
};

// The Jacobian G along the drift and the first modes, B = [X V]. The field is m + B c.
class DifferenceLinearization final : public Linearization {
 public:
  DifferenceLinearization(NonlinearProblem& problem, Vector z, Vector predicted, Subspace& space)
      : problem_(problem),
        z_(std::move(z)),
        predicted_(std::move(predicted)),
        space_(space),
        drift_(problem.orthonormal.basis()),
        difference_(std::clamp(std::pow(problem.model.tolerance, 1.5), kLeastDifference,
                               kLargestDifference)),
        seen_(problem.rows(), 0),
        weighed_(problem.rows(), 0) {
    Extend(space.count);
    RequireIn("forward", !seen_.isZero(0),
              "its results do not change when the field does by {:g} of its prior deviation; if "
              "they are rounded, give them more digits",
              difference_);
    // Only a start can lie outside the modes.
    const Vector departure = z_ - problem.prior_mean;
    const Vector inside = CoordinatesOf(departure);
    const Vector outside = departure - Combine(inside);
    departure_seen_ = seen_ * inside;
    if (problem.YardstickOf(z_).Share(outside) > 1e-9) departure_seen_ += Differences(outside);
  }

  Solution Solve(const Request& request) override {
    const auto& [mean, residual, aim, damping] = request;
    // A damped mean lies between the prior's and the iterate.
    const Vector target = residual + departure_seen_ / damping;
    while (true) {
      Solution solution = SolveWithin(mean, target, damping);
      // The search may end on an error within the tolerance.
      if (solution.error <= problem_.model.tolerance && !IsWhole()) {
        solution.error = std::max(solution.error, UnseenShare());
        if (space_.is_chosen && components() < space_.limit) {
          Extend(space_.limit);
          continue;
        }
      }
      const bool can_grow = damping == 1 && !IsWhole() && components() < space_.limit;
      if (solution.error <= aim || !can_grow) return solution;
      // The error falls about as the number of modes to the power −1.5.
      const double factor = std::clamp(std::pow(solution.error / aim, 0.6), 1.15, 2.0);
      Extend(static_cast<Index>(std::ceil(factor * static_cast<double>(components()))));
    }
  }

  // J ≈ G Cᵀ, where Cᵀ takes a field to its coordinates. Only so many combinations of the data as G
  // has columns say anything.
  MatrixLinearization& AsMatrix() override {
    if (matrix_) return *matrix_;
    const Vector sizes = (gram_.diagonal().array() > 0).select(gram_.diagonal().cwiseSqrt(), 1);
    Matrix vectors = sizes.cwiseInverse().asDiagonal() * gram_ * sizes.cwiseInverse().asDiagonal();
    const Vector values = DecomposeSymmetric(vectors, problem_.resources.context());
    const Index rank = (values.array() > 1e-13 * values.maxCoeff()).count();
    const Vector roots = values.tail(rank).cwiseSqrt();
    const Matrix kept = vectors.rightCols(rank);
    const Matrix mix = sizes.asDiagonal() * kept * roots.asDiagonal();
    const Matrix reduction =
        weighed_ * (sizes.cwiseInverse().asDiagonal() * kept * roots.cwiseInverse().asDiagonal());

    const Scratch jacobian(problem_.resources, DescribeSystem(rank, z_.size()), rank * z_.size());
    Eigen::Map<Matrix> transposed(jacobian.data, z_.size(), rank);
    const Matrix of_drift = drift_ * mix.topRows(terms());
    transposed =
        of_drift + MultiplyDense(duals(),
                                 mix.bottomRows(components()) - fields().transpose() * of_drift,
                                 problem_.resources.context());
    return matrix_.emplace(
        problem_, z_, predicted_, jacobian.AsRows(rank, z_.size()), Solver::kDirect,
        [reduction](ConstMatrixRef data) { return Matrix(reduction.transpose() * data); });
  }

  Index components() const override { return seen_.cols() - terms(); }

 private:
  Index terms() const { return drift_.cols(); }
  ConstMatrixRef fields() const { return space_.basis.fields().leftCols(components()); }
  ConstMatrixRef duals() const { return space_.basis.duals().leftCols(components()); }
  bool IsWhole() const { return space_.basis.is_whole() && components() == space_.basis.size(); }

  Vector Combine(const Vector& c) const {
    return drift_ * c.head(terms()) +
           fields().leftCols(c.size() - terms()) * c.tail(c.size() - terms());
  }

  Vector CoordinatesOf(const Vector& field) const {
    Vector c(seen_.cols());
    c.tail(components()) = duals().transpose() * field;
    c.head(terms()) = drift_.transpose() * (field - fields() * c.tail(components()));
    return c;
  }

  Matrix Differences(ConstMatrixRef directions) const {
    const Matrix slopes =
        problem_.Differences(z_, predicted_, directions, space_.side * difference_);
    RequireIn("forward", slopes.allFinite(),
              "it fails on both sides of a field for which it ran, so it has no derivative there");
    return slopes;
  }

  void Extend(Index count) {
    space_.basis.Grow(std::min(count, space_.limit));
    space_.count = std::min({count, space_.limit, space_.basis.size()});
    const Index old = seen_.cols();
    const Index added = terms() + space_.count - old;
    if (added <= 0) return;
    Matrix directions(z_.size(), added);
    for (Index j = old; j < old + added; ++j) {
      directions.col(j - old) =
          j < terms() ? drift_.col(j) : space_.basis.fields().col(j - terms());
    }
    seen_.conservativeResize(Eigen::NoChange, old + added);
    weighed_.conservativeResize(Eigen::NoChange, old + added);
    seen_.rightCols(added) = Differences(directions);
    weighed_.rightCols(added) = problem_.weights.Weigh(seen_.rightCols(added));
    gram_ = seen_.transpose() * weighed_;
  }

  Solution SolveWithin(const Vector& mean, const Vector& target, double damping) const {
    Matrix factor = gram_;
    factor.diagonal().tail(components()).array() += damping;
    if (!FactorCholesky(factor, problem_.resources.context().Quiet())) {
      FailIn("drift", ErrorCode::kNumerical,
             "the forward model's results do not tell its terms apart; use fewer, or none");
    }
    Vector half = weighed_.transpose() * target;
    SolveLower(factor, Transpose::kNo, half);
    const auto solve = [&](Index modes) {
      Vector c = half.head(terms() + modes);
      SolveLower(factor.topLeftCorner(c.size(), c.size()), Transpose::kYes, c);
      return c;
    };
    const Vector c = solve(components());
    const Vector field = Combine(c);

    // The changes from a quarter of the modes to half, and to all, go on as a geometric series of
    // orthogonal terms.
    const Yardstick yardstick = problem_.YardstickOf(mean + field);
    double left_out = 0;
    if (!IsWhole()) {
      const Vector with_half = Combine(solve(components() / 2));
      const double last = yardstick.Share(field - with_half);
      const double before = yardstick.Share(with_half - Combine(solve(components() / 4)));
      const double ratio = std::clamp(Relative(last, before), 0.4, 0.9);
      left_out = std::min(kMargin * last * ratio / std::sqrt(1 - ratio * ratio), 1.0);
    }
    const Vector beta = problem_.orthonormal.to_user().lazyProduct(c.head(terms()));
    return {
        {mean + field, duals() * c.tail(components()), problem_.drift.to_user().lazyProduct(beta)},
        seen_ * c - departure_seen_ / damping,
        left_out + difference_};
  }

  // The share of the signal that comes from beyond the modes, by runs along a few draws. It shows
  // data that look where the leading modes do not.
  double UnseenShare() {
    if (draws_.size() == 0) {
      const SamplerParts parts(problem_.resources, problem_.model);
      draws_ =
          parts.Scale(parts.GetSampler(1e-2)).Draw(0, 0, kTailProbes, problem_.resources.context());
      for (auto draw : draws_.colwise()) draw -= Combine(CoordinatesOf(draw));
      draws_seen_ = Differences(draws_);
    }
    Matrix left = draws_seen_;
    for (Index j = 0; j < kTailProbes; ++j) left.col(j) -= seen_ * CoordinatesOf(draws_.col(j));
    const double unseen = left.cwiseProduct(problem_.weights.Weigh(left)).sum() / kTailProbes;
    return Relative(unseen, unseen + gram_.diagonal().tail(components()).sum());
  }

  NonlinearProblem& problem_;
  const Vector z_;
  const Vector predicted_;
  Subspace& space_;
  const Matrix& drift_;
  const double difference_;
  Matrix seen_;     // G
  Matrix weighed_;  // R⁻¹ G
  Matrix gram_;
  Vector departure_seen_;  // J (z − s₀)
  Matrix draws_;
  Matrix draws_seen_;
  std::optional<MatrixLinearization> matrix_;
};

}  // namespace

Linearizer ByDifferences(NonlinearProblem& problem, Index components) {
  RequireOrdinary(problem.model, "a forward model without a Jacobian needs");
  const auto space = std::make_shared<Subspace>(
      Subspace{ModeBasis(problem), components > 0 ? components : kMostComponents, components > 0,
               kFirstComponents});
  return [&problem, space](const Vector& z, const Vector& predicted) {
    space->side = -space->side;
    return std::make_unique<DifferenceLinearization>(problem, z, predicted, *space);
  };
}

}  // namespace hcov
