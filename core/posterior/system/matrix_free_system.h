#pragma once

#include "core/posterior/errors/probes.h"
#include "core/posterior/system/data_system.h"
#include "core/posterior/system/whitener.h"
#include "core/solver/linked.h"
#include "hcov/detail/noise.h"

namespace hcov {

class Reader;
class Writer;

/// A survey, and a preconditioner of its system. That comes from exact entries, and so depends on
/// neither the data nor the format of Q.
struct WhitenedSurvey {
  /// The preconditioner has at most `most_rank` columns, each of a value per row of H. `rows` are
  /// those that have an observation, ascending. Refuses a drift that they cannot identify.
  /// `links` are those of correlated noise.
  WhitenedSurvey(const Entries& exact, std::shared_ptr<const MeasurementMatrix> h, Noise r, Drift x,
                 Indices rows, Index most_rank, const Context& context, const Links& links = {});

  /// Throws kDamaged if the archive is cut short, inconsistent or of other sizes.
  WhitenedSurvey(Reader& reader, std::shared_ptr<const MeasurementMatrix> h, Noise r, Drift x,
                 Indices rows);
  void Save(Writer& writer) const;

  /// The largest rank that pays for so many rows of H.
  static Index UsefulRank(Index rows);
  /// About the peak memory of a build.
  static double PeakBytes(Index rows, Index unknowns, Index rank);

  /// Σ reach² / R, the precision of all the data about a field of size 1.
  double Precision() const;
  /// Memory held, less that of H.
  std::size_t bytes() const;

  std::shared_ptr<const MeasurementMatrix> measurement;
  Noise noise;
  Drift drift;
  Indices present;
  Vector row_sums;  ///< Σᵢ |H(j, i)|; zero where the observation is missing.
  Matrix seen;      ///< H X; likewise.
  Reach reach;
  Whitener whitener;
  double enough_noise = 0;  ///< A variance at which the iteration would converge.

 private:
  WhitenedSurvey(std::shared_ptr<const MeasurementMatrix> h, Noise r, Drift x, Indices rows);
};

/// The system for when H Q Hᵀ is too large to form: only products with H, Q and Hᵀ. It has a row
/// per row of H, and refers to its arguments.
class MatrixFreeSystem final : public DataSystem {
 public:
  /// `prior` is an operator for the entries that the survey was whitened with. `noise` may stand
  /// for the survey's own, with quicker products.
  MatrixFreeSystem(const WhitenedSurvey& survey, const Covariance& prior,
                   const Noise* noise = nullptr)
      : survey_(survey), prior_(prior), noise_(noise != nullptr ? *noise : survey.noise) {}

  const WhitenedSurvey& survey() const { return survey_; }
  const Covariance& prior() const { return prior_; }
  const Noise& noise() const { return noise_; }

  Solution Solve(ConstMatrixRef y, double residual, const Context& context) const override;

  /// An iteration that does not cut its residual at least this far has failed.
  static constexpr double kLeastGain = 1e-2;

  /// An approximate solution for each column of y, and the field X β + Q Hᵀ ξ that it gives.
  class Iterate {
   public:
    Iterate(const MatrixFreeSystem& system, Matrix y, const Context& context);

    /// Cuts the residuals by `gain`, or as far as rounding allows.
    void Improve(double gain);
    [[noreturn]] void FailToConverge() const;

    Matrix Field() const { return deviation_ + survey_.drift.basis() * coefficients_; }
    const Matrix& y() const { return y_; }
    const Matrix& weights() const { return weights_; }
    const Matrix& coefficients() const { return coefficients_; }
    const Matrix& deviation() const { return deviation_; }  ///< Q Hᵀ ξ
    int steps() const { return steps_; }

   private:
    Matrix Deviation(const Matrix& weights) const;
    Matrix Predict(const Matrix& weights, const Matrix& deviation) const;
    void FitDrift(const Matrix& predicted);

    const WhitenedSurvey& survey_;
    const Covariance& prior_;
    const Noise& noise_;
    const Context& context_;
    Matrix y_;
    Matrix weights_;
    Matrix deviation_;
    Matrix coefficients_;
    Matrix residual_;
    bool definite_ = true;
    int steps_ = 0;
  };

 private:
  const WhitenedSurvey& survey_;
  const Covariance& prior_;
  const Noise& noise_;
};

}  // namespace hcov
