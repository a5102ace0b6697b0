#include <gtest/gtest.h>

#include <cmath>
#include <string>

#include "core/base/linalg.h"
#include "core/sampling/build.h"
#include "tests/core/fixtures.h"
#include "tests/support/dense_reference.h"

namespace hcov {
namespace {

std::shared_ptr<const Sampler> Build(const Points& points, const Kernel& kernel, Method method,
                                     double tolerance) {
  const Context context;
  OwnResources resources(context);
  const PriorParts prior(resources, PriorOn(points, kernel, method, tolerance), 0);
  return BuildSampler(prior, tolerance, {resources, "draws"}).value;
}

// The given rows of W Wᵀ, exactly.
Matrix CovarianceOf(const Sampler& sampler, const Indices& rows) {
  Matrix covariance = Matrix::Zero(std::ssize(rows), sampler.size());
  const Index size = sampler.white_size();
  for (Index first = 0; first < size; first += 128) {
    const Matrix white =
        Matrix::Identity(size, size).middleCols(first, std::min<Index>(128, size - first));
    const Matrix columns = sampler.Correlate(white, {});
    covariance.noalias() += Matrix(columns(rows, Eigen::all)) * columns.transpose();
  }
  return covariance;
}

// Checks the covariance and its estimate, and returns the sampler.
std::shared_ptr<const Sampler> Check(const Points& points, const std::string& expression,
                                     Method method, double tolerance = 1e-4) {
  SCOPED_TRACE(expression);
  const Kernel kernel = Kernel::Parse(expression);
  auto sampler = Build(points, kernel, method, tolerance);
  const Indices rows = AllIndices(std::min<Index>(points.size(), 300));
  const Matrix& coordinates = points.coordinates();
  const Matrix exact =
      reference::KernelMatrix(kernel, coordinates(rows, Eigen::all), coordinates, points.system());
  const double error = LargestError(CovarianceOf(*sampler, rows), exact) / exact(0, 0);
  EXPECT_LE(error, sampler->error().total() + 1e-13);
  EXPECT_LE(sampler->error().total(), tolerance);
  return sampler;
}

Points WithRepeats(const Matrix& coordinates) {
  return Points(Stack(coordinates.topRows(20), coordinates));
}

TEST(Sampler, PadsAnIndefiniteEmbedding) {
  const auto sampler = Check(Points(Grid({{0, 1, 64}})), "gaussian(length=0.7)", Method::kFft);
  EXPECT_GT(sampler->white_size(), 128);
}

TEST(Sampler, EmbedsGridsOfEveryShape) {
  Check(Points(Grid({{0, 2, 17}, {0, 1, 12}})), "exponential(length=[0.6,0.2],angle=30,variance=3)",
        Method::kFft, 1e-8);
  Check(Points(Grid({{0, 1, 6}, {0, 1, 5}, {0, 1, 4}})),
        "spherical(length=0.7) + nugget(variance=0.2)", Method::kFft);
  Check(Points(Grid({{0, 1, 1}, {0, 1, 9}, {0, 1, 7}})), "matern(nu=1.5,length=0.3)", Method::kFft);
  Check(Points(Grid({{0, 1, 1}})), "exponential(length=1)", Method::kFft);
  const Matrix cells = Grid({{0, 1, 14}, {0, 1, 11}}).Centres();
  Check(WithRepeats(cells(Shuffled(154, 1), Eigen::all).topRows(100)), "gaussian(length=0.4)",
        Method::kFft);
}

TEST(Sampler, InterpolatesSmoothFieldsFromALattice) {
  const Points plane = WithRepeats(Uniform(2000, 2, 2));
  EXPECT_EQ(Check(plane, "gaussian(length=[0.5,0.3],angle=20)", Method::kAuto)->method(),
            Method::kFft);
  const Points line = WithRepeats(Uniform(2000, 1, 3));
  EXPECT_EQ(
      Check(line, "matern(nu=1.5,length=0.3) + nugget(variance=0.1)", Method::kAuto)->method(),
      Method::kFft);
}

TEST(Sampler, TakesTheRootOfAnOperator) {
  const Points plane = WithRepeats(Uniform(500, 2, 4));
  for (const char* kernel : {"exponential(length=0.3,variance=2)", "gaussian(length=0.3)"}) {
    const Matrix draw = Check(plane, kernel, Method::kH2)->Correlate(Centred(520, 1, 5), {});
    EXPECT_EQ(draw.topRows(20), draw.middleRows(20, 20));
  }
  Check(Points(Uniform(400, 3, 6)), "matern(nu=1.5,length=0.5) + nugget(variance=0.01)", Method::kH,
        1e-7);
  Check(Points(85 * Centred(400, 2, 7), CoordinateSystem::kLonLat), "exponential(length=3000)",
        Method::kH2);
}

TEST(Sampler, FactorsSingularMatrices) {
  Check(WithRepeats(Uniform(200, 2, 8)), "gaussian(length=0.7)", Method::kDense, 1e-11);
  Check(Points(Uniform(200, 5, 9)), "exponential(length=0.7)", Method::kDense, 1e-12);
}

TEST(Sampler, GivesAGeneralizedCovarianceUpToPolynomials) {
  const Points points(Uniform(400, 2, 10));
  for (const auto& [expression, degree] : {std::pair{"linear()", 0}, {"thin_plate()", 1}}) {
    const Kernel kernel = Kernel::Parse(expression);
    const Matrix basis =
        DecomposeSingular(reference::PolynomialDrift(points.coordinates(), degree)).left;
    const Matrix contrasts = Matrix::Identity(400, 400) - basis * basis.transpose();
    const Matrix exact = contrasts * reference::KernelMatrix(kernel, points) * contrasts;
    for (const Method method : {Method::kDense, Method::kH2}) {
      const Matrix drawn = CovarianceOf(*Build(points, kernel, method, 1e-6), AllIndices(400));
      EXPECT_LE(LargestError(contrasts * drawn * contrasts, exact), 1e-5 * exact.maxCoeff())
          << expression;
    }
  }
}

}  // namespace
}  // namespace hcov
