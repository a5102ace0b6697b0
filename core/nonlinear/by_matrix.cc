#include "core/nonlinear/by_matrix.h"

#include <algorithm>

namespace hcov {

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
  seen_ = Multiply(*jacobian_.value, z_);
  if (!reduce_) seen_ += 0 * problem.observations.values();
}

Answer MatrixLinearization::Run(const Request& request, const Wanted& wanted,
                                const Sequel& sequel) {
  Prior model = problem_.model;
  model.tolerance = request.aim;
  const Survey survey = {survey_.measurement, Inflated(survey_.noise, request.damping),
                         survey_.drift};
  const Data data = {Array(Reduce(request.residual) + seen_), request.mean};
  Answer answer;
  Blamed([&] { answer = hcov::Condition(own_, model, survey, data, wanted, nullptr, sequel); });
  return answer;
}

Linearization::Solution MatrixLinearization::Solve(const Request& request) {
  // Every step asks for the same tolerance if it can, so that one operator serves them all.
  const auto solve = [&] {
    return Run({request.mean, request.residual, problem_.step_tolerance, request.damping},
               {.solver = solver_}, nullptr)
        .mean;
  };
  PosteriorMean found = solve();
  if (report().error_estimate > request.aim && problem_.step_tolerance > request.aim) {
    problem_.step_tolerance = request.aim;
    found = solve();
  }
  return {{found.mean, found.sources, found.drift},
          Multiply(*jacobian_.value, Vector(found.mean - z_)),
          report().error_estimate,
          found.iterations};
}

Answer MatrixLinearization::Condition(Wanted wanted, const Sequel& sequel) {
  wanted.solver = solver_;
  return Run({problem_.prior_mean, problem_.Residual(predicted_), problem_.model.tolerance}, wanted,
             sequel);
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
