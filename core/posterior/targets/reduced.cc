#include <array>

#include "core/model/noise.h"
#include "core/plan/routes.h"
#include "core/posterior/errors/probes.h"
#include "core/posterior/errors/yardstick.h"
#include "core/posterior/system/dense_system.h"
#include "core/posterior/system/reduction.h"
#include "core/posterior/system/seen_drift.h"
#include "core/posterior/targets/factored.h"

namespace hcov {
namespace {

constexpr int kPowerSteps = 3;
constexpr double kPowerMargin = 3;

// A reduction, with its T as a measurement whose digests are known.
struct ReducedSurvey {
  ReducedSurvey(const MeasurementMatrix& h, Vector precisions, const Context& context,
                std::shared_ptr<const SparseCholesky> correlations)
      : reduction(h, std::move(precisions), context, std::move(correlations)),
        matrix(reduction.Operator()) {
    SparsePiece& piece = matrix.pieces.front();
    for (std::size_t i = 0;
         Bytes* part : {&piece.row_offsets, &piece.column_indices, &piece.values}) {
      part->digest = digests.at(i++) = part->Digest();
    }
  }
  ReducedSurvey(const ReducedSurvey&) = delete;
  ReducedSurvey& operator=(const ReducedSurvey&) = delete;

  std::size_t bytes() const { return reduction.bytes() + 16 * matrix.entries(); }

  Reduction reduction;
  SparseArray matrix;
  std::array<std::string, 3> digests;
};

std::shared_ptr<const SparseCholesky> FactorCorrelations(const SurveyParts& survey,
                                                         const Vector& precisions) {
  const Vector roots = precisions.cwiseSqrt();
  const Vector alone = (precisions.array() == 0).cast<double>();
  SparseMatrix unit =
      roots.asDiagonal() * SparseNoise(survey.resources(), survey.noise()) * roots.asDiagonal();
  unit += ScaleColumns(Selection(AllIndices(survey.rows()), survey.rows()), alone);
  return std::make_shared<const SparseCholesky>(
      unit, Reserver{survey.resources(), fmt::format("noise: for {} observations", survey.rows())});
}

Cached<ReducedSurvey> GetReduced(const PriorSource& prior, const SurveyParts& survey,
                                 const Indices& present, Index touched) {
  Resources& resources = survey.resources();
  const EntryInfo info = {.kind = "reduction",
                          .description = fmt::format("{} observations", survey.rows()),
                          .unknowns = prior.model().size()};
  return resources.Get<ReducedSurvey>(MakeKey("reduction", survey.KeyWith(present)), info, [&] {
    const Cached<Noise> noise = survey.GetNoise();
    const Drift drift = survey.MakeDrift();
    const Cached<MeasurementMatrix> h = survey.GetMeasurement();
    CheckSurvey(*h.value, *noise.value, drift, present);
    // The ridge would let T see a little of any drift.
    CheckDriftIsSeen(drift, Multiply(*h.value, drift.basis())(present, Eigen::all),
                     AbsoluteRowSums(*h.value)(present));
    const Lease room = resources.Reserve(DescribeSystem(survey.rows(), prior.model().size()),
                                         2 * SystemBytes(touched, prior.model().size()));
    resources.NoteBuild();
    Vector precisions = Vector::Zero(survey.rows());
    precisions(present) = noise->Variances(survey.rows())(present).cwiseInverse();
    auto correlations = noise->is_correlated() ? FactorCorrelations(survey, precisions) : nullptr;
    return Hold(std::make_shared<const ReducedSurvey>(*h.value, std::move(precisions),
                                                      resources.context(), std::move(correlations)),
                h.total_bytes());
  });
}

// Factored, for the reduced observations. Tᵀ T is Hᵀ R⁻¹ H only to rounding, which the mean
// corrects for and the other answers count as an error.
class Reduced final : public Unknowns {
 public:
  Reduced(const PriorParts& prior, const SurveyParts& survey, const Indices& present,
          const Trend& drift, Index touched)
      : Unknowns(prior, survey, present),
        reduced_(GetReduced(prior, survey, present, touched)),
        few_(resources_, prior, {reduced_->matrix, 1.0, drift}),
        noise_(survey.GetNoise()),
        all_(AllIndices(reduced_->reduction.rows())),
        factored_(prior, few_, all_, nullptr) {}

  Key key() const override { return factored_.key(); }
  Refinement Plan() const override { return factored_.Plan(); }

  Attempt Prepare(double operator_tolerance) override {
    const Attempt attempt = factored_.Prepare(operator_tolerance);
    decade_ = factored_.decade();
    return attempt;
  }

