#include <algorithm>
#include <cmath>

#include "core/nonlinear/by_matrix.h"
#include "core/posterior/errors/probes.h"
#include "core/posterior/mean.h"
#include "core/posterior/system/seen_drift.h"
#include "core/posterior/system/whitener.h"

namespace hcov {
namespace {

// With so few rows or columns, forming the matrix takes fewer products than iterating does.
constexpr Index kAlwaysFormed = 32;
constexpr int kMostIterations = 5000;
// A larger mismatch between the two products is a mistake, and not their own error.
constexpr double kWorstMismatch = 1e-2;
// How far conditioning may enlarge the operator's error.
constexpr double kOperatorMargin = 10;

// What one step leaves for the next.
struct Experience {
  bool forms = false;
  Vector solution = {};
  double operator_tolerance = 0;
};

// Solves Wᵀ (J Q Jᵀ / μ + R) W x = Wᵀ t, where W whitens the noise and removes the drift. A
// residual ρ changes no unknown by more than ‖ρ‖ of its posterior deviations.
class ProductLinearization final : public Linearization {
 public:
  ProductLinearization(NonlinearProblem& problem, Vector z, Vector predicted, Products products,
                       Solver solver, Experience& experience)
      : problem_(problem),
        z_(std::move(z)),
        predicted_(std::move(predicted)),
        products_(std::move(products)),
        solver_(solver),
        experience_(experience) {
    const Vector probe = problem.Deviations().cwiseProduct(RandomSigns(z_.size(), 1, 11).col(0));
    const Vector image = problem.weights.Present(products_.apply(probe));
    const double there = image.squaredNorm();
    const double back = probe.dot(products_.apply_transposed(image).col(0));
    mismatch_ = Relative(std::abs(back - there), there);
    RequireIn(problem.has_fixed_h() ? "operator" : "jacobian", mismatch_ <= kWorstMismatch,
              "its transposed product is not the transpose of its product: for a random x, "
              "|Hx|² is {:.6g}, but xᵀ Hᵀ(Hx) is {:.6g}",
              there, back);
    row_sizes_ = image.cwiseAbs() / probe.norm();
  }

  Solution Solve(const Request& request) override {
    std::optional<Solution> solution;
    if (!experience_.forms) solution = Iterate(request);
    if (!solution) {
      experience_.forms = true;
      solution = AsMatrix().Solve(request);
    }
    solution->error += mismatch_;
    return *std::move(solution);
  }

  MatrixLinearization& AsMatrix() override {
    if (!formed_) formed_.emplace(problem_, z_, predicted_, problem_.Form(z_), solver_);
    return *formed_;
  }

 private:
  const Whitener& GetWhitener() {
    if (whitener_) return *whitener_;
    const Drift& drift = problem_.drift;
    const Indices& present = problem_.observations.present();
    const Matrix seen =
        drift.terms() > 0 ? products_.apply(drift.basis()) : Matrix(problem_.rows(), 0);
    CheckDriftIsSeen(drift, seen(present, Eigen::all), row_sizes_(present));
    return whitener_.emplace(problem_.weights.root(), seen, InducedSignal(), Context());
  }

