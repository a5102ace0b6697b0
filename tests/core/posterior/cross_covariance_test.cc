#include "core/posterior/kriging/cross_covariance.h"

#include <gtest/gtest.h>

#include <atomic>
#include <string>

#include "core/base/linalg.h"
#include "core/posterior/kriging/cross_product.h"
#include "core/posterior/kriging/quadratic_forms.h"
#include "core/solver/dense_factor.h"
#include "core/solver/hodlr.h"
#include "core/solver/inverse.h"
#include "core/solver/skeleton/skeleton.h"
#include "tests/core/fixtures.h"
#include "tests/support/dense_reference.h"

namespace hcov {
namespace {

// Sites fill the unit cube but for a hole. Targets cover the hole, the outside, and some sites.
struct Scene {
  Scene(const std::string& expression, Index site_count, Index target_count, Index dimension = 2,
        CoordinateSystem system = CoordinateSystem::kCartesian)
      : problem(Make(Kernel::Parse(expression), site_count, target_count, dimension, system)) {}

  static CrossProblem Make(const Kernel& kernel, Index site_count, Index target_count,
                           Index dimension, CoordinateSystem system) {
    Matrix sites = Uniform(site_count, dimension, 1);
    for (auto site : sites.rowwise()) {
      if ((site.array() - 0.4).matrix().norm() < 0.2) site[0] += 0.45;
    }
    Matrix targets = 1.2 * Uniform(target_count, dimension, 2).array() - 0.1;
    targets.topRows(20) = sites.topRows(20);
    targets.row(20) = targets.row(21);
    targets.row(22).setConstant(1.2);
    if (system == CoordinateSystem::kLonLat) {
      for (Matrix* points : {&sites, &targets}) {
        points->col(0) *= 360;
        points->col(1) = 120 * (points->col(1).array() - 0.5);
      }
    }
    Vector scale = Uniform(site_count, 1, 3).array() + 0.5;
    scale[30] = 0;
    const Points at_targets(targets, system);
    const Points at_sites(sites, system);
    return {CrossEntries(at_targets, at_sites, scale, kernel), at_targets, at_sites, kernel};
  }

  const Vector& scale() const { return problem.entries.site_scale; }

  Matrix Exact(const Indices& rows) const {
    return reference::KernelMatrix(problem.kernel, problem.targets.coordinates()(rows, Eigen::all),
                                   problem.sites.coordinates(), problem.sites.system()) *
           scale().asDiagonal();
  }

  // The special targets, and every seventh of the others.
  Indices Checked() const {
    Indices rows;
    for (Index i = 0; i < problem.targets.size(); i += i < 30 ? 1 : 7) rows.push_back(i);
    return rows;
  }

  KernelSystem System(double noise) const {
    return SystemOf({&problem.sites, &problem.kernel, scale(), Noise::Scalar(noise)});
  }

  std::unique_ptr<Factorization> Skeletons(double noise, double quality, bool weak = false) const {
    return FactorSkeletons(
        System(noise),
        {.weak = weak, .quality = quality, .typical_eigenvalue = noise, .leaf_size = 24}, {});
  }

  Vector FormsBySolves(const Factorization& factor) const {
    const Matrix columns = problem.entries.Rows(AllIndices(problem.targets.size())).transpose();
    return factor.Solve(columns, {}).cwiseProduct(columns).colwise().sum();
  }

