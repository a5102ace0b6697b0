#include "core/solver/inverse.h"

#include <algorithm>
#include <array>
#include <cmath>

#include "core/base/error.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/random.h"
#include "core/base/refine.h"
#include "core/kernel/smoothness.h"
#include "core/operator/build.h"
#include "core/solver/dense_factor.h"
#include "core/solver/hodlr.h"
#include "core/solver/inverse_cholesky.h"
#include "core/solver/pinning.h"
#include "core/solver/skeleton/skeleton.h"
#include "core/solver/sparse_determinant.h"

namespace hcov {
namespace {

// A factorization with a larger defect is no guide to the matrix.
constexpr double kUseless = 0.5;
constexpr Index kProbes = 4;

// With D = F⁻¹A − I, log det A − log det F = tr D − tr D² / 2 + ..., and zᵀD z estimates tr D with
// a variance of at most 2 ‖D‖². The probes only judge the log-determinant; they are not part of it.
CheckedInverse Probe(std::shared_ptr<const Factorization> factor, const LinearMap& matrix,
                     Index size, Index count, const Context& context) {
  context.Report("checking", 0);
  Matrix probes = LargeMatrix(size, count);
  ParallelFor(count, [&](Index j) {
    Random random(200 + j);
    for (double& value : probes.col(j)) value = (random.Bits() & 1) != 0 ? 1 : -1;
  });
  Matrix errors = factor->Backward(probes, context);
  if (!errors.allFinite()) return {};
  errors = factor->Forward(matrix(errors), context);
  errors -= probes;
  const double squared_norm = errors.squaredNorm() / count;
  const double trace = errors.cwiseProduct(probes).sum() / count;
  const double log_determinant = factor->log_determinant();
  return {std::move(factor), std::sqrt(squared_norm / static_cast<double>(size)), log_determinant,
          std::abs(trace) + 2 * std::sqrt(2 * squared_norm / count) + squared_norm / 2};
}

// In a large matrix the error spreads over many cells, so one probe can show that it is far inside
// what was asked.
CheckedInverse Check(const std::shared_ptr<const Factorization>& factor,
                     const Covariance& covariance, const Noise& noise, double quality,
                     const Context& context) {
  const LinearMap matrix = [&](ConstMatrixRef x) {
    return ApplySystem(covariance, noise, x, context);
  };
  if (covariance.size() > 200'000) {
    CheckedInverse checked = Probe(factor, matrix, covariance.size(), 1, context);
    if (checked.defect < 0.1 * quality) return checked;
  }
  return Probe(factor, matrix, covariance.size(), kProbes, context);
}

std::unique_ptr<Factorization> FactorCompressed(const KernelSystem& system,
                                                const InverseOptions& options, double aim,
                                                const Context& context) {
  if (options.kind == Inverse::kHodlr) {
    return FactorHodlr(system, aim * options.typical_eigenvalue, options.leaf_size, context);
  }
  return FactorSkeletons(system,
                         {.weak = options.kind == Inverse::kWeakSkeleton,
                          .quality = aim,
                          .typical_eigenvalue = options.typical_eigenvalue,
                          .leaf_size = options.leaf_size},
                         context);
}

CheckedInverse TightenFactor(const SolveProblem& problem, const Covariance& covariance,
                             const InverseOptions& options, const Context& context) {
  const KernelSystem system = SystemOf(problem);
  CheckedInverse checked;
  const auto attempt = [&](double aim) {
    checked = {};
    checked = Check(FactorCompressed(system, options, aim, context), covariance, problem.noise,
                    options.quality, context);
    return Attempt{checked.defect < kUseless ? checked.defect : HUGE_VAL};
  };
  // Compression alone can turn a pivot bad.
  Refine({.goal = options.quality,
          .first = std::min(0.5 * options.quality, options.aim),
          .most_attempts = 5,
          .margin = 0.4,
          .boldest = 1e-4,
          .mildest = 0.3,
          .most_failures = 2},
         attempt);
  if (!(checked.defect < kUseless)) FailAsSingular(system);
  return checked;
}

}  // namespace

std::string_view InverseName(Inverse inverse) {
  constexpr std::array<std::string_view, 10> kNames = {
      "dense",    "hodlr",    "weak skeleton", "strong skeleton",       "inverse Cholesky",
      "diagonal", "spectral", "blockwise",     "wide inverse Cholesky", "nearest neighbours"};
  return kNames.at(static_cast<std::size_t>(inverse));
}

KernelSystem SystemOf(const SolveProblem& problem) {
  const Index size = problem.points->size();
  problem.noise.CheckSize(size);
  if (problem.scale.size() > 0) CheckScale(problem.scale, size);
  KernelSystem system = {std::make_shared<const KernelEntries>(*problem.points, *problem.kernel),
                         problem.scale.size() > 0 ? problem.scale : Vector::Ones(size),
                         problem.noise.Variances(size)};
  const int dimension = static_cast<int>(problem.points->positions().cols());
  system.semidefinite = problem.kernel->RequiredDriftDegree(dimension) == -1 &&
                        system.noise.minCoeff() >= 0 && !problem.noise.is_full();
  return system;
}

Matrix ApplySystem(const Covariance& covariance, const Noise& noise, ConstMatrixRef x,
                   const Context& context) {
  Matrix y = covariance.Apply(x, context);
  noise.AddProduct(x, y);
  return y;
}

ExactRows SampleExactRows(const Covariance& covariance, const Noise& noise, ConstMatrixRef x,
                          const Context& context) {
  const Vector scales = covariance.exact().Scales();
  Random random(7);
  Sample rows = Importance(x.rows())
                    .AddEven()
                    .AddSquares(scales)
                    .AddSquares(scales.asDiagonal() * x)
                    .Draw(std::max<Index>(10'000'000 / x.rows(), 48), random);
  Matrix of_noise = Matrix::Zero(x.rows(), x.cols());
  noise.AddProduct(x, of_noise);
  Matrix values = of_noise(rows.indices, Eigen::all) +
                  covariance.exact().MultiplyRows(rows.indices, x, context);
  return {std::move(rows), std::move(values)};
}

// A generalized covariance is made an ordinary one first, by a term of low rank. A drift does not
// see that term, and without one it costs a few more steps.
std::unique_ptr<Preconditioner> BuildSparseInverse(const SolveProblem& problem,
                                                   const Context& context) {
  const KernelSystem system = SystemOf(problem);
  const auto dimension = static_cast<int>(problem.points->positions().cols());
  const Pinning pinning(*problem.points, *system.kernel,
                        problem.kernel->RequiredDriftDegree(dimension).value_or(-1));
  // Where neighbours screen less, the steps that more of them save outweigh the build.
  const bool screens_less = problem.points->dimension() >= 3 || !problem.points->marks().empty() ||
                            Smoothness(*problem.kernel) > 1;
  const Index neighbours = (screens_less ? 2 : 1) * kUsualNeighbours;
  if (pinning.empty()) return BuildInverseCholesky(system, context, nullptr, neighbours);
  return BuildInverseCholesky(
      system, context,
      [&](const Indices& rows, MatrixRef block) {
        Matrix term = Matrix::Zero(block.rows(), block.cols());
        pinning.AddBlock(rows, term);
        const Vector factors = system.factors(rows);
        block += factors.asDiagonal() * term * factors.asDiagonal();
      },
      neighbours);
}

CheckedInverse BuildInverse(const SolveProblem& problem, const Covariance& covariance,
                            const InverseOptions& options, const Context& context) {
  const Vector variances = problem.noise.Variances(covariance.size());
  switch (options.kind) {
    case Inverse::kDiagonal:
      return {InvertDiagonal(covariance.exact().Diagonal() + variances)};
    case Inverse::kLinked: {
      const auto block = [&](const Indices& rows) -> Matrix {
        return covariance.exact().Block(rows, rows) + problem.noise.Block(rows);
      };
      return {InverseFromRoot(DecorrelateByLinks(
          block, problem.links(), std::vector<bool>(covariance.size(), true), context))};
    }
    case Inverse::kInverseCholesky:
      return {BuildSparseInverse(problem, context)};
    case Inverse::kWideInverseCholesky:
      return EstimateDeterminant(
          SystemOf(problem),
          [&](ConstMatrixRef x) {
            return ApplySystem(covariance, problem.noise, x, context.Quiet());
          },
          options.quality * static_cast<double>(covariance.size()), options.most_flops, context);
    case Inverse::kDense: {
      Matrix matrix = covariance.exact().Whole(context);
      problem.noise.AddBlock(AllIndices(matrix.rows()), matrix);
      // It serves every tolerance, so the error of this operator must not count against it.
      const LinearMap exact = [&](ConstMatrixRef x) {
        Matrix y = covariance.exact().MultiplyRows(AllIndices(x.rows()), x, context);
        problem.noise.AddProduct(x, y);
        return y;
      };
      return Probe(FactorDense(std::move(matrix), context), exact, covariance.size(), kProbes,
                   context);
    }
    default:
      return TightenFactor(problem, covariance, options, context);
  }
}

double InverseBytes(Inverse kind, Index size, int dimension) {
  const auto points = static_cast<double>(size);
  const double dense = 16 * points * points;
  switch (kind) {
    case Inverse::kDense:
      return dense / 2 + 4000 * points;
    case Inverse::kDiagonal:
      return 24 * points;
    case Inverse::kInverseCholesky:
      return 1600 * points;
    case Inverse::kLinked:
      return 3000 * points;
    case Inverse::kWideInverseCholesky:
      return std::min(dense, 10'000 * points);
    case Inverse::kStrongSkeleton:
      return std::min(dense, points * (dimension == 1 ? 1500 : (dimension == 2 ? 7000 : 40000)));
    default:  // Weak formats are meant for curves, in whatever space.
      return std::min(dense, points * (kind == Inverse::kHodlr ? 3000 : 1000));
  }
}

int MostIterations(const SolvePlan& plan) {
  if (plan.inverse == Inverse::kDiagonal || plan.inverse == Inverse::kLinked) return 5000;
  if (plan.direct) return 100;
  return plan.inverse == Inverse::kSpectral || plan.inverse == Inverse::kBlockwise ? 3000 : 400;
}

KrylovResult IterateWith(const LinearMap& matrix, const LinearMap& preconditioner, bool definite,
                         ConstMatrixRef b, const KrylovOptions& options, const Context& context) {
  if (definite) {
    KrylovResult result = ConjugateGradients(matrix, preconditioner, b, options, context);
    if (result.outcome != KrylovResult::Outcome::kIndefinite) return result;
  }
  return Gmres(matrix, preconditioner, b, options, context);
}

void FailAsUnconverged(int iterations, double residual) {
  Fail(ErrorCode::kNumerical,
       "the iteration did not converge: after {} steps the residual is {:.1e}. Use the direct "
       "solver, or add noise",
       iterations, residual);
}

}  // namespace hcov