  // Empty if forming the matrix proves the quicker way.
  std::optional<Solution> Iterate(const Request& request) {
    const Vector& mean = request.mean;
    const double damping = request.damping;
    const double aim = request.aim;
    const Index rows = problem_.rows();
    const double bytes = 24 * static_cast<double>(rows * problem_.size());
    const bool may_form = solver_ != Solver::kIterative && problem_.resources.Fits(bytes);
    int budget = may_form ? static_cast<int>(std::min<Index>(std::min(rows, problem_.size()) / 2,
                                                             kMostIterations))
                          : kMostIterations;
    const Lease room =
        problem_.resources.Reserve(DescribeSystem(rows, problem_.size()),
                                   GmresBytes(rows, 1) + 64 * static_cast<double>(problem_.size()));
    const Context& context = problem_.resources.context();
    const Whitener& whitener = GetWhitener();
    const Vector& deviations = problem_.Deviations();
    const Vector target =
        problem_.weights.Present(request.residual + products_.apply(Vector(z_ - mean)));
    const Vector rhs = whitener.Whiten(target);

    Vector& x = experience_.solution;
    if (x.size() == 0) x.setZero(rows);
    double& accuracy = experience_.operator_tolerance;
    if (accuracy == 0) accuracy = 1e-4 * problem_.model.tolerance;
    Cached<Covariance> q;
    Vector w;
    Vector field;
    Vector signal;
    const auto predict = [&](ConstMatrixRef u) -> Matrix {
      const Matrix xi = whitener.Weights(u);
      w = products_.apply_transposed(xi) / damping;
      field = q->Apply(w, context.Quiet());
      signal = products_.apply(field);
      return signal + problem_.weights.Multiply(xi);
    };
    const LinearMap system = [&](ConstMatrixRef u) { return whitener.Whiten(predict(u)); };

    // A first guess at the mean's variation is a third of the prior's deviation.
    double enough = 0.1 * aim;
    std::optional<Solution> solution;
    int iterations = 0;
    Refine({.goal = aim, .most_attempts = 6}, [&](double /*aim*/) {
      q = problem_.GetOperator(std::max(accuracy, kTightestTolerance));
      Vector residual = x.isZero(0) ? rhs : Vector(rhs - system(x));
      if (residual.norm() > rhs.norm()) std::tie(x, residual) = std::pair(Vector::Zero(rows), rhs);
      if (residual.norm() > enough) {
        const KrylovResult more = Gmres(
            system, [](ConstMatrixRef r) { return Matrix(r); }, residual,
            {enough / residual.norm(), budget - iterations}, context);
        x += more.x;
        iterations += more.iterations;
      }
      const Vector left = target - predict(x);
      const Vector beta = whitener.FitDrift(left);
      const Vector z = mean + field + problem_.drift.basis() * beta;
      const Yardstick yardstick = problem_.YardstickOf(z);
      const double per_residual =
          std::sqrt(damping) * yardstick.Norm(deviations) / yardstick.size();
      const double of_operator = yardstick.Share(Vector::Constant(
          z.size(), kOperatorMargin * q->ErrorOn(w) / std::sqrt(static_cast<double>(z.size()))));
      const double error = Relative(per_residual * whitener.Whiten(left).norm(), 1) + of_operator;
      enough = 0.5 * aim / per_residual;
      if (of_operator > 0.3 * aim) accuracy /= 100;
      solution = {{z, w, problem_.drift.to_user().lazyProduct(beta)}, {}, error, iterations};
      return iterations < budget ? Attempt{error} : Attempt{error, 0};
    });
    if (may_form && solution.value().error > aim) return std::nullopt;
    solution.value().change = products_.apply(Vector(solution->point.z() - z_));
    return solution;
  }

  NonlinearProblem& problem_;
  const Vector z_;
  const Vector predicted_;
  const Products products_;
  const Solver solver_;
  Experience& experience_;
  double mismatch_ = 0;
  Vector row_sizes_;
  std::optional<Whitener> whitener_;
  std::optional<MatrixLinearization> formed_;
};

}  // namespace

Linearizer ByJacobian(NonlinearProblem& problem, Solver solver, bool needs_matrix) {
  const bool is_small = std::min(problem.rows(), problem.size()) <= kAlwaysFormed;
  const auto experience = std::make_shared<Experience>(Experience{
      .forms = solver == Solver::kDirect || !HasPriorVariance(problem.model) ||
               (solver == Solver::kAuto && is_small) || (needs_matrix && problem.has_fixed_h())});
  return [&problem, solver, experience](const Vector& z,
                                        const Vector& predicted) -> std::unique_ptr<Linearization> {
    Jacobian jacobian = problem.JacobianAt(z);
    if (auto* products = std::get_if<Products>(&jacobian)) {
      return std::make_unique<ProductLinearization>(problem, z, predicted, std::move(*products),
                                                    solver, *experience);
    }
    const auto* dense = std::get_if<Array>(&jacobian);
    return std::make_unique<MatrixLinearization>(
        problem, z, predicted,
        dense != nullptr ? AnyMatrix(*dense) : AnyMatrix(std::get<SparseArray>(jacobian)), solver);
  };
}

}  // namespace hcov
