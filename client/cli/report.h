#pragma once

#include <string>
#include <vector>

#include "client/cpp/report.h"

namespace hcov::cli {

/// The text of report.json.
std::string ReportJson(const client::Report& report, double total_seconds,
                       const std::vector<std::string>& files);

}  // namespace hcov::cli