  CrossProblem problem;
};

void ExpectProductWithin(const Scene& scene, const CrossPlan& plan) {
  Matrix weights = Centred(scene.problem.sites.size(), 3, 4);
  weights.col(0) *= 1e3;
  weights.col(2).setZero();
  const Vector allowed = Rows({{1e-5}, {1e-4}, {0}});
  const auto product = MultiplyCross(scene.problem, weights, allowed, plan, {});
  const Indices rows = scene.Checked();
  const Matrix errors = product.values(rows, Eigen::all) - scene.Exact(rows) * weights;
  for (Index j = 0; j < 3; ++j) {
    const double error = errors.col(j).norm() / std::sqrt(errors.rows());
    EXPECT_LE(error, allowed[j]) << "column " << j;
    EXPECT_LE(product.errors[j], allowed[j]) << "column " << j;
    EXPECT_LE(error, 10 * product.errors[j]) << "column " << j;
  }
}

TEST(CrossProduct, MeetsAnAbsoluteErrorInEveryFormat) {
  const Scene scene("exponential(length=[0.5,0.2],angle=30) + nugget(variance=0.3)", 700, 1500);
  for (const Method method : {Method::kAuto, Method::kH2, Method::kH}) {
    SCOPED_TRACE(MethodName(method));
    ExpectProductWithin(scene, {.method = method, .tile = 800, .leaf_size = kTestLeafSize});
  }
}

TEST(CrossProduct, TakesKinksGrowthAndTheSphere) {
  const CrossPlan nested = {.method = Method::kH2, .leaf_size = kTestLeafSize};
  ExpectProductWithin(Scene("spherical(length=0.4)", 600, 900), {.method = Method::kH});
  ExpectProductWithin(Scene("thin_plate", 600, 900), nested);
  ExpectProductWithin(Scene("exponential(length=3000) + nugget(variance=1)", 600, 900, 2,
                            CoordinateSystem::kLonLat),
                      nested);
}

TEST(CrossProduct, IsExactOnASharedLattice) {
  const Points targets(LatticePoints(2000, 2, 5));
  const Points sites(LatticePoints(1500, 2, 6));
  const Kernel kernel = Kernel::Parse("exponential(length=0.3) + nugget(variance=0.5)");
  const Matrix weights = Centred(sites.size(), 1, 7);
  const auto product =
      CrossCovariance(targets, sites, {}, kernel).Apply(weights, Vector::Ones(1), {});
  const Matrix exact =
      reference::KernelMatrix(kernel, targets.coordinates().topRows(200), sites.coordinates());
  EXPECT_LT(LargestError(product.values.topRows(200), exact * weights), 1e-11);
}

TEST(CrossProduct, AdmitsWhatRoundingPrevents) {
  const Scene scene("exponential(length=0.3)", 400, 400);
  for (const Method method : {Method::kDense, Method::kH2}) {
    const auto product = MultiplyCross(scene.problem, Centred(400, 1, 4),
                                       Vector::Constant(1, 1e-20), {.method = method}, {});
    EXPECT_GT(product.errors[0], 1e-16);
    EXPECT_LT(product.errors[0], 1e-11);
  }
}

TEST(CrossCovariance, RefusesWhatDoesNotMatch) {
  const Kernel kernel = Kernel::Parse("exponential");
  const Points plane(Uniform(5, 2, 1));
  EXPECT_TRUE(
      Refuses([&] { CrossCovariance(plane, Points(Uniform(5, 3, 1)), {}, kernel).Rows({}); },
              {"sites", "3 coordinates"}));
  EXPECT_TRUE(Refuses(
      [&] {
        CrossCovariance(plane, plane, {}, kernel).Apply(Uniform(4, 1, 1), Vector::Ones(1), {});
      },
      {"weights", "4 rows"}));
}

TEST(QuadraticForms, MatchDenseAlgebraWithEveryFactor) {
  for (const std::string kernel : {"exponential(length=0.3) + nugget(variance=0.1)", "linear"}) {
    SCOPED_TRACE(kernel);
    const Scene scene(kernel, 500, 600);
    const CrossProblem& problem = scene.problem;
    Matrix matrix = scene.scale().asDiagonal() *
                    reference::KernelMatrix(problem.kernel, problem.sites) *
                    scene.scale().asDiagonal();
    matrix.diagonal().array() += 0.01;
    const Matrix columns = scene.Exact(AllIndices(600)).transpose();
    Matrix solved = columns;
    IndefiniteFactor(matrix).Solve(solved);
    const Vector exact = solved.cwiseProduct(columns).colwise().sum();

    const CrossCovariance cross(problem.targets, problem.sites, scene.scale(), problem.kernel);
    EXPECT_LT(LargestError(cross.Rows(AllIndices(600)), columns.transpose()), 1e-13);
    for (const auto& factor :
         {FactorDense(matrix, {}), FactorHodlr(scene.System(0.01), 1e-12, 24, {}),
          scene.Skeletons(0.01, 1e-10), scene.Skeletons(0.01, 1e-10, /*weak=*/true)}) {
      EXPECT_LT(LargestError(cross.QuadraticForms(*factor, 1e-7, {}), exact), 2e-7);
    }
  }
}

struct TileCase {
  const char* name;
  const char* kernel;
  double noise = 0.01;
  Index dimension = 2;
  CoordinateSystem system = CoordinateSystem::kCartesian;
};

class TiledFormsTest : public testing::TestWithParam<TileCase> {};

TEST_P(TiledFormsTest, AgreeWithFullSolvesAtEveryTarget) {
  const TileCase& given = GetParam();
  const Scene scene(given.kernel, 2000, 2000, given.dimension, given.system);
  const auto factor = scene.Skeletons(given.noise, 1e-4);
  const Forms forms = ComputeForms(scene.problem.entries, *factor, 1e-6, {});
  EXPECT_LE(LargestError(forms.values, scene.FormsBySolves(*factor)), 1e-6);
  EXPECT_LT(forms.full_sweeps, 200);
}

INSTANTIATE_TEST_SUITE_P(
    Kernels, TiledFormsTest,
    testing::Values(
        TileCase{"Rough", "exponential(length=[0.2,0.1],angle=20) + nugget(variance=1)"},
        TileCase{"Smooth", "gaussian(length=0.2)", 1e-4},
        TileCase{"Short", "gaussian(length=0.01)"}, TileCase{"Kinked", "spherical(length=0.15)"},
        TileCase{"Indefinite", "thin_plate", 1e-4},
        TileCase{"Line", "matern(nu=1.5,length=0.05)", 0.01, 1},
        TileCase{"Volume", "exponential(length=0.3)", 0.01, 3},
        TileCase{"Sphere", "exponential(length=2000)", 0.01, 2, CoordinateSystem::kLonLat}),
    [](const auto& test) { return test.param.name; });

TEST(QuadraticForms, ShareColumnsAmongManyTargetsOfASmallFactor) {
  const Scene scene("exponential(length=0.2) + nugget(variance=0.1)", 300, 8000);
  const KernelSystem system = scene.System(1e-4);
  const Indices all = AllIndices(300);
  for (const auto& factor :
       {FactorDense(system.Block(all, all), {}), FactorHodlr(system, 1e-10, 24, {})}) {
    const Forms forms = ComputeForms(scene.problem.entries, *factor, 1e-6, {});
    EXPECT_LE(LargestError(forms.values, scene.FormsBySolves(*factor)), 1e-6);
    EXPECT_LT(forms.full_sweeps, 200);
  }
}

TEST(QuadraticForms, SweepInFullWhereTilesHaveNoRoom) {
  const Scene scene("exponential(length=0.2)", 1000, 500);
  const auto factor = scene.Skeletons(0.01, 1e-4);
  const Forms forms = ComputeForms(scene.problem.entries, *factor, 1e-6, {.memory_limit = 1 << 16});
  EXPECT_EQ(forms.full_sweeps, 499);  // Two targets coincide.
  EXPECT_LE(LargestError(forms.values, scene.FormsBySolves(*factor)), 1e-11);
}

// With F far smaller than the kernel, compressing c errs far more than the first try assumes.
TEST(QuadraticForms, TightenWhereTheChecksFail) {
  Scene scene("exponential(length=0.2)", 300, 8000);
  const Indices all = AllIndices(300);
  const auto factor = FactorDense(scene.System(0.01).Block(all, all), {});
  scene.problem.entries.site_scale *= 1e4;
  const Forms forms = ComputeForms(scene.problem.entries, *factor, 1e4, {});
  EXPECT_GT(forms.full_sweeps, 30);
  EXPECT_LE(LargestError(forms.values, scene.FormsBySolves(*factor)), 1e4);
}

TEST(QuadraticForms, StopWhenCancelled) {
  const Scene scene("exponential(length=0.2)", 500, 1000);
  const auto factor = scene.Skeletons(0.01, 1e-4);
  std::atomic<bool> begun = false;
  const Context context = {
      .on_progress = [&](std::string_view, double done) { begun = done > 0.2; },
      .is_cancelled = [&] { return begun.load(); }};
  EXPECT_TRUE(FailsWith(ErrorCode::kCancelled,
                        [&] { ComputeForms(scene.problem.entries, *factor, 1e-6, context); }, {}));
}

}  // namespace
}  // namespace hcov
