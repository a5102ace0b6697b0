#pragma once

#include "client/cli/model_options.h"

namespace hcov::cli {

/// Point data as the server takes them. Several variables have a row each for every site.
struct SiteRows {
  Matrix places;  ///< The coordinates of each row.
  client::PointValues values;
  Count count;
};

/// Reads the coordinates that `option` names, and the --site- tables.
SiteRows ReadSiteRows(Inputs& inputs, const std::string& option, const Prior& prior);

}  // namespace hcov::cli
