#include "client/cli/transform.h"

#include <fmt/format.h>

#include "client/cli/sample.h"
#include "client/formats/number.h"
#include "client/formats/text.h"

namespace hcov::cli {
namespace {

client::Transform Parse(const std::string& text, const std::string& part) {
  using enum client::Transform::Kind;
  if (text == "log") return {.kind = kLog, .part = part};
  if (text == "softplus") return {.kind = kSoftplus, .part = part};
  const auto bounds = Split(text, ':');
  const std::optional<double> lower = ParseNumber(bounds.front());
  const std::optional<double> upper = ParseNumber(bounds.back());
  Require(bounds.size() == 2 && lower && upper,
          "--transform: {}; it must be log, softplus, or two bounds such as 0:1", Quoted(text));
  return {kInterval, lower.value(), upper.value(), part};
}

}  // namespace

OptionGroup TransformOptions() {
  return {
      "Bounds (the kernel, the drift and the prior mean then describe z, and the field is g(z))",
      {{"--transform", "NAME", "log or softplus for a positive field, or LOWER:UPPER"},
       {"--max-steps", "N", "The most steps toward the best fit (default 100)"}}};
}

std::vector<client::Transform> ReadTransforms(Inputs& inputs, const Prior& prior) {
  std::vector<client::Transform> transforms;
  const auto add = [&](Inputs& own, const std::string& part) {
    transforms.push_back(Parse(own.arguments().Text("--transform"), part));
  };
  ForPartsWith({"--transform"}, inputs, prior,
               [&](Inputs& own, const Prior& part) { add(own, part.model.part); });
  if (inputs.arguments().Has("--transform")) add(inputs, "");
  Require(!transforms.empty() || !inputs.arguments().Has("--max-steps"),
          "--max-steps needs --transform; a linear inversion takes one step");
  Require(
      transforms.empty() || !inputs.arguments().Has("--explain"),
      "--explain cannot tell how many steps --transform takes; leave that out for the cost of one");
  return transforms;
}

void WriteTransformed(Outputs& outputs, const client::NonlinearResult& result,
                      const client::Draws& draws) {
  const client::InvertResult& latent = result.latent;
  outputs.ShowField("median", {"median", "Posterior median", result.median});
  outputs.WriteField({"latent_mode", "Posterior mode of z", latent.mean});
  if (latent.variance.size() > 0) {
    outputs.ShowField("latent_variance",
                      {"latent_variance", "Posterior variance of z", latent.variance},
                      plot::Palette::kMagma);
  } else {
    outputs.WarnIfStale("latent_variance");
  }
  draws.count > 0 ? WriteDraws(outputs, result.samples, draws, "Conditional realization")
                  : outputs.WarnIfStale("samples");
  result.aggregate_samples.size() > 0 ? outputs.Write("aggregate_samples", result.aggregate_samples)
                                      : outputs.WarnIfStale("aggregate_samples");
  for (const char* name : {"mean", "variance"}) outputs.WarnIfStale(name);
  outputs.Summarize("objective",
                    fmt::format("{:.8g} after {} steps{}", result.history.back(), result.jacobians,
                                result.converged ? "" : ", not converged"));
  outputs.Record("objective", result.history.back());
  outputs.Record("history", result.history);
  outputs.Record("converged", result.converged);
}

}  // namespace hcov::cli
