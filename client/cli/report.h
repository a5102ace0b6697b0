#pragma once

#include <cstdint>
#include <string>
#include <utility>
#include <variant>
#include <vector>

#include "hcov/detail/client/cache.h"
#include "hcov/detail/client/filter.h"
#include "hcov/detail/client/job.h"
#include "hcov/detail/client/report.h"

namespace hcov::cli {

/// What a command adds to report.json, by name.
using ReportValue = std::variant<bool, double, std::int64_t, std::string, std::vector<double>,
                                 std::vector<std::string>>;
using ReportFields = std::vector<std::pair<std::string, ReportValue>>;

/// The text of report.json.
std::string ReportJson(const client::Report& report, const ReportFields& fields,
                       double total_seconds, const std::vector<std::string>& files);

/// What `hcov cache` prints with --json.
std::string EntriesJson(const std::vector<client::CacheEntry>& entries);
std::string DetailsJson(const client::EntryDetails& details);
std::string ModelsJson(const std::vector<client::PublishedModel>& models);

/// What `hcov filter list` prints with --json.
std::string FiltersJson(const std::vector<client::FilterSummary>& filters, bool with_owners);
std::string JobsJson(const std::vector<client::JobSummary>& jobs);
std::string CallsJson(const std::vector<client::CallSummary>& calls);

}  // namespace hcov::cli
