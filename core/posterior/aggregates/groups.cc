#include "core/posterior/aggregates/groups.h"

#include <cmath>
#include <map>
#include <string_view>

#include "core/base/error.h"

namespace hcov {
namespace {

// Those of each label, ascending.
std::vector<Indices> MembersOf(std::string_view field, const Vector& labels,
                               std::string_view weight_field, const Vector& weights,
                               std::string_view unit) {
  std::map<double, Indices> by_label;
  for (Index i = 0; i < labels.size(); ++i) {
    const double label = labels[i];
    if (std::isnan(label)) continue;
    RequireIn(field, label >= 0 && std::isfinite(label) && label == std::floor(label),
              "{} in row {}; a label must be a whole number from 0, or NaN for none", label, i + 1);
    Require(weights[i] >= 0 && std::isfinite(weights[i]),
            "{}: {} in row {}; values must be finite and at least 0", weight_field, weights[i],
            i + 1);
    by_label[label].push_back(i);
  }
  RequireIn(field, !by_label.empty(), "no {} has a label", unit);
  std::vector<Indices> members;
  for (auto& [label, indices] : by_label) {
    RequireIn(field, label == static_cast<double>(members.size()),
              "no {} has the label {}; labels must run from 0 without gaps", unit, members.size());
    members.push_back(std::move(indices));
  }
  return members;
}

}  // namespace

SparseMatrix GroupMatrix(const GroupVectors& groups) {
  const auto regions = MembersOf("regions", groups.regions, "areas", groups.areas, "point");
  const auto windows = MembersOf("windows", groups.windows, "durations", groups.durations, "time");
  const Index points = groups.regions.size();
  SparseMatrix a(std::ssize(windows) * std::ssize(regions), groups.windows.size() * points);
  a.resizeNonZeros(groups.regions.array().isFinite().count() *
                   groups.windows.array().isFinite().count());
  Index row = 0;
  Index filled = 0;
  for (const Indices& times : windows) {
    const double length = groups.durations(times).sum();
    RequireIn("durations", length > 0 && std::isfinite(length),
              "those of the window that holds time {} sum to {}; a mean needs a "
              "positive, finite sum",
              times.front() + 1, length);
    for (const Indices& region : regions) {
      for (const Index time : times) {
        for (const Index point : region) {
          a.innerIndexPtr()[filled] = time * points + point;
          a.valuePtr()[filled++] = groups.durations[time] / length * groups.areas[point];
        }
      }
      a.outerIndexPtr()[++row] = filled;
    }
  }
  return a;
}

}  // namespace hcov
