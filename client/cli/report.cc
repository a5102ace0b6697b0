#include "client/cli/report.h"

#include <nlohmann/json.hpp>

namespace hcov::cli {

std::string ReportJson(const client::Report& report, double total_seconds,
                       const std::vector<std::string>& files) {
  nlohmann::ordered_json json;
  json["method"] = report.method;
  json["cache"] = report.cache;
  json["bytes"] = report.bytes;
  json["error_estimate"] = report.error_estimate;
  json["warnings"] = report.warnings;
  json["seconds"]["build"] = report.build_seconds;
  json["seconds"]["compute"] = report.compute_seconds;
  json["seconds"]["total"] = total_seconds;
  if (report.rms_misfit) {
    json["rms_misfit"] = *report.rms_misfit;
    json["drift_names"] = report.drift_names;
  }
  if (report.residual) json["residual"] = *report.residual;
  if (report.log_determinant) json["logdet"] = *report.log_determinant;
  if (!report.solver.empty()) {
    json["solver"] = report.solver;
    json["preconditioner"] = report.preconditioner;
    json["iterations"] = report.iterations;
  }
  json["files"] = files;
  // Warnings quote file names, which need not be UTF-8.
  return json.dump(2, ' ', false, nlohmann::ordered_json::error_handler_t::replace) + "\n";
}

}  // namespace hcov::cli
