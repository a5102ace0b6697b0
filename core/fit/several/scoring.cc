#include "core/fit/several/scoring.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/memory.h"
#include "core/operator/exact_rows.h"
#include "core/operator/sparse_matrix.h"
#include "core/plan/routes.h"
#include "core/posterior/system/dense_system.h"
#include "core/solver/system.h"

namespace hcov {
namespace {

// Ψ, P and two more while that is formed.
constexpr Index kWorkingMatrices = 4;

}  // namespace

Scoring::Scoring(const Resources& resources, const std::vector<SeenTerm>& terms,
                 const Contrasts& data, double tolerance)
    : TermLikelihood(resources, terms, data.size(), tolerance), data_(data) {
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

Signal Scoring::Project(const Component& component) {
  if (!reduction_ || !terms_[component.term].is_noise) return TermLikelihood::Project(component);
  return {{}, Selection(AllIndices(reduction_->rows()), reduction_->rows())};
}

double Scoring::NoiseOf(const std::vector<Component>& components) const {
  const bool has_noise = !components.empty() && terms_[components.back().term].is_noise;
  return has_noise ? components.back().weight : 0;
}

const SolvedTrial& Scoring::Solve(const std::vector<Component>& components) {
  std::vector<std::pair<std::string, double>> named;
  for (const Component& component : components) named.emplace_back(component.key, component.weight);
  if (trial_.dense && named == last_) return trial_.solved;
  trial_ = {};
  last_ = std::move(named);
  const Index size = reduction_ ? reduction_->rows() : data_.size();
  if (const Index matrices = std::ssize(components) + kWorkingMatrices; matrices > room_for_) {
    room_ = nullptr;
    room_ = resources_.Reserve(what_, 8 * static_cast<double>(matrices) * std::pow(size, 2));
    room_for_ = matrices;
  }
  const auto& signals = SignalsOf(components);
  Matrix psi = LargeMatrix(size, size);
  psi.setZero();
  for (const Component& component : components)
    signals.at(component.key).AddTo(psi, component.weight);
  if (!psi.allFinite() || (reduction_ && !(NoiseOf(components) > 0))) FailAsSingular(1);
  trial_ = SolveDensely(std::move(psi), data_, reduction_ ? &*reduction_ : nullptr,
                        NoiseOf(components), method(), context_);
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
  const double quadratic = Evaluate(components).quadratic;
  const Vector& weights = trial_.weights;
  const Matrix inverse =
      trial_.dense->InverseAt(AllIndices(weights.size()), false, context_).values;
  std::map<std::string, Contraction> known;
  for (const auto& [key, signal] : SignalsOf(components))
    known.emplace(key, Contract(signal, inverse));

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

}  // namespace hcov
