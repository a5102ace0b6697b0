#include "core/fit/several/summit.h"

#include <Eigen/Cholesky>
#include <algorithm>
#include <cmath>
#include <exception>
#include <map>
#include <utility>

#include "core/base/linalg.h"
#include "core/fit/estimates.h"
#include "core/fit/several/search.h"
#include "core/model/checks.h"
#include "core/model/prior_source.h"
#include "core/model/variables.h"
#include "core/operator/build.h"

namespace hcov {
namespace {

constexpr double kEnough = 1e-5;
// Keeps the information regular where the likelihood is flat.
constexpr double kLeastInformation = 1e-6;

SeenTerm See(Resources& resources, Member leaf, const MeasurementMatrix& all,
             const Indices& present, bool is_noise) {
  const MeasurementMatrix some = all.Columns(leaf.first, leaf.size());
  Vector scale = leaf.Blamed([&] { return PriorSource(resources, leaf.prior).Scale(); });
  if (scale.size() == 0) scale.setOnes(leaf.size());
  leaf.Blamed([&] { CheckScale(scale, leaf.size()); });
  leaf.prior.scale.reset();
  if (some.dense() != nullptr) {
    const RowMatrix rows = (*some.dense())(present, Eigen::all);
    return {std::move(leaf), MeasurementMatrix(Share(RowMatrix(rows * scale.asDiagonal()))),
            is_noise};
  }
  const auto seen = std::make_shared<const SparseMatrix>(ScaleColumns(
      std::ssize(present) == all.rows() ? *some.sparse()
                                        : Selection(present, all.rows()) * *some.sparse(),
      scale));
  bool picks = true;
  for (Index row = 0; row < seen->rows(); ++row) picks = picks && seen->row(row).nonZeros() <= 1;
  return {std::move(leaf), MeasurementMatrix(seen), is_noise, picks};
}

Matrix Inverted(Matrix matrix) {
  if (matrix.size() == 0) return matrix;
  const Vector values = DecomposeSymmetric(matrix).cwiseMax(kLeastInformation);
  return matrix * values.cwiseInverse().asDiagonal() * matrix.transpose();
}

Matrix CovarianceOf(const Summit& summit, const Box& box) {
  const Indices inside = box.Inside(summit.x);
  Matrix covariance = Matrix::Zero(summit.x.size(), summit.x.size());
  covariance(inside, inside) = Inverted(summit.information(inside, inside));
  return covariance;
}

// With standard errors by the delta method. A matrix on the edge of the semidefinite ones is a
// common result, and needs no warning.
void AddCorrelations(const TermParameters::Coupling& coupling, const Summit& summit, const Box& box,
                     std::vector<FittedParameter>& parameters) {
  constexpr double kStep = 1e-6;
  const Correlations& correlations = coupling.correlations;
  const Index count = correlations.size();
  const Vector x = summit.x.segment(coupling.first, count);
  const Matrix covariance =
      CovarianceOf(summit, box).block(coupling.first, coupling.first, count, count);
  for (Index k = 0; k < count; ++k) {
    const auto [a, b] = correlations.pairs()[k];
    FittedParameter fitted = {.name = coupling.names[k], .value = correlations.At(x)(a, b)};
    Vector slopes(count);
    for (Index i = 0; i < count; ++i) {
      slopes[i] =
          (correlations.At(x + kStep * Vector::Unit(count, i))(a, b) - fitted.value) / kStep;
    }
    fitted.on_bound = box.OnBound(summit.x, coupling.first + k);
    const double error = std::sqrt(slopes.dot(covariance * slopes));
    if (!fitted.on_bound && !summit.blocked && error < 2) fitted.standard_error = error;
    parameters.push_back(std::move(fitted));
  }
}

// What is known of one kernel's coordinates while those of the others are free too.
Summit MarginOf(const TermParameters::Group& group, const Summit& summit, const Box& box) {
  const Matrix covariance = CovarianceOf(summit, box);
  Summit own = {summit.x.segment(group.first, group.size()),
                Matrix::Identity(group.size(), group.size()), summit.shortfall, summit.blocked};
  const Indices free = group.parameters->box().Inside(own.x);
  const Matrix block = covariance.block(group.first, group.first, group.size(), group.size());
  if (free.empty()) return own;
  const Matrix kept = block(free, free);
  const Matrix inverse = kept.ldlt().solve(Matrix::Identity(kept.rows(), kept.rows()));
  own.information(free, free) = inverse;
  return own;
}

class Fitter {
 public:
  Fitter(const TermParameters& parameters, TermLikelihood& likelihood, double degrees,
         std::vector<std::string> warnings, const Context& context)
      : parameters_(parameters),
        likelihood_(likelihood),
        degrees_(degrees),
        warnings_(std::move(warnings)),
        context_(context) {}

