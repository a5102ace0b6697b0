#pragma once

#include <string>
#include <vector>

#include "client/cpp/cache.h"
#include "client/cpp/report.h"

namespace hcov::cli {

/// The text of report.json.
std::string ReportJson(const client::Report& report, double total_seconds,
                       const std::vector<std::string>& files);

/// What `hcov cache` prints with --json.
std::string EntriesJson(const std::vector<client::CacheEntry>& entries);
std::string DetailsJson(const client::EntryDetails& details);
std::string ModelsJson(const std::vector<client::PublishedModel>& models);

}  // namespace hcov::cli
