#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "client/formats/columns.h"
#include "client/formats/records.h"

namespace hcov {

/// How a text table is laid out.
struct TextLayout {
  char delimiter = kWhitespace;
  Index width = 0;
  NameRows names;
  std::string_view body;  ///< The text after titles and headers.
  Index body_line = 1;
  Indices cell_counts;  ///< As a Geo-EAS header of a grid gives them.
  std::vector<std::string> warnings;
};

/// Works out the layout of a delimited, whitespace or Geo-EAS table from its first lines.
TextLayout DetectLayout(const std::string& path, std::string_view text);

}  // namespace hcov
