#include "client/cli/outputs.h"

#include <fmt/format.h>

#include <limits>

#include "client/cli/display.h"
#include "client/cli/report.h"
#include "client/formats/csv.h"
#include "client/formats/file.h"
#include "client/formats/matrix_market.h"
#include "client/formats/npy.h"
#include "client/formats/plot/plot.h"
#include "client/formats/text.h"
#include "core/base/error.h"

namespace hcov::cli {
namespace {

/// "y", or "y1", "y2" and so on.
std::vector<std::string> NumberedNames(const std::string& name, Index count) {
  if (count == 1) return {name};
  std::vector<std::string> names;
  for (Index i = 1; i <= count; ++i) names.push_back(name + std::to_string(i));
  return names;
}

/// A field at several times has as many values for each.
Index CountTimes(const Geometry& geometry, Index values) {
  const Index points = geometry.grid ? geometry.grid->size() : geometry.size;
  return points > 0 && values > points && values % points == 0 ? values / points : 1;
}

std::string Draw(const Geometry& geometry, const Vector& values, const plot::Style& style) {
  if (geometry.grid) return plot::PlotGrid(*geometry.grid, values, style);
  if (geometry.mask) {
    const auto& [grid, cells] = *geometry.mask;
    Vector all = Vector::Constant(grid.size(), std::numeric_limits<double>::quiet_NaN());
    all(cells) = values;
    if (grid.dimension() > 1) return plot::PlotGrid(grid, all, style);
  }
  return geometry.points ? plot::PlotPoints(geometry.points.values(), values, style)
                         : plot::PlotRows(values, style);
}

}  // namespace

OptionGroup CommonOptions() {
  return {"Files",
          {
              {"--out", "DIR", "The folder for the results and report.json", true},
              {"--format", "NAME", "npy (default) or csv"},
              {"--plot", "", "Also draw the results as PNG files"},
              {"--plot-depth", "", "As --plot, with the last axis as depth, pointing down"},
              MissingOption(),
          }};
}

Outputs::Outputs(const Arguments& arguments)
    : arguments_(arguments),
      format_(Lowercase(arguments.Text("--format", "npy"))),
      folder_(arguments.Text("--out")) {
  Require(format_ == "npy" || format_ == "csv", "--format: {}; it must be npy or csv",
          Quoted(format_));
}

void Outputs::Write(const std::string& name, ConstMatrixRef values,
                    std::vector<std::string> columns) {
  const std::string path = folder_.Stage(name + "." + format_);
  if (format_ == "npy") {
    WriteNpy(path, values);
  } else {
    if (columns.empty()) columns = NumberedNames(name, values.cols());
    WriteCsv(path, columns, values);
  }
}

void Outputs::Write(const std::string& name, const SparseMatrix& matrix) {
  WriteMatrixMarket(folder_.Stage(name + ".mtx"), matrix);
}

void Outputs::WriteTable(const std::string& name, ConstMatrixRef values,
                         const std::vector<std::string>& columns) {
  WriteCsv(folder_.Stage(name + ".csv"), columns, values);
}

void Outputs::WriteField(const std::string& name, ConstMatrixRef values, const Geometry& geometry,
                         const std::string& title, plot::Palette palette) {
  Write(name, values);
  Summarize(name, fmt::format("{:.6g} to {:.6g}", values.minCoeff(), values.maxCoeff()));
  Plot(name, values.col(0), geometry, values.cols() > 1 ? title + ", first column" : title,
       palette);
}

void Outputs::Plot(const std::string& name, ConstVectorRef values, const Geometry& geometry,
                   const std::string& title, plot::Palette palette) {
  const Index times = CountTimes(geometry, values.size());
  const plot::Style style = {times > 1 ? title + ", mean over time" : title, palette,
                             geometry.lonlat, arguments_.Has("--plot-depth"), geometry.sites};
  if (!arguments_.Has("--plot") && !style.depth) return;
  const Eigen::Map<const Matrix> by_time(values.data(), values.size() / times, times);
  WriteFile(folder_.Stage(name + ".png"), Draw(geometry, by_time.rowwise().mean(), style));
}

void Outputs::WarnIfStale(const std::string& name) {
  const std::filesystem::path path = folder_.path() / (name + "." + format_);
  if (std::filesystem::exists(path)) warnings_.push_back(path.string() + " is from an earlier run");
}

void Outputs::Summarize(const std::string& label, const std::string& text) {
  summary_ += fmt::format("{:<12}{}\n", label, text);
}

void Outputs::Summarize(const client::Report& report) {
  Summarize("method",
            fmt::format("{}, estimated error {:.1e}", report.method, report.error_estimate));
  Summarize("cache", fmt::format("{}, {}", report.cache, ReadableBytes(report.bytes)));
  Summarize("seconds", fmt::format("{:.3f} to build, {:.3f} to compute", report.build_seconds,
                                   report.compute_seconds));
}

void Outputs::Finish(client::Report report, const Inputs& inputs) {
  std::vector<std::string>& warnings = report.warnings;
  warnings.insert(warnings.begin(), inputs.warnings().begin(), inputs.warnings().end());
  warnings.insert(warnings.end(), warnings_.begin(), warnings_.end());
  const std::chrono::duration<double> total = std::chrono::steady_clock::now() - start_;
  const std::string json = ReportJson(report, fields_, total.count(), folder_.names());
  WriteFile(folder_.Stage("report.json"), json);
  folder_.Commit();

  PrintWarnings(warnings);
  Summarize("wrote",
            fmt::format("{} in {}", fmt::join(folder_.names(), ", "), folder_.path().string()));
  fmt::print("{}", summary_);
}

}  // namespace hcov::cli
