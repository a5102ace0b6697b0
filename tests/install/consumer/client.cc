// client ADDRESS: prints a product, a posterior mean and its variance, a line for each.

#include <hcov/client.h>

#include <iostream>

#include "problem.h"

namespace hc = hcov::client;

int main(int argc, char** argv) {
  if (argc != 2) return 2;
  const hc::Client client(argv[1]);
  hc::Model model = {
      .grid = {{0, 70, 60}, {0, 40, 40}}, .kernel = "matern(nu=1.5,length=10)", .method = "h2"};
  Print(client.Matvec(model, Wave(2400)).y);

  const hc::Survey survey = {.measurement = hc::Rays{Endpoints()}, .noise = 1e-2};
  const hc::InvertResult result = client.Invert(model, survey, Wave(kRays), {.variance = true});
  Print(result.mean);
  Print(result.variance);

  try {
    model.kernel = "matern(nu=-1)";
    client.Prepare(model);
  } catch (const hc::Error& error) {
    std::cerr << hc::Printable(error.what());
    return error.code() == hc::ErrorCode::kInvalidArgument ? 0 : 1;
  }
  return 1;
}
