// Prints a product, a posterior mean and its variance, a line for each.

#include <hcov/core.h>

#include <iostream>
#include <memory>

#include "problem.h"

int main() {
  const hcov::Context context;
  const hcov::Grid grid({{0, 70, 60}, {0, 40, 40}});
  const auto prior =
      hcov::BuildCovariance(hcov::Points(grid), hcov::Kernel::Parse("matern(nu=1.5,length=10)"),
                            {.method = hcov::Method::kH2, .tolerance = 1e-9}, context);
  Print(prior->Apply(Wave(grid.size()), context));

  const auto rays = std::make_shared<hcov::SparseMatrix>(hcov::TraceRays(grid, Endpoints()));
  const hcov::Vector times = Wave(kRays);
  const hcov::Posterior posterior(std::make_shared<hcov::Projection>(prior, rays, context),
                                  hcov::Noise::Scalar(1e-2), hcov::Drift::Constant(grid.size()),
                                  hcov::PresentObservations(times), context);
  Print(posterior.Mean(times, hcov::Vector(), context).mean);
  Print(posterior.Variance(context).variance);

  // The same, by the job that keeps the tolerance itself.
  const hcov::Prior model = {hcov::Field{grid, hcov::Kernel::Parse("matern(nu=1.5,length=10)")}};
  const auto [answer, report] =
      hcov::Condition(model, {.measurement = hcov::Rays{Endpoints()}, .noise = 1e-2}, {times});
  const hcov::Vector mean = posterior.Mean(times, hcov::Vector(), context).mean;
  if (!report.warnings.empty() || !answer.mean.mean.isApprox(mean, 1e-4)) return 1;

  try {
    hcov::Kernel::Parse("matern(nu=-1)");
  } catch (const hcov::Error& error) {
    std::cerr << error.what();
    return error.code() == hcov::ErrorCode::kInvalidArgument ? 0 : 1;
  }
  return 1;
}
