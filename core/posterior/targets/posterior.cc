#include "hcov/detail/posterior.h"

#include <algorithm>
#include <cmath>

#include "core/base/error.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/operator/structured_entries.h"
#include "core/plan/routes.h"
#include "core/posterior/aggregates/uncertainty.h"
#include "core/posterior/errors/error_model.h"
#include "core/posterior/system/dense_system.h"
#include "core/posterior/system/identifiability.h"
#include "core/posterior/system/seen_drift.h"
#include "core/sampling/conditional.h"

namespace hcov {
namespace {

// Brings each row of Ψ to about 1. The diagonal of a generalized covariance says nothing of its
// size, so there the largest entry of the row stands in.
Vector RowScales(const Matrix& signal, const Vector& noise_variances, const Vector& row_sums,
                 bool has_prior_variance) {
  const Vector inverse_sums = (row_sums.array() > 0).select(row_sums.cwiseInverse(), 0);
  Vector sizes = noise_variances;
  for (Index j = 0; j < sizes.size(); ++j) {
    sizes[j] += has_prior_variance
                    ? std::abs(signal(j, j))
                    : row_sums[j] * signal.col(j).cwiseAbs().cwiseProduct(inverse_sums).maxCoeff();
  }
  return (sizes.array() > 0).select(sizes.cwiseSqrt().cwiseInverse(), 1);
}

Matrix Keep(const Matrix& square, const Indices& rows) {
  Matrix kept = LargeMatrix(std::ssize(rows), std::ssize(rows));
  ParallelFor(kept.cols(), [&](Index j) { kept.col(j) = square.col(rows[j])(rows); });
  return kept;
}

// The rows ascend, so no entry is written before it is read.
Matrix KeepInPlace(Matrix square, const Indices& rows) {
  if (std::ssize(rows) == square.rows()) return square;
  double* next = square.data();
  for (const Index j : rows) {
    for (const Index i : rows) *next++ = square(i, j);
  }
  const Index size = std::ssize(rows);
  square.resize(1, square.size());
  square.conservativeResize(1, size * size);
  square.resize(size, size);
  return square;
}

// First order, and a sample of the field, can fall short of the error by this factor.
constexpr double kMeanMargin = 2.5;
// First order alone, likewise.
constexpr double kWholeMargin = 1.2;
// The errors under different rows are taken as independent, but may line up with the gain.
constexpr double kDataMargin = 2;

}  // namespace

// X β + Q Hᵀ ξ, for each column of some innovations.
struct Posterior::Fields {
  Matrix values;
  Matrix weights;       // ξ, with a row per row of H.
  Matrix coefficients;  // β
  Matrix at_probes;     // Q Hᵀ ξ alone.
  Vector sources = {};  // Hᵀ ξ, if there is one column.
};

Posterior::Posterior(std::shared_ptr<const Projection> projection, const Noise& noise, Drift drift,
                     Indices present, const Context& context, Matrix signal)
    : projection_(std::move(projection)),
      noise_(noise),
      drift_(std::move(drift)),
      present_(std::move(present)) {
  const MeasurementMatrix& h = projection_->measurement();
  CheckSurvey(h, noise, drift_, present_);
  const Vector row_sums = AbsoluteRowSums(h)(present_);
  const Vector variances = noise.Variances(h.rows())(present_);
  const Matrix seen = Multiply(h, drift_.basis())(present_, Eigen::all);
  const Matrix& whole = signal.size() > 0 ? signal : projection_->signal_covariance();
  Vector rounding = RoundingOfRows(whole);
  Matrix psi = signal.size() > 0 ? KeepInPlace(std::move(signal), present_) : Keep(whole, present_);
  Vector row_scales =
      RowScales(psi, variances, row_sums, projection_->prior().exact().Diagonal().maxCoeff() > 0);
  noise.AddBlock(present_, psi);
  CheckDriftIsSeen(drift_, seen, row_sums);
  CheckNoRepeats(psi, seen, variances, present_);
  system_ = std::make_unique<DenseSystem>(std::move(psi), seen, std::move(row_scales),
                                          DenseSystem::Signs::kAny, context);
  ModelErrors(std::move(rounding), context);
}

Posterior::Posterior(Reader& reader, std::shared_ptr<const Projection> projection, Noise noise,
                     Drift drift, Indices present, const Context& context)
    : projection_(std::move(projection)),
      noise_(std::move(noise)),
      drift_(std::move(drift)),
      present_(std::move(present)) {
  const MeasurementMatrix& h = projection_->measurement();
  CheckSurvey(h, noise_, drift_, present_);
  system_ = std::make_unique<DenseSystem>(reader, std::ssize(present_), drift_.terms());
  ModelErrors(RoundingOfRows(projection_->signal_covariance()), context);
}

void Posterior::Save(Writer& writer) const { system_->Save(writer); }

Posterior::~Posterior() = default;

void Posterior::ModelErrors(Vector rounding, const Context& context) {
  const auto respond = [&](const Matrix& errors) {
    Fields fields = FieldsOf(errors, context);
    return std::pair(std::move(fields.weights), std::move(fields.values));
  };
  errors_ =
      std::make_unique<ErrorModel>(*projection_, present_, std::move(rounding), respond, context);
  const Probes& probes = errors_->probes();
  const Indices in_field(probes.unknowns().begin(), probes.unknowns().begin() + probes.in_field());
  probe_gains_ = GainsAt(in_field, errors_->exact().topRows(probes.in_field()).transpose()).weights;
}

Gains Posterior::GainsAt(const Indices& unknowns, const Matrix& cross) const {
  const Matrix drift = drift_.basis()(unknowns, Eigen::all).transpose();
  const Matrix seen = cross(present_, Eigen::all);
  const DenseSystem::Solution solution = system_->SolveWith(seen, drift, {});
  Gains gains = {Matrix::Zero(cross.rows(), cross.cols()), Vector(cross.cols())};
  gains.weights(present_, Eigen::all) = solution.weights;
  for (Index j = 0; j < cross.cols(); ++j) {
    gains.explained[j] =
        seen.col(j).dot(solution.weights.col(j)) + drift.col(j).dot(solution.coefficients.col(j));
  }
  return gains;
}

Posterior::Fields Posterior::FieldsOf(ConstMatrixRef innovations, const Context& context) const {
  const MeasurementMatrix& h = projection_->measurement();
  DenseSystem::Solution solution =
      system_->Solve(Matrix(innovations(present_, Eigen::all)), 0, context);
  if (!solution.weights.allFinite()) {
    FailIn("observations", ErrorCode::kInvalidArgument,
           "the posterior mean overflows; rescale them, the kernel or the noise");
  }
  Fields fields = {
      {}, Matrix::Zero(h.rows(), innovations.cols()), std::move(solution.coefficients), {}};
  fields.weights(present_, Eigen::all) = solution.weights;
  const Matrix sources = MultiplyTransposed(h, fields.weights);
  fields.values = projection_->prior().Apply(sources, context);
  if (sources.cols() == 1) fields.sources = sources;
  if (errors_) fields.at_probes = fields.values(errors_->probes().unknowns(), Eigen::all);
  if (drift_.terms() > 0) fields.values.noalias() += drift_.basis() * fields.coefficients;
  return fields;
}

// With r what the field leaves of the system's first equation, it errs by e − K (r + H e). The
// worst column counts.
double Posterior::ErrorOf(const Fields& fields, ConstMatrixRef innovations,
                          const Yardstick& yardstick, double tolerance,
                          const Context& context) const {
  const Covariance& prior = projection_->prior();
  const MeasurementMatrix& h = projection_->measurement();
  const Probes probes = errors_->probes().Against(yardstick);
  const Reach& reach = errors_->reach();
  const Matrix errors = fields.at_probes - errors_->exact() * fields.weights;
  const Vector emphasis =
      (probe_gains_ * probes.shares().cwiseSqrt().asDiagonal()).rowwise().stableNorm();
  const auto left_by = [&](const Matrix& predicted) {
    Matrix residuals = innovations - predicted;
    noise_.AddProduct(-fields.weights, residuals);
    return residuals;
  };
  // `unseen` are errors at the probes that `responses` leave out of H e.
  const auto worst = [&](const Matrix& residuals, const Matrix& unseen, const Vector& per_row) {
    const Matrix responses = probe_gains_.transpose() * residuals;
    const double amplification = SafeNorm(emphasis.cwiseProduct(per_row));
    double error = 0;
    for (Index j = 0; j < errors.cols(); ++j) {
      const double of_data =
          amplification * probes.UnderRows(unseen.col(j), fields.weights.col(j), emphasis, reach);
      const double seen = probes.ErrorInField(
          errors.col(j).head(probes.in_field()) - responses.col(j), fields.weights.col(j), reach);
      error = std::max(error, Relative(kMeanMargin * seen + of_data, yardstick.size(j)));
    }
    return error;
  };
  const double sampled =
      worst(left_by(Multiply(h, fields.values)), errors, kDataMargin * reach.For(prior));
  if (sampled <= kTrustedShare * tolerance) return sampled;
  std::optional<Matrix> predicted = ExactSignal(prior.exact(), h, fields.weights, context);
  if (!predicted) return sampled;
  if (drift_.terms() > 0) *predicted += Multiply(h, drift_.basis()) * fields.coefficients;
  const Matrix residuals = left_by(*predicted);
  double error = worst(residuals, Matrix::Zero(errors.rows(), errors.cols()), reach.norms);
  // The probes may miss a few unknowns that hold most of the error.
  std::optional<Matrix> whole = ExactField(prior.exact(), h, fields.weights, context);
  if (!whole) return error;
  if (drift_.terms() > 0) whole->noalias() += drift_.basis() * fields.coefficients;
  *whole += FieldsOf(residuals, context).values - fields.values;
  for (Index j = 0; j < errors.cols(); ++j) {
    error = std::max(error, yardstick.Share(kWholeMargin * whole->col(j), j));
  }
  return error;
}

Corrections Posterior::Correct(ConstMatrixRef innovations, double tolerance,
                               const Context& context) const {
  Fields fields = FieldsOf(innovations, context);
  const Yardstick yardstick(EdgesOf(projection_->prior().exact()), fields.values);
  const double error = ErrorOf(fields, innovations, yardstick, tolerance, context);
  return {std::move(fields.values), error};
}

PosteriorMean Posterior::Mean(ConstVectorRef observations, ConstVectorRef prior_mean,
                              const Context& context, double tolerance) const {
  const MeasurementMatrix& h = projection_->measurement();
  const Vector innovation = Innovation(h, present_, observations, prior_mean);
  Fields fields = FieldsOf(innovation, context);
  Vector mean = fields.values;
  if (prior_mean.size() > 0) mean += prior_mean;
  const Vector misfit = Vector(observations - Multiply(h, mean))(present_);
  PosteriorMean result = DescribeMean(
      std::move(mean), innovation, {fields.weights, fields.coefficients}, drift_.to_user(), misfit);
  const Yardstick yardstick(EdgesOf(projection_->prior().exact()), result.mean, prior_mean);
  result.error_estimate = ErrorOf(fields, innovation, yardstick, tolerance, context);
  result.sources = std::move(fields.sources);
  return result;
}

// [cᵢ; xᵢ]ᵀ [Ψ F; Fᵀ 0]⁻¹ [cᵢ; xᵢ], with cᵢ a row of Q Hᵀ and xᵢ one of the drift. A part takes
// some of the unknowns, if the operator can, and else a range of the form's columns. The first
// range has all that the drift enters.
Vector Posterior::Explained(Index part, Index parts, const Context& context) const {
  const Covariance& prior = projection_->prior();
  const MeasurementMatrix& h = projection_->measurement();
  const Matrix& x = drift_.basis();
  RequireDefinite();
  const PosteriorForm form = system_->Form();
  const Index columns = std::ssize(present_);
  const auto mix = [&](Index first, Index count) {
    Matrix own = system_->Mix(form, first, count, context);
    if (columns == h.rows()) return own;
    Matrix all = Matrix::Zero(h.rows(), count);
    all(present_, Eigen::all) = own;
    return all;
  };

  Index terms = drift_.terms();
  Vector sums = Vector::Zero(x.rows());
  for (Index a = 0; part == 0 && a < terms; ++a) {
    sums -= (x * form.drift_form.col(a)).cwiseProduct(x.col(a));
  }
  const auto add = [&](IndexSpan rows, Index first, ConstRowMatrixRef tile) {
    const Index linear = std::clamp<Index>(terms - first, 0, tile.cols());
    const Index squared = tile.cols() - linear;
    const auto shift = form.shift.middleRows(std::max<Index>(first - terms, 0), squared);
    Vector shifted = Vector::Zero(squared);
    for (Index i = 0; i < tile.rows(); ++i) {
      double explained = 0;
      for (Index a = 0; a < linear; ++a) explained += 2 * tile(i, a) * x(rows[i], first + a);
      if (i == 0 || x.row(rows[i]) != x.row(rows[i - 1])) {
        shifted.setZero();
        for (Index a = 0; a < terms; ++a) shifted += x(rows[i], a) * shift.col(a);
      }
      explained += (tile.row(i).tail(squared).transpose() - shifted).squaredNorm();
      sums[rows[i]] += explained;
    }
  };
  const Index width = MixColumns(h.rows(), context.memory_limit);
  if (parts > 1 && h.sparse() != nullptr && columns <= width &&
      prior.VisitPartOfRows(*h.sparse(), mix(0, columns), part, parts, add, context)) {
    return sums;
  }
  const Index with_drift = std::min(2 * terms, columns);
  const Index passes = (columns / parts + width) / width;
  const auto edge = [&](Index k) {
    return k == 0 ? 0 : with_drift + (columns - with_drift) * k / (parts * passes);
  };
  for (Index k = part * passes; k < (part + 1) * passes; ++k) {
    if (k > 0) terms = 0;
    VisitProduct(prior, h, mix(edge(k), edge(k + 1) - edge(k)), 2 * terms, add, context);
  }
  return sums;
}

void Posterior::RequireDefinite() const {
  if (!system_->is_definite()) {
    Fail(ErrorCode::kNumerical,
         "H Q Hᵀ + R is not positive definite, so there is no posterior variance: the prior is not "
         "a valid covariance, or the noise is too small for double precision");
  }
}

AggregateGains Posterior::GainsOfAggregates(ConstMatrixRef cross, ConstMatrixRef drift,
                                            const Context& context) const {
  constexpr Index kBlock = 512;
  RequireDefinite();
  AggregateGains gains = {Matrix::Zero(cross.rows(), cross.cols()),
                          Matrix(drift.rows(), drift.cols())};
  for (Index first = 0; first < cross.cols(); first += kBlock) {
    context.Report("aggregating", static_cast<double>(first) / static_cast<double>(cross.cols()));
    const auto columns = Eigen::seqN(first, std::min(kBlock, cross.cols() - first));
    const DenseSystem::Solution solution =
        system_->SolveWith(Matrix(cross(present_, columns)), drift(Eigen::all, columns), context);
    gains.weights(present_, columns) = solution.weights;
    gains.multipliers(Eigen::all, columns) = solution.coefficients;
  }
  gains.errors = errors_->ErrorsOfSignal(gains.weights);
  return gains;
}

// H K = I − R P, where P is the leading block of the system's inverse.
double Posterior::SignalDegreesOfFreedom(const Context& context) const {
  RequireDefinite();
  const Index rows = projection_->measurement().rows();
  double of_noise = 0;
  const auto add = [&](const Matrix& columns) {
    if (!noise_.is_correlated()) {
      of_noise +=
          (columns.cwiseAbs2().transpose() * Vector(noise_.Variances(rows)(present_))).sum();
      return;
    }
    Matrix root = Matrix::Zero(rows, columns.cols());
    root(present_, Eigen::all) = columns;
    Matrix product = Matrix::Zero(rows, columns.cols());
    noise_.AddProduct(root, product);
    of_noise += root.cwiseProduct(product).sum();
  };
  const PosteriorForm form = system_->Form();
  const Index columns = std::ssize(present_);
  const Index width = std::min<Index>(MixColumns(rows, context.memory_limit) / 2, 1024);
  for (Index first = drift_.terms(); first < columns; first += width) {
    add(system_->Mix(form, first, std::min(width, columns - first), context));
  }
  return std::max(static_cast<double>(present_.size()) - of_noise, 0.0);
}

PosteriorVariance Posterior::Variance(const Context& context, double tolerance) const {
  const Vector explained = Explained(0, 1, context);
  return VarianceFrom(explained, tolerance, context);
}

PosteriorVariance Posterior::VarianceFrom(const Vector& explained, double tolerance,
                                          const Context& context) const {
  RequireDefinite();
  Vector priors = projection_->prior().exact().Diagonal();
  Vector variances = priors - explained;
  RequireIn("model", variances.allFinite(),
            "the variance overflows; rescale the kernel or the drift");
  const double stand_in = StandInPrior(variances.maxCoeff(), errors_->reach().entry);
  priors = (priors.array() > 0).select(priors, stand_in);
  const ErrorModel::Checked checked = errors_->CheckVariances(
      variances, priors, explained, std::bind_front(&Posterior::GainsAt, this), tolerance, context);
  VarianceError error;
  for (Index k = 0; k < checked.errors.size(); ++k) {
    error.Add(checked.errors[k], priors[checked.unknowns[k]], variances[checked.unknowns[k]]);
  }
  ClipVariances(variances, priors, "unknown", error);
  return {std::move(variances), error.least_tolerance, error.of_prior};
}

std::size_t Posterior::bytes() const {
  return BytesOf(drift_.basis()) + BytesOf(noise_.full()) + system_->bytes() + errors_->bytes() +
         BytesOf(probe_gains_);
}

}  // namespace hcov
