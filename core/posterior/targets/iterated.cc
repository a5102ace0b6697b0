#include "core/base/error.h"
#include "core/model/links.h"
#include "core/posterior/aggregates/iterative.h"
#include "core/posterior/targets/iterated_mean.h"
#include "core/posterior/targets/sampled_variance.h"
#include "core/posterior/targets/unknowns.h"

namespace hcov {
namespace {

constexpr Index kLeastRank = 32;
constexpr Index kLinksOfNoise = 8;
// The first tolerance of a compressed R, as a share of that of the answer.
constexpr double kNoiseShare = 1e-4;
constexpr double kMostBytes = 0x1p31;

// The preconditioner leaves room for H, the operator and other requests.
Index AffordableRank(const Resources& resources, Index rows, Index unknowns) {
  Index rank = WhitenedSurvey::UsefulRank(rows);
  for (; rank > kLeastRank; rank = rank * 3 / 4) {
    const double bytes = WhitenedSurvey::PeakBytes(rows, 0, rank);
    if (bytes <= kMostBytes && resources.Fits(3 * bytes)) break;
  }
  resources.RequireFits(DescribeSystem(rows, unknowns),
                        WhitenedSurvey::PeakBytes(rows, unknowns, rank));
  return rank;
}

// Its one entry is the preconditioner, which serves every format and decade of the operator.
class Iterated final : public Unknowns {
 public:
  Iterated(const PriorParts& prior, const SurveyParts& survey, const Indices& present,
           double sampling_error)
      : Unknowns(prior, survey, present),
        sampling_error_(sampling_error),
        most_rank_(AffordableRank(resources_, survey.rows(), size())),
        survey_key_(survey.KeyWith(present)) {}

  Key key() const override { return MakeKey("iteration", prior_.key(), survey_key_); }

  Refinement Plan() const override {
    return OfOperator(tolerance(), survey_.GuessTolerance(prior_),
                      prior_.is_exact() && GetNoise(tolerance())->compressed() == nullptr);
  }

  Attempt Prepare(double operator_tolerance) override {
    covariance_ = {};
    decade_ = prior_.ChooseDecade(operator_tolerance);
    whitened_ = GetWhitened();
    covariance_ = prior_.GetCovariance(decade_);
    noise_ = GetNoise(operator_tolerance);
    const double accuracy = covariance_->accuracy().relative;
    if (noise_->compressed() != nullptr && prior_.is_exact()) {
      return {accuracy, operator_tolerance, noise_->compressed()->accuracy().relative};
    }
    return {accuracy, decade_, accuracy};
  }

  Cached<PosteriorVariance> Variance() override {
    return resources_.Derive<PosteriorVariance>(
        MakeKey("sampled variance", key(), decade_, sampling_error_), [&] {
          resources_.NoteBuild();
          return Hold(Share(SampleVariance(resources_, prior_.model(), covariance_.value, system(),
                                           survey_.noise(), sampling_error_)));
        });
  }

  Cached<AggregateUncertainty> Uncertainty(const AggregateParts& aggregates) override {
    const auto iterate = [&](const AggregateProblem& problem) {
      return IterateAggregateUncertainty(problem, *noise_.value, whitened_->seen, system(),
                                         tolerance(), resources_.context());
    };
    const auto compute = [&] {
      const SparseMatrix& a = aggregates.matrix();
      return aggregates.Compute(prior_, *covariance_.value, *whitened_->measurement, a,
                                Multiply(a, whitened_->drift.basis()).transpose(),
                                /*iterates=*/true, iterate);
    };
    return aggregates.GetUncertainty(MakeKey("iterative", key(), decade_, tolerance()),
                                     Listing("", decade_), compute);
  }

  Summary Summarize() const override {
    return {prior_.method(), whitened_.total_bytes() + covariance_.total_bytes(), false,
            whitened_->drift.names()};
  }

 private:
  MatrixFreeSystem system() const {
    return {*whitened_.value, *covariance_.value, noise_.value.get()};
  }

  Cached<Noise> GetNoise(double operator_tolerance) const {
    const double first = kNoiseShare * tolerance();
    const double aim = prior_.is_exact() ? kNoiseShare * operator_tolerance : operator_tolerance;
    return hcov::GetNoise(resources_, survey_.noise(),
                          std::max(std::min(first, aim), kTightestTolerance));
  }

  SolvedSystem System(bool /*with_determinant*/) const override {
    return {*covariance_.value,
            *whitened_->measurement,
            *noise_.value,
            whitened_->drift,
            present_,
            [this](ConstMatrixRef y, double residual) {
              return system().Solve(y, residual, resources_.context());
            }};
  }

  Links LinksOfNoise(const Noise& noise) const {
    if (!noise.is_correlated()) return {};
    return LinksOf(resources_, AsPrior(survey_.noise(), survey_.rows()), kLinksOfNoise);
  }

  EntryInfo Listing(std::string kind, double decade) const {
    return prior_.Describe(std::move(kind), fmt::format("{} observations", survey_.rows()), decade);
  }

  Cached<WhitenedSurvey> GetWhitened() {
    const Key key =
        MakeKey("whitened survey, with a sparse root", prior_.matrix_key(), survey_key_);
    return resources_.Get<WhitenedSurvey>(key, Listing("preconditioner", 0), [&] {
      const Cached<Noise> noise = survey_.GetNoise();
      Drift drift = survey_.MakeDrift();
      const Cached<MeasurementMatrix> h = survey_.GetMeasurement();
      covariance_ = prior_.GetCovariance(decade_);
      const Recipe<WhitenedSurvey> recipe = {
          .what = Describe(),
          .build_bytes =
              WhitenedSurvey::PeakBytes(survey_.rows(), size(), most_rank_ + 3 * drift.terms()),
          .build =
              [&] {
                return Share(WhitenedSurvey(covariance_->exact(), h.value, *noise.value,
                                            std::move(drift), present_, most_rank_,
                                            resources_.context(), LinksOfNoise(*noise.value)));
              },
          .load =
              [&](Reader& from) {
                return Share(WhitenedSurvey(from, h.value, *noise.value, drift, present_));
              },
          .save = [](const WhitenedSurvey& saved, Writer& to) { saved.Save(to); }};
      return Hold(resources_.LoadOrBuild(key, recipe), h.total_bytes() + noise.inherited_bytes);
    });
  }

  PosteriorMean SolveMean(ConstVectorRef observations, ConstVectorRef prior_mean,
                          double within) const override {
    return IterateMean(system(), observations, prior_mean, within, resources_.context());
  }

  Corrections Correct(ConstMatrixRef innovations, double within,
                      const Context& context) const override {
    Corrections result = {Matrix(size(), innovations.cols())};
    Vector data = Vector::Constant(innovations.rows(), std::numeric_limits<double>::quiet_NaN());
    for (Index j = 0; j < innovations.cols(); ++j) {
      for (const Index row : present_) data[row] = innovations(row, j);
      const PosteriorMean column = IterateMean(system(), data, Vector(), within, context);
      result.fields.col(j) = column.mean;
      result.error_estimate = std::max(result.error_estimate, column.error_estimate);
    }
    return result;
  }

  const double sampling_error_;
  const Index most_rank_;
  const Key survey_key_;
  Cached<WhitenedSurvey> whitened_;
  Cached<Covariance> covariance_;
  Cached<Noise> noise_;
};

}  // namespace

std::unique_ptr<Targets> IteratedUnknowns(const PriorParts& prior, const SurveyParts& survey,
                                          const Indices& present, double sampling_error) {
  return std::make_unique<Iterated>(prior, survey, present, sampling_error);
}

}  // namespace hcov
