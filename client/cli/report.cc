#include "client/cli/report.h"

#include <nlohmann/json.hpp>

namespace hcov::cli {
namespace {

using Json = nlohmann::ordered_json;

// Escaping all but ASCII keeps other users' names from steering a terminal. Warnings quote file
// names, which need not be UTF-8.
std::string Dump(const Json& json, bool for_terminal = true) {
  return json.dump(2, ' ', for_terminal, Json::error_handler_t::replace) + "\n";
}

Json ToJson(const client::CacheEntry& entry) {
  return {{"id", entry.id},
          {"kind", entry.kind},
          {"description", entry.description},
          {"method", entry.method},
          {"unknowns", entry.unknowns},
          {"tolerance", entry.tolerance},
          {"bytes", entry.bytes},
          {"build_seconds", entry.build_seconds},
          {"hits", entry.hits},
          {"idle_seconds", entry.idle_seconds},
          {"pinned", entry.pinned},
          {"users", entry.users}};
}

}  // namespace

std::string ReportJson(const client::Report& report, const ReportFields& fields,
                       double total_seconds, const std::vector<std::string>& files) {
  Json json;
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
  if (report.reduced_chi_square) json["reduced_chi_square"] = *report.reduced_chi_square;
  if (report.signal_degrees_of_freedom) {
    json["signal_degrees_of_freedom"] = *report.signal_degrees_of_freedom;
  }
  if (report.sampling_error) json["sampling_error"] = *report.sampling_error;
  if (report.residual) json["residual"] = *report.residual;
  if (report.log_determinant) json["logdet"] = *report.log_determinant;
  if (!report.solver.empty()) {
    json["solver"] = report.solver;
    if (!report.preconditioner.empty()) json["preconditioner"] = report.preconditioner;
    json["iterations"] = report.iterations;
  }
  for (const auto& [name, value] : fields) {
    json[name] = std::visit([](const auto& held) { return Json(held); }, value);
  }
  json["files"] = files;
  return Dump(json, /*for_terminal=*/false);
}

std::string EntriesJson(const std::vector<client::CacheEntry>& entries) {
  Json json = Json::array();
  for (const client::CacheEntry& entry : entries) json.push_back(ToJson(entry));
  return Dump(json);
}

std::string DetailsJson(const client::EntryDetails& details) {
  Json json = ToJson(details.entry);
  json["levels"] = Json::array();
  for (const client::LevelRanks& at : details.levels) {
    json["levels"].push_back({{"level", at.level},
                              {"nodes", at.nodes},
                              {"mean_rank", at.mean_rank},
                              {"largest_rank", at.largest_rank}});
  }
  return Dump(json);
}

std::string ModelsJson(const std::vector<client::PublishedModel>& models) {
  Json json = Json::array();
  for (const client::PublishedModel& model : models) {
    json.push_back({{"name", model.name},
                    {"owner", model.owner},
                    {"unknowns", model.unknowns},
                    {"times", model.times},
                    {"kernel", model.kernel},
                    {"bytes", model.bytes},
                    {"durable", model.durable}});
  }
  return Dump(json);
}

std::string FiltersJson(const std::vector<client::FilterSummary>& filters, bool with_owners) {
  Json json = Json::array();
  for (const client::FilterSummary& filter : filters) {
    json.push_back({{"name", filter.name},
                    {"step", filter.step},
                    {"unknowns", filter.unknowns},
                    {"observations", filter.observations},
                    {"algorithm", filter.algorithm},
                    {"rank", filter.rank},
                    {"truncation", filter.truncation},
                    {"bytes", filter.bytes},
                    {"durable", filter.durable}});
    if (with_owners) json.back()["owner"] = filter.owner;
  }
  return Dump(json);
}

std::string JobsJson(const std::vector<client::JobSummary>& jobs) {
  Json json = Json::array();
  for (const client::JobSummary& job : jobs) {
    json.push_back({{"name", job.name},
                    {"owner", job.owner},
                    {"rpc", job.rpc},
                    {"state", job.state},
                    {"age_seconds", job.age_seconds},
                    {"seconds", job.seconds},
                    {"bytes", job.bytes},
                    {"durable", job.durable},
                    {"error", job.error}});
  }
  return Dump(json);
}

std::string CallsJson(const std::vector<client::CallSummary>& calls) {
  Json json = Json::array();
  for (const client::CallSummary& call : calls) {
    json.push_back({{"id", call.id},
                    {"user", call.user},
                    {"rpc", call.rpc},
                    {"seconds", call.seconds},
                    {"bytes", call.bytes},
                    {"stage", call.stage},
                    {"peer", call.peer}});
  }
  return Dump(json);
}

}  // namespace hcov::cli
