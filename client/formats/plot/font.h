#pragma once

#include <Eigen/Core>
#include <string_view>

namespace hcov::plot {

/// A line of ASCII text as the share of each pixel that ink covers, indexed by (x, y).
Eigen::ArrayXXf RenderText(std::string_view text, int pixel_size);

}  // namespace hcov::plot