  TermFit Run(const std::vector<SeenTerm>& terms) {
    const Summit summit = Maximize();
    FitResult result = {.kernel = Term{.family = Family::kNugget}};
    Vector values = summit.x;
    for (const TermParameters::Group& group : parameters_.groups()) {
      if (group.size() == 0) continue;
      Estimates own = Summarize(*group.parameters, MarginOf(group, summit, parameters_.box()),
                                {1, [](const Vector& /*x*/) { return 1.0; }}, warnings_);
      values.segment(group.first, group.size()) = own.values;
      std::ranges::move(own.parameters, std::back_inserter(result.parameters));
    }
    for (const TermParameters::Coupling& coupling : parameters_.couplings()) {
      AddCorrelations(coupling, summit, parameters_.box(), result.parameters);
    }
    std::vector<Component> components = parameters_.ComponentsOf(values);
    const Evaluation evaluation = likelihood_.Evaluate(components);
    result.log_likelihood = evaluation.Value(degrees_, 1);
    result.error_estimate = (evaluation.Error(1) + likelihood_.operator_error()) / degrees_;
    result.evaluations = static_cast<int>(known_.size()) + forgotten_;
    result.method = likelihood_.method();
    result.warnings = std::move(warnings_);
    for (std::size_t i = 0; FittedTerm& term : parameters_.Fitted(values)) {
      (terms[i++].is_noise ? result.noise_terms : result.prior_terms).push_back(std::move(term));
    }
    const FittedTerm& first = result.prior_terms.front();
    if (!first.kernel.empty()) result.kernel = Kernel::Parse(first.kernel);
    const bool is_plain = result.noise_terms.size() == 1 && result.noise_terms[0].kernel.empty();
    result.noise = is_plain ? result.noise_terms[0].multiple : std::nan("");
    return {std::move(result), std::move(components)};
  }

 private:
  std::vector<Component> At(const Vector& x) const {
    return parameters_.ComponentsOf(parameters_.Values(x));
  }

  const std::optional<Evaluation>& Evaluate(const Vector& x) {
    const auto [entry, is_new] = known_.try_emplace(std::vector<double>(x.begin(), x.end()));
    if (!is_new) return entry->second;
    const auto done = static_cast<double>(known_.size());
    context_.Report("searching", 0.9 * done / (done + 20 * static_cast<double>(x.size() + 1)));
    try {
      entry->second = likelihood_.Evaluate(At(x));
    } catch (const Error& error) {
      if (error.code() != ErrorCode::kNumerical) throw;
      failure_ = std::current_exception();
    }
    return entry->second;
  }

  Summit Maximize() {
    Scored scored = {
        [&](const Vector& x) { return Evaluate(x) ? Evaluate(x)->Value(degrees_, 1) : -HUGE_VAL; },
        [&](const Vector& x) {
          return Evaluate(x) ? Evaluate(x)->Error(1) + likelihood_.operator_error() : 0;
        }};
    if (const auto slopes = likelihood_.Slopes()) {
      scored.slope = [this, slopes](const Vector& x, const Indices& along) {
        std::vector<std::vector<Component>> moved;
        for (const Index i : along)
          moved.push_back(At(x + likelihood_.step() * Vector::Unit(x.size(), i)));
        return slopes(At(x), moved);
      };
    }
    const std::optional<Vector> found = SearchTerms(parameters_, scored);
    if (!found) std::rethrow_exception(failure_);
    const Objective objective = scored.Along(AllIndices(found->size()), *found);
    // The accuracy that the operators need is known only near the end.
    likelihood_.Settle(At(*found));
    if (likelihood_.operator_error() > 0) {
      forgotten_ = static_cast<int>(known_.size());
      known_.clear();
    }
    Summit summit = Climb(objective, parameters_.box(), {*found}, kEnough);
    MeasureInformation(objective, parameters_.box(), summit);
    if (summit.information.size() == 0)
      summit.information.setIdentity(found->size(), found->size());
    WarnIfUnfinished(summit, warnings_);
    return summit;
  }

  const TermParameters& parameters_;
  TermLikelihood& likelihood_;
  const double degrees_;
  std::vector<std::string> warnings_;
  const Context& context_;
  std::map<std::vector<double>, std::optional<Evaluation>> known_;
  int forgotten_ = 0;
  std::exception_ptr failure_;
};

}  // namespace

std::vector<SeenTerm> TermsOfPrior(Resources& resources, const Prior& model,
                                   const MeasurementMatrix& h, const Indices& present) {
  std::vector<SeenTerm> terms;
  for (Member& leaf : LeavesOf(model))
    terms.push_back(See(resources, std::move(leaf), h, present, false));
  return terms;
}

void AddTermsOfNoise(Resources& resources, const NoiseModel& noise, Index rows,
                     const Indices& present, double tolerance, std::vector<SeenTerm>& terms) {
  const MeasurementMatrix identity(
      std::make_shared<const SparseMatrix>(Selection(AllIndices(rows), rows)));
  for (Member& leaf : LeavesOf(Checked(AsPrior(noise, rows), tolerance))) {
    leaf.path.insert(leaf.path.begin(), "noise");
    terms.push_back(See(resources, std::move(leaf), identity, present, true));
  }
}

void AddNoiseOfVariables(Resources& resources, const NoiseModel& noise, const Prior& model,
                         const Indices& present, std::vector<SeenTerm>& terms) {
  const Index rows = model.size();
  const Indices variables = VariableOfEach(model);
  const MeasurementMatrix identity(
      std::make_shared<const SparseMatrix>(Selection(AllIndices(rows), rows)));
  for (Index v = 0; const std::string& name : VariablesOf(model)) {
    Vector own = Vector::Zero(rows);
    own(PositionsOf(v++, variables)).setOnes();
    Prior term = AsPrior(noise, rows);
    term.scale = own;
    terms.push_back(See(resources, {term, 0, {name}, {"noise"}}, identity, present, true));
  }
}

TermFit MaximizeTerms(const std::vector<SeenTerm>& terms, const TermParameters& parameters,
                      TermLikelihood& likelihood, double degrees, std::vector<std::string> warnings,
                      const Context& context) {
  return Fitter(parameters, likelihood, degrees, std::move(warnings), context).Run(terms);
}

}  // namespace hcov