  Cached<PosteriorVariance> Variance() override {
    PosteriorVariance variance = *factored_.Variance().value;
    variance.error_estimate += Rounding();
    variance.error_of_prior += Rounding();
    return Hold(Share(std::move(variance)));
  }

  Cached<AggregateUncertainty> Uncertainty(const AggregateParts& aggregates) override {
    AggregateUncertainty uncertainty = *factored_.Uncertainty(aggregates).value;
    uncertainty.error_estimate += Rounding();
    return Hold(Share(std::move(uncertainty)));
  }

  std::optional<double> SignalDegreesOfFreedom() override {
    return factored_.SignalDegreesOfFreedom();
  }

  Summary Summarize() const override {
    Summary summary = factored_.Summarize();
    summary.bytes += reduced_.total_bytes();
    return summary;
  }

 private:
  const Reduction& reduction() const { return reduced_->reduction; }
  Vector Predict(const Vector& field) const {
    return Multiply(*few_.GetMeasurement().value, field);
  }

  // The share of any posterior variance that the rounding E of Tᵀ T can be: the largest eigenvalue
  // of the posterior covariance times E.
  double Rounding() const {
    return resources_.Remember(MakeKey("rounding of reduction", key(), decade_), [&] {
      const auto respond = [&](const Vector& data) -> Vector {
        return factored_.Correct(data, 1, resources_.context()).fields;
      };
      Vector field = respond(RandomSigns(reduction().rows(), 1, 5));
      double largest = 0;
      for (int step = 0; step < kPowerSteps && SafeNorm(field) > 0; ++step) {
        field /= SafeNorm(field);
        field = respond(reduction().Reduce(Multiply(reduction().measurement(), field)) -
                        Predict(field));
        largest = std::max(largest, SafeNorm(field));
      }
      return kPowerMargin * largest;
    });
  }

  PosteriorMean SolveMean(ConstVectorRef observations, ConstVectorRef prior_mean,
                          double within) const override {
    const MeasurementMatrix& h = reduction().measurement();
    PosteriorMean result = {.mean = Vector::Zero(size())};
    if (prior_mean.size() > 0) result.mean = prior_mean;
    Vector misfit = Innovation(h, present_, observations, prior_mean);
    // Reducing only what the last mean leaves of the data keeps their size out of the rounding.
    const double change =
        Refine({.goal = 0.1 * within, .most_attempts = 6, .stalls_below = 1}, [&](double /*aim*/) {
          const Vector before = std::move(result.mean);
          result =
              factored_.SolveMean(Predict(before) + reduction().Reduce(misfit), prior_mean, within);
          misfit = observations - Multiply(h, result.mean);
          const Yardstick yardstick(EdgesOf(prior_.model()), result.mean, prior_mean);
          return Attempt{yardstick.Share(result.mean - before)};
        });
    result.error_estimate += change;

    // The two sums of squares differ only in their misfits.
    const Vector left = misfit(present_);
    const auto few = static_cast<double>(reduction().rows());
    const auto terms = static_cast<double>(result.drift.size());
    const double of_prior = result.reduced_chi_square.value_or(0) * (few - terms) -
                            few * std::pow(result.rms_misfit, 2);
    result.reduced_chi_square =
        (std::max(of_prior, 0.0) + left.dot(Vector(reduction().Weigh(misfit)(present_, 0)))) /
        (static_cast<double>(left.size()) - terms);
    result.rms_misfit = RootMeanSquare(left);
    return result;
  }

  SolvedSystem System(bool with_determinant) const override {
    const SolvedSystem few = factored_.System(with_determinant);
    const std::shared_ptr<const FactoredSystem> whole = AmongUnknowns(
        reduction(), 1, {std::shared_ptr<const void>(), &factored_.posterior().system()});
    const auto solve = [this, whole](ConstMatrixRef y, double residual) {
      return whole->Solve(y, residual, resources_.context());
    };
    SolvedSystem system = {few.prior, reduction().measurement(), *noise_.value, few.drift, present_,
                           solve};
    if (with_determinant) system.log_determinant = whole->LogDeterminant().value;
    return system;
  }

  Corrections Correct(ConstMatrixRef innovations, double within,
                      const Context& context) const override {
    Corrections corrections = factored_.Correct(reduction().Reduce(innovations), within, context);
    corrections.error_estimate += Rounding();
    return corrections;
  }

  const Cached<ReducedSurvey> reduced_;
  const SurveyParts few_;
  const Cached<Noise> noise_;
  const Indices all_;
  Factored factored_;
};

}  // namespace

std::unique_ptr<Targets> ReducedUnknowns(const PriorParts& prior, const SurveyParts& survey,
                                         const Indices& present, const Trend& drift,
                                         Index touched) {
  return std::make_unique<Reduced>(prior, survey, present, drift, touched);
}

}  // namespace hcov
