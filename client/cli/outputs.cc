#include "client/cli/outputs.h"

#include <fmt/format.h>

#include <cstdio>
#include <limits>
#include <utility>

#include "client/cli/display.h"
#include "client/cli/report.h"
#include "client/formats/file.h"
#include "client/formats/matrix_market.h"
#include "client/formats/plot/plot.h"
#include "hcov/detail/client/text.h"

namespace hcov::cli {
namespace {

constexpr std::size_t kMostFilesListed = 12;

std::string ListFiles(const std::vector<std::string>& names) {
  if (names.size() <= kMostFilesListed) return fmt::format("{}", fmt::join(names, ", "));
  return fmt::format("{} and {} more files", names.front(), names.size() - 1);
}

Domain DomainOf(const Geometry& geometry, const TimeAxis& time) {
  Domain domain = {.size = geometry.size,
                   .lonlat = geometry.lonlat,
                   .time = time,
                   .projection = geometry.projection};
  if (geometry.mask) {
    domain.grid = &geometry.mask->grid;
    domain.cells = &geometry.mask->cells;
  } else if (geometry.grid) {
    domain.grid = &*geometry.grid;
    domain.size = geometry.grid->size();
  } else if (geometry.points) {
    domain.points = &geometry.points.values();
    if (geometry.mesh) domain.mesh = &*geometry.mesh;
  }
  return domain;
}

TimeAxis TimesOf(const Prior& prior) {
  return {.count = prior.times,
          .values = prior.time_values,
          .dated = prior.geometry.dated,
          .calendar = prior.geometry.calendar};
}

bool Fits(const ResultFiles& files, const Domain& domain) {
  try {
    files.CheckFits(domain);
    return true;
  } catch (const Error&) {
    return false;
  }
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
              {"--format", "NAME", "npy (default), csv, netcdf, geotiff, asc (ESRI ASCII) or vtk"},
              {"--plot", "", "Also draw the results as PNG files"},
              {"--plot-depth", "", "As --plot, with the last axis as depth, pointing down"},
              MissingOption(),
          }};
}

Outputs::Outputs(const Arguments& arguments)
    : arguments_(arguments),
      // A command that only plans has no --out, and writes nothing.
      folder_(arguments.Text("--out", P_tmpdir)),
      files_(folder_, arguments.Text("--format", "npy")) {}

void Outputs::Locate(const Prior& prior) {
  geometry_ = prior.geometry;
  time_ = TimesOf(prior);
  for (const Prior& part : prior.parts) {
    parts_.push_back({client::Printable(part.model.part), part.first, part.unknowns.size,
                      part.geometry, TimesOf(part)});
  }
  for (Index first = 0; const std::string& name : prior.variables) {
    parts_.push_back({client::Printable(name), first, prior.points, prior.geometry, {}});
    first += prior.points;
  }
  if (parts_.empty()) files_.CheckFits(DomainOf(geometry_, time_));
}

void Outputs::WriteNamed(const std::string& name, const ResultField& field) {
  if (parts_.empty()) return files_.WriteField(name, field, DomainOf(geometry_, time_));
  Write(name, field.values);
  for (const Part& part : parts_) {
    if (field.values.middleRows(part.first, part.size).array().isNaN().all()) {
      WarnIfStale(fmt::format("{}_{}", name, part.name));
      continue;
    }
    const ResultField own = {field.name, field.title,
                             field.values.middleRows(part.first, part.size), field.column_noun};
    const Domain domain = DomainOf(part.geometry, part.time);
    const std::string file = fmt::format("{}_{}", name, part.name);
    Fits(files_, domain) ? files_.WriteField(file, own, domain) : Write(file, own.values);
  }
}

void Outputs::Write(const std::string& name, ConstMatrixRef values,
                    const std::vector<std::string>& columns) {
  files_.WriteArray(name, values, columns);
}

void Outputs::Write(const std::string& name, const SparseMatrix& matrix) {
  WriteMatrixMarket(folder_.Stage(name + ".mtx"), matrix);
}

void Outputs::WriteTable(const std::string& name, ConstMatrixRef values,
                         const std::vector<std::string>& columns, const ColumnLabels& labels) {
  WriteCsv(folder_.Stage(name + ".csv"), columns, values, labels);
}

