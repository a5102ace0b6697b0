#include "core/posterior/kriging/quadratic_steps.h"

#include <algorithm>
#include <numeric>

#include "core/base/error.h"
#include "core/base/memory.h"

namespace hcov {

StepIndex::StepIndex(const SkeletonFactor& factor, const CrossEntries& entries)
    : evaluator_(entries.round.evaluator),
      sites_(entries.round.sites.rows(), entries.round.sites.cols()),
      scales_(sites_.rows()) {
  RequireIn("factor", factor.scales().size() == sites_.rows(),
            "{} rows; it must have one per site, {}", factor.scales().size(), sites_.rows());
  for (Index i = 0; i < sites_.rows(); ++i) {
    sites_.row(factor.places()[i]) = entries.round.sites.row(i);
    scales_[factor.places()[i]] = entries.site_scale[i] / factor.scales()[i];
  }
  if ((scales_.array() == 1).all()) scales_.resize(0);

  for (const SkeletonFactor::Round& round : factor.rounds()) {
    for (const Elimination& step : round) {
      steps_.push_back(&step);
      Int32s& inputs = inputs_.emplace_back(step.coupled.begin(),
                                            step.coupled.begin() + step.interpolation.cols());
      inputs.insert(inputs.end(), step.redundant.begin(), step.redundant.end());
    }
  }
  lower_.resize(evaluator_.dimension(), size());
  upper_.resize(evaluator_.dimension(), size());
  double widest = 0;
  for (int id = 0; id < size(); ++id) {
    const Matrix points = sites_.leftCols(lower_.rows())(inputs_[id], Eigen::all);
    lower_.col(id) = points.colwise().minCoeff();
    upper_.col(id) = points.colwise().maxCoeff();
    widest = std::max(widest, (upper_.col(id) - lower_.col(id)).norm());
    widest_so_far_.push_back(widest);
  }
  ListReaders();
}

void StepIndex::ListReaders() {
  first_reader_.assign(sites_.rows() + 1, 0);
  for (const Int32s& inputs : inputs_) {
    for (const std::int32_t place : inputs) ++first_reader_[place];
  }
  std::partial_sum(first_reader_.begin(), first_reader_.end(), first_reader_.begin());
  readers_.resize(first_reader_.back());
  for (int id = size() - 1; id >= 0; --id) {
    for (const std::int32_t place : inputs_[id]) readers_[--first_reader_[place]] = id;
  }
}

int StepIndex::FirstWiderThan(double diameter) const {
  return static_cast<int>(std::upper_bound(widest_so_far_.begin(), widest_so_far_.end(), diameter) -
                          widest_so_far_.begin());
}

void StepIndex::Fill(std::span<const std::int32_t> places, const Matrix& targets,
                     double* out) const {
  const Matrix points = sites_(places, Eigen::all);
  evaluator_.Fill(points, targets, out, targets.rows());
  if (scales_.size() == 0) return;
  Eigen::Map<RowMatrix> rows(out, points.rows(), targets.rows());
  for (Index i = 0; i < rows.rows(); ++i) rows.row(i) *= scales_[places[i]];
}

Eigen::Map<RowMatrix> StepIndex::Whiten(int id, double* values, Index width) const {
  const RowMatrix& interpolation = step(id).interpolation;
  Eigen::Map<RowMatrix> skeleton(values, interpolation.cols(), width);
  Eigen::Map<RowMatrix> redundant(values + skeleton.size(), interpolation.rows(), width);
  Eigen::Map<RowMatrix> whitened(redundant.data() + redundant.size(), redundant.rows(), width);
  WhitenRedundant(step(id), skeleton, redundant, whitened, whitened.data() + whitened.size());
  return whitened;
}

bool StepIndex::MayMatter(int id, const Vector& lower, const Vector& upper, const Matrix& sample,
                          double negligible) const {
  constexpr Index kProbes = 8;
  const auto own_lower = lower_.col(id);
  const auto own_upper = upper_.col(id);
  const double gap = (own_lower - upper).cwiseMax(lower - own_upper).cwiseMax(0).norm();
  if (gap > evaluator_.support_radius()) return false;
  if (gap <= 0.4 * std::max((upper - lower).norm(), (own_upper - own_lower).norm())) return true;
  // A kink may cross the box anywhere.
  if (!evaluator_.smooth_away_from_origin()) return true;

  Index nearest = 0;
  const Eigen::RowVectorXd centre = 0.5 * (own_lower + own_upper).transpose();
  (sample.leftCols(centre.size()).rowwise() - centre).rowwise().squaredNorm().minCoeff(&nearest);
  Matrix probes(kProbes, sample.cols());
  probes.row(0) = sample.row(nearest);
  for (Index i = 1; i < kProbes; ++i) {
    probes.row(i) = sample.row((i - 1) * (sample.rows() - 1) / (kProbes - 2));
  }
  Buffer<double> values(4 * std::ssize(inputs_[id]) * kProbes);
  Fill(inputs_[id], probes, values.data());
  return !(Whiten(id, values.data(), kProbes).colwise().squaredNorm().maxCoeff() <= negligible);
}

}  // namespace hcov
