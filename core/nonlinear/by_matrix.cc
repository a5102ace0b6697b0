#include "core/nonlinear/by_matrix.h"

#include <algorithm>

namespace hcov {
namespace {

// Every step asks for this share of the tolerance, so that one operator serves them all.
constexpr double kStepShare = 0.5;

}  // namespace

MatrixLinearization::MatrixLinearization(NonlinearProblem& problem, Vector z, Vector predicted,
                                         const AnyMatrix& jacobian, Solver solver, LinearMap reduce)
    : problem_(problem),
      z_(std::move(z)),
      predicted_(std::move(predicted)),
      solver_(solver),
      reduce_(std::move(reduce)),
      survey_{std::visit([](const auto& any) { return Measurement(any); }, jacobian),
              reduce_ ? NoiseModel(1) : problem.survey.noise, problem.survey.drift},
      own_(problem.resources, DescribeSystem(problem.rows(), problem.size()),
           OwnResources::OfSurvey()) {
  Blamed([&] { jacobian_ = MeasurementParts(own_, survey_.measurement, problem.model).Get(); });
  observations_ = Array((reduce_ ? reduce_(problem.Residual(predicted_))
                                 : Matrix(problem.observations.values() - predicted_)) +
                        Multiply(*jacobian_.value, z_));
}

Answer MatrixLinearization::Run(double tolerance, const Vector& mean, double damping,
                                const Wanted& wanted, const Sequel& sequel) {
  Prior model = problem_.model;
  model.tolerance = tolerance;
  Answer answer;
  Blamed([&] {
    answer = hcov::Condition(own_, model,
                             {survey_.measurement, Inflated(survey_.noise, damping), survey_.drift},
                             {observations_, mean}, wanted, nullptr, sequel);
  });
  return answer;
}

Linearization::Solution MatrixLinearization::Solve(const Vector& mean, double damping, double aim) {
  const PosteriorMean found = Run(std::min(aim, kStepShare * problem_.model.tolerance), mean,
                                  damping, {.solver = solver_}, nullptr)
                                  .mean;
  return {{found.mean, found.sources, found.drift},
          Multiply(*jacobian_.value, Vector(found.mean - z_)),
          report().error_estimate,
          found.iterations};
}

Answer MatrixLinearization::Condition(Wanted wanted, const Sequel& sequel) {
  wanted.solver = solver_;
  return Run(problem_.model.tolerance, problem_.prior_mean, 1, wanted, sequel);
}

Matrix MatrixLinearization::Nonlinearity(ConstMatrixRef z) const {
  const Matrix changes = problem_.Predict(z).colwise() - predicted_;
  const Matrix linear = Multiply(*jacobian_.value, Matrix(z.colwise() - z_));
  return Reduce(changes) - (reduce_ ? linear : problem_.weights.Present(linear));
}

Matrix MatrixLinearization::Whitened(ConstMatrixRef changes) const {
  const Matrix seen = Multiply(*jacobian_.value, changes);
  return reduce_ ? seen : Multiply(problem_.weights.root(), seen);
}

}  // namespace hcov
