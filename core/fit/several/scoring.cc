#include "core/fit/several/scoring.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/refine.h"
#include "core/base/symmetric.h"
#include "core/model/arrays.h"
#include "core/model/prior_parts.h"
#include "core/operator/exact_rows.h"
#include "core/operator/sparse_matrix.h"
#include "core/plan/routes.h"
#include "core/posterior/system/dense_system.h"
#include "core/solver/system.h"

namespace hcov {
namespace {

// Each moves a maximum by about half as many standard errors. The second clears compression's
// error.
constexpr double kExactStep = 1e-5;
constexpr double kCompressedStep = 1e-2;
// Ψ, P and two more while that is formed.
constexpr Index kWorkingMatrices = 4;

SparseMatrix SparseEntries(const Resources& resources, const Prior& term) {
  const auto covariance =
      SparseCovariance(*ToSparse(resources, "covariance", std::get<SparseArray>(term.source)));
  return *SparseEntriesOf(*covariance);
}

}  // namespace

Scoring::Scoring(const Resources& resources, const std::vector<SeenTerm>& terms,
                 const Contrasts& data, double tolerance)
    : resources_(resources),
      context_(resources.context().Quiet()),
      terms_(terms),
      data_(data),
      tolerance_(tolerance),
      what_(fmt::format("observations: a fit to {} of them", data.size())),
      operator_tolerance_(RoundToDecade(tolerance / 10)) {
  for (const SeenTerm& term : terms) seen_.push_back(term.seen);
  TryToReduce();
}

// With one independent noise, many observations say no more than one for each unknown of each term.
void Scoring::TryToReduce() {
  const SeenTerm& last = terms_.back();
  const auto fields = std::span(terms_).first(terms_.size() - 1);
  if (std::ranges::any_of(fields, &SeenTerm::is_noise) ||
      std::ranges::any_of(fields,
                          [](const SeenTerm& term) { return term.seen.sparse() == nullptr; }) ||
      !std::holds_alternative<SparseArray>(last.leaf.prior.source)) {
    return;
  }
  Index touched = 0;
  Index columns = 0;
  for (const SeenTerm& term : fields) {
    touched += (ColumnWeights(term.seen, term.seen.cols()).array() > 0).count();
    columns += term.seen.cols();
  }
  if (!SuitsReduction(data_.size(), touched)) return;
  const SparseMatrix noise = Project({std::ssize(fields), last.leaf.prior, "", 1}).sparse;
  const Vector variances = noise.diagonal();
  if (noise.nonZeros() > variances.size() || !(variances.minCoeff() > 0)) return;

  // The drift must lie among what the terms see, which a scale of zero would undo.
  const Lease room = resources_.Reserve(what_, 2 * SystemBytes(touched, columns));
  SparseMatrix transposed(0, data_.size());
  for (const SeenTerm& term : fields)
    transposed = StackRows(transposed, term.seen.sparse()->transpose());
  reduction_.emplace(
      MeasurementMatrix(std::make_shared<const SparseMatrix>(transposed.transpose())),
      variances.cwiseInverse(), context_);
  if (SafeNorm(reduction_->Expand(reduction_->Reduce(data_.drift)) - data_.drift) > 1e-7) {
    reduction_.reset();
    return;
  }
  const MeasurementMatrix reduced(std::make_shared<const SparseMatrix>(reduction_->Operator()));
  for (Index first = 0; MeasurementMatrix& seen : std::span(seen_).first(fields.size())) {
    seen = reduced.Columns(first, seen.cols());
    first += seen.cols();
  }
}

double Scoring::step() const { return IsExact(method_) ? kExactStep : kCompressedStep; }

Scoring::Signal Scoring::Project(const Component& component) {
  const SeenTerm& term = terms_[component.term];
  const MeasurementMatrix& h = seen_[component.term];
  Signal signal;
  if (reduction_ && term.is_noise) {
    signal.sparse = Selection(AllIndices(reduction_->rows()), reduction_->rows());
    return signal;
  }
  return term.leaf.Blamed([&] {
    if (term.picks && !reduction_ && std::holds_alternative<SparseArray>(component.unit.source)) {
      signal.sparse = *h.sparse() * SparseEntries(resources_, component.unit) *
                      SparseMatrix(h.sparse()->transpose());
      return std::move(signal);
    }
    OwnResources own(resources_, what_);
    const bool is_sparse = h.sparse() != nullptr && IsSparse(*h.sparse());
    // For values at points, the entries themselves are the projection.
    const bool sums = term.picks && component.unit.field() && h.cols() <= 2 * h.rows();
    const PriorParts prior(PriorSource(own, component.unit), is_sparse ? h.rows() : 0,
                           sums ? Method::kDense : component.unit.method);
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

double Scoring::NoiseOf(const std::vector<Component>& components) const {
  const bool has_noise = !components.empty() && terms_[components.back().term].is_noise;
  return has_noise ? components.back().weight : 0;
}

const SolvedTrial& Scoring::Evaluate(const std::vector<Component>& components) {
  std::vector<std::pair<std::string, double>> named;
  for (const Component& component : components) named.emplace_back(component.key, component.weight);
  if (trial_.dense && named == last_) return trial_.solved;
  trial_ = {};
  last_ = std::move(named);
  std::erase_if(signals_, [&](const auto& entry) {
    return std::ranges::count(components, entry.first, &Component::key) == 0;
  });
  const Index size = reduction_ ? reduction_->rows() : data_.size();
  if (const Index matrices = std::ssize(components) + kWorkingMatrices; matrices > room_for_) {
    room_ = nullptr;
    room_ = resources_.Reserve(what_, 8 * static_cast<double>(matrices) * std::pow(size, 2));
    room_for_ = matrices;
  }
  Matrix psi = LargeMatrix(size, size);
  psi.setZero();
  for (const Component& component : components) {
    auto found = signals_.find(component.key);
    if (found == signals_.end()) found = signals_.emplace(component.key, Project(component)).first;
    const auto& [dense, sparse] = found->second;
    if (dense.size() > 0) {
      psi += component.weight * dense;
    } else {
      psi += component.weight * sparse;
    }
  }
  if (!psi.allFinite() || (reduction_ && !(NoiseOf(components) > 0))) FailAsSingular(1);
  trial_ = SolveDensely(std::move(psi), data_, reduction_ ? &*reduction_ : nullptr,
                        NoiseOf(components), method_, context_);
  return trial_.solved;
}

Scoring::Contraction Scoring::Contract(const Signal& signal, const Matrix& inverse) const {
  if (signal.dense.size() > 0) {
    return {signal.dense.cwiseProduct(inverse).sum(), signal.dense * trial_.weights};
  }
  return {signal.sparse.cwiseProduct(inverse).sum(), signal.sparse * trial_.weights};
}

// For the derivative Ψᵢ along a coordinate and uᵢ = Ψᵢ ξ, the gradient is (ξᵀ uᵢ − tr P Ψᵢ) / 2,
// and the average of the observed and the expected information is uᵢᵀ P uⱼ / 2.
Slope Scoring::SlopeOf(const std::vector<Component>& components,
                       const std::vector<std::vector<Component>>& moved) {
  const double quadratic = Evaluate(components).evaluation.quadratic;
  const Vector& weights = trial_.weights;
  const Matrix inverse =
      trial_.dense->InverseAt(AllIndices(weights.size()), false, context_).values;
  std::map<std::string, Contraction> known;
  for (const auto& [key, signal] : signals_) known.emplace(key, Contract(signal, inverse));

  const Index count = std::ssize(moved);
  const double length = step();
  Matrix products = Matrix::Zero(weights.size(), count);
  Vector traces = Vector::Zero(count);
  Vector of_noise(count);
  for (Index i = 0; i < count; ++i) {
    // What does not change cancels here, before any rounding.
    std::map<std::string, double> changes;
    for (const Component& component : components) changes[component.key] -= component.weight;
    for (const Component& component : moved[i]) {
      changes[component.key] += component.weight;
      if (!known.contains(component.key)) {
        known.emplace(component.key, Contract(Project(component), inverse));
      }
    }
    for (const auto& [key, change] : changes) {
      traces[i] += change / length * known.at(key).trace;
      products.col(i) += change / length * known.at(key).product;
    }
    of_noise[i] = reduction_ ? (NoiseOf(moved[i]) / NoiseOf(components) - 1) / length : 0;
  }
  Slope slope = {(products.transpose() * weights - traces) / 2,
                 products.transpose() * (inverse * products) / 2};
  if (!reduction_) return slope;
  // What the reduction leaves out of the data is noise alone.
  const double left = quadratic - weights.dot(reduction_->Reduce(data_.values).col(0));
  slope.gradient += (left - static_cast<double>(data_.size() - weights.size())) / 2 * of_noise;
  slope.information += left / 2 * of_noise * of_noise.transpose();
  return slope;
}

// The error is what changes under operators that are 100 times as tight.
void Scoring::Settle(const std::vector<Component>& components) {
  const auto evaluate_to = [&](double tolerance) {
    operator_tolerance_ = tolerance;
    signals_.clear();
    trial_ = {};
    return Evaluate(components).evaluation;
  };
  Evaluation loose = Evaluate(components).evaluation;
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
           return Attempt{operator_error_ / static_cast<double>(data_.size())};
         });
}

}  // namespace hcov
