#include "core/fit/several/signals.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/refine.h"
#include "core/base/symmetric.h"
#include "core/model/arrays.h"
#include "core/model/one_kernel.h"
#include "core/model/prior_parts.h"
#include "core/operator/sparse_matrix.h"

namespace hcov {
namespace {

// Each moves a maximum by about half as many standard errors. The second clears compression's
// error.
constexpr double kExactStep = 1e-5;
constexpr double kCompressedStep = 1e-2;

SparseMatrix SparseEntries(const Resources& resources, const Prior& term) {
  const auto covariance =
      SparseCovariance(*ToSparse(resources, "covariance", std::get<SparseArray>(term.source)));
  return *SparseEntriesOf(*covariance);
}

}  // namespace

void Signal::AddTo(Matrix& sum, double weight) const {
  if (dense.size() > 0) {
    sum += weight * dense;
  } else {
    sum += weight * sparse;
  }
}

TermLikelihood::TermLikelihood(const Resources& resources, const std::vector<SeenTerm>& terms,
                               Index count, double tolerance)
    : resources_(resources),
      context_(resources.context().Quiet()),
      terms_(terms),
      what_(fmt::format("observations: a fit to {} of them", count)),
      count_(count),
      // The search needs this much accuracy, whatever is asked of the result.
      tolerance_(std::min({tolerance, 1e-5, 0.05 / static_cast<double>(count)})),
      operator_tolerance_(RoundToDecade(tolerance_ / 10)) {
  for (const SeenTerm& term : terms) seen_.push_back(term.seen);
}

double TermLikelihood::step() const { return IsExact(method_) ? kExactStep : kCompressedStep; }

Signal TermLikelihood::Project(const Component& component) {
  const SeenTerm& term = terms_[component.term];
  const MeasurementMatrix& h = seen_[component.term];
  Signal signal;
  const bool picks = term.picks && h.sparse() == term.seen.sparse();
  return term.leaf.Blamed([&] {
    if (picks && std::holds_alternative<SparseArray>(component.unit.source)) {
      signal.sparse = *h.sparse() * SparseEntries(resources_, component.unit) *
                      SparseMatrix(h.sparse()->transpose());
      return std::move(signal);
    }
    OwnResources own(resources_, what_);
    const bool is_sparse = h.sparse() != nullptr && IsSparse(*h.sparse());
    // For values at points, the entries themselves are the projection.
    const Prior unit = Lowered(component.unit);
    const bool sums =
        picks && unit.field() && (h.cols() <= 2 * h.rows() || unit.field()->has_levels());
    const PriorParts prior(PriorSource(own, unit), is_sparse ? h.rows() : 0,
                           sums ? Method::kDense : unit.method);
    const Cached<Covariance> q = prior.GetCovariance(prior.Decades(operator_tolerance_).front());
    if (!prior.is_exact() || (IsExact(method_) && prior.method() == Method::kFft)) {
      method_ = IsExact(prior.method()) && !prior.is_exact() ? Method::kH2 : prior.method();
    }
    const Lease room =
        resources_.Reserve(what_, prior.ProjectingBytes(*q.value, h.rows(), h.dense() != nullptr));
    signal.dense = hcov::Project(*q.value, h, h, context_);
    Symmetrize(signal.dense);
    return std::move(signal);
  });
}

const std::map<std::string, Signal>& TermLikelihood::SignalsOf(
    const std::vector<Component>& components) {
  std::erase_if(signals_, [&](const auto& entry) {
    return std::ranges::count(components, entry.first, &Component::key) == 0;
  });
  for (const Component& component : components) {
    if (!signals_.contains(component.key)) signals_.emplace(component.key, Project(component));
  }
  return signals_;
}

// The error is what changes under operators that are 100 times as tight.
void TermLikelihood::Settle(const std::vector<Component>& components) {
  const auto evaluate_to = [&](double tolerance) {
    operator_tolerance_ = tolerance;
    signals_.clear();
    Forget();
    return Evaluate(components);
  };
  Evaluation loose = Evaluate(components);
  if (IsExact(method_)) return;
  Refine({.goal = tolerance_,
          .first = operator_tolerance_,
          .tightest = 100 * kTightestTolerance,
          .boldest = 0.01,
          .mildest = 0.01},
         [&](double aim) {
           const Evaluation tight = evaluate_to(RoundToDecade(aim / 100));
           operator_error_ = (std::abs(loose.log_determinant - tight.log_determinant) +
                              std::abs(loose.quadratic - tight.quadratic)) /
                             2;
           loose = tight;
           return Attempt{operator_error_ / static_cast<double>(count_)};
         });
}

}  // namespace hcov
