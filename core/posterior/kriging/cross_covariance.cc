#include "core/posterior/kriging/cross_covariance.h"

#include <algorithm>

#include "core/posterior/kriging/cross_product.h"
#include "core/posterior/kriging/quadratic_forms.h"

namespace hcov {

struct CrossCovariance::Parts : CrossProblem {};

CrossCovariance::CrossCovariance(const Points& targets, const Points& sites, Vector site_scale,
                                 const Kernel& kernel, Vector target_scale)
    : parts_(std::make_unique<const Parts>(
          Parts{{CrossEntries(targets, sites, std::move(site_scale), kernel), targets, sites,
                 kernel, std::move(target_scale)}})) {}

CrossCovariance::~CrossCovariance() = default;

RowMatrix CrossCovariance::Rows(IndexSpan targets) const { return parts_->entries.Rows(targets); }

CrossCovariance::Product CrossCovariance::Apply(ConstMatrixRef weights,
                                                const Vector& allowed_errors,
                                                const Context& context) const {
  return MultiplyCross(*parts_, weights, allowed_errors, {}, context);
}

Vector CrossCovariance::QuadraticForms(const Factorization& factor, double allowed_error,
                                       const Context& context) const {
  return ComputeForms(parts_->entries, factor, allowed_error, context).values;
}

double CrossCovariance::WorkspaceBytes(Index targets, Index sites, Index columns,
                                       std::size_t memory_limit) {
  const double points = 64 * static_cast<double>(targets + sites);
  return points + std::max(CrossProductBytes(targets, sites, columns, memory_limit),
                           QuadraticFormsBytes(targets, sites, memory_limit));
}

}  // namespace hcov