void Outputs::WriteDrift(const Vector& drift, const std::vector<std::string>& terms) {
  if (!files_.has_text_arrays()) return Write("drift", drift);
  Matrix table(drift.size(), 2);
  for (Index i = 0; i < drift.size(); ++i) table.row(i) << static_cast<double>(i), drift[i];
  WriteTable("drift", table, {"term", "drift"}, {{0, terms}});
}

void Outputs::WriteField(const ResultField& field) { WriteNamed(field.name, field); }

void Outputs::WriteByWindow(const ResultField& field, const Vector& windows) {
  TimeAxis axis;
  if (windows.size() > 1) axis = {"window", windows.size(), windows};
  files_.WriteField(field.name, field, DomainOf(geometry_, axis));
}

void Outputs::ShowField(const std::string& name, const ResultField& field, plot::Palette palette) {
  const ConstMatrixRef& values = field.values;
  WriteNamed(name, field);
  const auto range = [](ConstMatrixRef own) {
    return fmt::format("{:.6g} to {:.6g}", own.minCoeff(), own.maxCoeff());
  };
  if (parts_.empty()) Summarize(name, range(values));
  for (std::string label = name; const Part& part : parts_) {
    const auto own = values.middleRows(part.first, part.size);
    if (own.array().isNaN().all()) continue;  // A variance that was not asked for.
    Summarize(std::exchange(label, ""), fmt::format("{}: {}", part.name, range(own)));
  }
  PlotParts(name, values.col(0), values.cols() > 1 ? field.title + ", first column" : field.title,
            palette);
}

void Outputs::PlotParts(const std::string& name, ConstVectorRef values, const std::string& title,
                        plot::Palette palette) {
  if (parts_.empty()) Plot(name, values, geometry_, title, palette);
  for (const Part& part : parts_) {
    const auto own = values.segment(part.first, part.size);
    if (own.array().isNaN().all()) continue;
    Plot(fmt::format("{}_{}", name, part.name), own, part.geometry,
         fmt::format("{}: {}", title, part.name), palette);
  }
}

// Parts, and unknowns that have times of their own, lie on no one map.
HistoryFile Outputs::BeginHistory(const std::string& name) {
  return {folder_, name,
          files_.format() == ResultFiles::Format::kNpy || !parts_.empty() || time_.count > 0};
}

void Outputs::FinishHistory(HistoryFile& history, const std::string& title, const TimeAxis& times) {
  history.Finish(files_, title, DomainOf(geometry_, times));
}

void Outputs::Plot(const std::string& name, ConstVectorRef values, const Geometry& geometry,
                   const std::string& title, plot::Palette palette) {
  if (!draws()) return;
  const Index times = CountTimes(geometry, values.size());
  const plot::Style style = {times > 1 ? title + ", mean over time" : title, palette,
                             geometry.lonlat, arguments_.Has("--plot-depth"), geometry.sites};
  const Eigen::Map<const Matrix> by_time(values.data(), values.size() / times, times);
  WritePicture(name, Draw(geometry, by_time.rowwise().mean(), style));
}

void Outputs::WriteText(const std::string& file, std::string_view text) {
  WriteFile(folder_.Stage(file), text);
}

void Outputs::WritePicture(const std::string& name, std::string_view png) {
  WriteFile(folder_.Stage(name + ".png"), png);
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
  if (const std::vector<std::string> stale = files_.StaleFiles(); !stale.empty()) {
    warnings.push_back(fmt::format("{} {} from an earlier run", ListFiles(stale),
                                   stale.size() == 1 ? "is" : "are"));
  }
  const std::chrono::duration<double> total = std::chrono::steady_clock::now() - start_;
  const std::string json = ReportJson(report, fields_, total.count(), folder_.names());
  WriteFile(folder_.Stage("report.json"), json);
  folder_.Commit();

  PrintWarnings(warnings);
  Summarize("wrote", fmt::format("{} in {}", ListFiles(folder_.names()), folder_.path().string()));
  fmt::print("{}", summary_);
}

}  // namespace hcov::cli
