#pragma once

#include <chrono>
#include <string>
#include <vector>

#include "client/cli/model_options.h"
#include "client/cli/report.h"
#include "client/formats/history_file.h"
#include "client/formats/plot/scale.h"
#include "client/formats/result_files.h"

namespace hcov::cli {

/// With --missing, which every command takes too.
OptionGroup CommonOptions();

/// The files and the summary of a run. None of it shows before Finish().
class Outputs {
 public:
  /// Refuses an unusable --out or --format.
  explicit Outputs(const Arguments& arguments);

  /// Tells where the fields will lie, and refuses a format that cannot hold them. Call it before
  /// computing.
  void Locate(const Prior& prior);

  /// Writes a result that is no field. `columns` are for a format that names them.
  void Write(const std::string& name, ConstMatrixRef values,
             const std::vector<std::string>& columns = {});
  void Write(const std::string& name, const SparseMatrix& matrix);
  /// Writes `name`.csv, whatever the format.
  void WriteTable(const std::string& name, ConstMatrixRef values,
                  const std::vector<std::string>& columns, const ColumnLabels& labels = {});
  /// A CSV file also names the terms.
  void WriteDrift(const Vector& drift, const std::vector<std::string>& terms);

  /// Writes a result with a row per unknown.
  void WriteField(const ResultField& field);
  /// The same for one with a row per window and point. `windows` are their labels.
  void WriteByWindow(const ResultField& field, const Vector& windows);
  /// Writes `field` as `name`, adds its range to the summary and, with --plot, draws its first
  /// column.
  void ShowField(const std::string& name, const ResultField& field,
                 plot::Palette palette = plot::Palette::kViridis);
  /// For a result with a field per step. Call FinishHistory once it has them all.
  HistoryFile BeginHistory(const std::string& name);
  void FinishHistory(HistoryFile& history, const std::string& title, const TimeAxis& times);
  /// Only draws, and only with --plot. Of a field at several times it draws the mean over time.
  void Plot(const std::string& name, ConstVectorRef values, const Geometry& geometry,
            const std::string& title, plot::Palette palette = plot::Palette::kViridis);
  /// The same for a value per unknown, with a picture for each part.
  void PlotParts(const std::string& name, ConstVectorRef values, const std::string& title,
                 plot::Palette palette);
  bool draws() const { return arguments_.Has("--plot") || arguments_.Has("--plot-depth"); }

  void WritePicture(const std::string& name, std::string_view png);
  void WriteText(const std::string& file, std::string_view text);

  /// Warns if the folder holds a result of this name, which this run does not replace.
  void WarnIfStale(const std::string& name) { files_.Omit(name); }

  /// Adds a field to report.json.
  void Record(std::string name, ReportValue value) {
    fields_.emplace_back(std::move(name), std::move(value));
  }

  void Summarize(const std::string& label, const std::string& text);
  /// Adds method, cache, error and time to the summary.
  void Summarize(const client::Report& report);

  /// Writes report.json, moves all files into place, and prints the warnings and the summary.
  void Finish(client::Report report, const Inputs& inputs);

 private:
  struct Part {
    std::string name;
    Index first = 0;
    Index size = 0;
    Geometry geometry;
    TimeAxis time;
  };

  /// With parts, the whole has no places: it is an array, and each part a field of its own.
  void WriteNamed(const std::string& name, const ResultField& field);

  const Arguments& arguments_;
  std::chrono::steady_clock::time_point start_ = std::chrono::steady_clock::now();
  ResultFolder folder_;
  ResultFiles files_;
  Geometry geometry_;
  TimeAxis time_;
  std::vector<Part> parts_;
  ReportFields fields_;
  std::string summary_;
};

}  // namespace hcov::cli
