#include <fmt/format.h>

#include <cmath>
#include <numbers>

#include "client/cli/calling.h"
#include "client/cli/connection.h"
#include "client/cli/outputs.h"
#include "client/cli/survey_options.h"
#include "client/formats/number.h"
#include "client/formats/plot/plot.h"
#include "client/formats/text.h"
#include "core/base/error.h"

namespace hcov::cli {
namespace {

constexpr const char* kExamples =
    R"(  hcov variogram --sites wells.csv:x,y --obs wells.csv:head --angles 0,45,90,135 --plot --out out
  hcov variogram --sites wells.csv:x,y --obs wells.csv:head --drift linear \
    --kernel 'spherical(length=900)' --fit --plot --out out)";

Matrix DirectionsOf(const Names& angles, Index dimension) {
  Require(angles.empty() || dimension == 2 || dimension == 3,
          "--angles: the sites are {}-D; they must be 2-D or 3-D", dimension);
  Matrix directions = Matrix::Zero(std::ssize(angles), dimension);
  for (Index row = 0; const std::string& angle : angles) {
    if (angle == "z" && dimension == 3) {
      directions(row++, 2) = 1;
      continue;
    }
    const double radians = ParseNumber(angle).value_or(std::nan("")) * std::numbers::pi / 180;
    Require(std::isfinite(radians), "--angles: {}; each must be in degrees, or z for 3-D sites",
            Quoted(angle));
    directions.row(row++).head(2) << std::cos(radians), std::sin(radians);
  }
  return directions;
}

double PositiveOrZero(const Arguments& arguments, const std::string& option) {
  const std::optional<double> value = arguments.Number(option);
  Require(value.value_or(1) > 0, "{}: {}; it must be positive", option, value.value_or(0));
  return value.value_or(0);
}

// Bins without pairs are left out.
void WriteTable(Outputs& outputs, const client::VariogramResult& result, const Names& angles) {
  Names columns = {"direction", "pairs", "lag", "semivariance", "model"};
  const bool has_model = result.model.size() > 0;
  Matrix table((result.pairs.array() > 0).count(), std::ssize(columns));
  for (Index d = 0, row = 0; d < result.pairs.cols(); ++d) {
    for (Index bin = 0; bin < result.pairs.rows(); ++bin) {
      if (result.pairs(bin, d) == 0) continue;
      table.row(row++) << static_cast<double>(d), result.pairs(bin, d), result.lags(bin, d),
          result.semivariances(bin, d), has_model ? result.model(bin, d) : 0;
    }
  }
  if (!has_model) columns.pop_back();
  outputs.WriteTable("variogram", table.leftCols(std::ssize(columns)), columns,
                     {{0, angles.empty() ? Names{"all"} : angles}});
  outputs.Summarize("variogram",
                    fmt::format("{:.0f} pairs in {} bins", result.pairs.sum(), table.rows()));
}

void Run(const Arguments& arguments) {
  Outputs outputs(arguments);
  Inputs inputs(arguments);
  for (const auto& [option, needed] : {std::pair("--fit", "--kernel"),
                                       {"--noise", "--kernel"},
                                       {"--fix", "--fit"},
                                       {"--angle-tolerance", "--angles"}}) {
    Require(!arguments.Has(option) || arguments.Has(needed), "{} needs {}", option, needed);
  }
  Prior sites;
  client::Model& model = sites.model;
  model = {.points = inputs.Dense("--sites"),
           .lonlat = arguments.Has("--lonlat"),
           .kernel = arguments.Text("--kernel", "nugget")};
  sites.unknowns = {model.points.values().rows(), "sites"};
  const Vector values = inputs.Column("--obs", sites.unknowns, /*allow_missing=*/true);
  const Names angles = arguments.List("--angles");
  client::VariogramOptions options = {
      .bins = arguments.Integer("--bins", 1).value_or(0),
      .max_lag = PositiveOrZero(arguments, "--max-lag"),
      .angle_tolerance = PositiveOrZero(arguments, "--angle-tolerance"),
      .drift = ReadDrift(inputs, sites)};
  if (!angles.empty()) options.directions = DirectionsOf(angles, model.points.values().cols());
  if (arguments.Has("--kernel")) options.model_noise = arguments.Number("--noise").value_or(0);

  const Connection service(arguments);
  if (arguments.Has("--fit")) {
    const client::FitResult fit = service->Fit(model, values,
                                               {.noise = options.model_noise.value_or(0),
                                                .drift = options.drift,
                                                .fixed = arguments.List("--fix")},
                                               Calling(arguments).options());
    model.kernel = fit.kernel;
    options.model_noise = fit.noise;
    for (const std::string& warning : fit.report.warnings) {
      // The variogram tells of missing values itself.
      if (!warning.starts_with("observations: dropped")) inputs.Warn(warning);
    }
  }
  // A job is one call, and the fit is the long one.
  const auto call = arguments.Has("--fit") ? &Calling::plain : &Calling::options;
  const client::VariogramResult result =
      service->Variogram(model, values, options, std::invoke(call, Calling(arguments)));

  WriteTable(outputs, result, angles);
  if (options.model_noise) {
    outputs.Summarize("kernel", model.kernel);
    outputs.Summarize("noise", fmt::format("{}", *options.model_noise));
    outputs.Record("kernel", model.kernel);
    outputs.Record("noise", *options.model_noise);
  }
  if (result.report.error_estimate > 1e-12) {  // more than rounding
    outputs.Summarize("sampled", fmt::format("no bin has a standard error above {:.2g}%",
                                             100 * result.report.error_estimate));
  }
  if (arguments.Has("--plot")) {
    Names names = angles;
    for (std::string& name : names) name += name == "z" ? "" : " deg";
    outputs.WritePicture(
        "variogram",
        plot::PlotVariogram(
            result.lags, result.semivariances, result.curves, names,
            options.model_noise ? "Variogram of the data (dots) and the model" : "Variogram"));
  }
  outputs.Finish(result.report, inputs);
}

}  // namespace

Command VariogramCommand() {
  const OptionGroup data = {
      "Data",
      {{"--sites", "T", "A row of coordinates per observation", true},
       {"--lonlat", "", "They are longitude and latitude; distances are in km"},
       {"--obs", "T", "The observations; NaN or an empty cell is a missing one", true},
       {"--drift", "NAME|T", "A trend to take out first: linear, quadratic or a table of terms"}}};
  const OptionGroup lags = {
      "Lags",
      {{"--bins", "N", "How many, of equal width (default 15)"},
       {"--max-lag", "D", "The longest (default: a third of the sites' diagonal)"},
       {"--angles", "A,...", "Directions, in degrees counter-clockwise from x; z is the vertical"},
       {"--angle-tolerance", "A",
        "How far a pair may turn from one (default: 90 / their number)"}}};
  const OptionGroup model = {"A model to compare",
                             {{"--kernel", "EXPR", "Its kernel"},
                              {"--noise", "V", "Its noise variance (default 0)"},
                              {"--fit", "", "Fit both first, as 'hcov fit' does"},
                              {"--fix", "NAMES", "Hold these in that fit"}}};
  OptionGroup files = CommonOptions();
  std::erase_if(files.options, [](const Option& option) {
    return option.name == "--format" || option.name == "--plot-depth";
  });
  return {"variogram",
          "Find the empirical variogram of point data, and compare a model with it",
          {data, lags, model, files, RunOptions(), ServerOptions()},
          kExamples,
          Run};
}

}  // namespace hcov::cli
