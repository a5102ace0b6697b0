// H² matrices large enough for the cells of a level to share a skeleton.

#include <hwy/targets.h>

#include "core/base/simd.h"
#include "core/operator/far_field.h"
#include "core/operator/nested/nested.h"
#include "core/operator/nested/nested_matrix.h"
#include "core/operator/nested/shared_blocks.h"
#include "core/operator/serialize.h"
#include "tests/core/archives.h"
#include "tests/core/fixtures.h"
#include "tests/support/dense_reference.h"

namespace hcov {
namespace {

struct SharingCase {
  std::string name;
  std::function<Matrix()> coordinates;
  std::string kernel;
  double tolerance = 1e-6;
};

void PrintTo(const SharingCase& test, std::ostream* out) { *out << test.kernel; }

Matrix Square() { return Uniform(20000, 2, 1); }
Matrix Cube() { return Uniform(30000, 3, 2); }
Matrix DenseCorner() { return Uniform(30000, 2, 3).array().cube(); }
Matrix WithCopies() { return Stack(Square(), Square().topRows(3000)); }
Matrix OnMap() { return (1000 * Square()).rowwise() + Rows({{500000, 5700000}}).row(0); }

// A model, and some of its exact rows.
class Problem {
 public:
  explicit Problem(const SharingCase& test)
      : points_(test.coordinates()),
        kernel_(Kernel::Parse(test.kernel)),
        entries_(points_, kernel_),
        tolerance_(test.tolerance),
        rows_(Shuffled(points_.size(), 4)) {
    rows_.resize(60);
    exact_ = reference::KernelMatrix(kernel_, points_.coordinates()(rows_, Eigen::all),
                                     points_.coordinates());
  }

  std::shared_ptr<const Covariance> Build(const Context& context = {}) const {
    return BuildCovariance(points_, kernel_, {Method::kH2, tolerance_}, context);
  }

  std::shared_ptr<const Covariance> Load(Reader& reader) const {
    return LoadCovariance(reader, points_, kernel_, {});
  }

  // As Build's first attempt makes it.
  NestedMatrix FirstMatrix() const {
    const auto tree =
        std::make_shared<const ClusterTree>(NestedTree(entries_, Method::kH2, tolerance_, {}));
    return {tree,
            entries_.evaluator(),
            AdmissibilityFor(*tree, entries_.evaluator(), false),
            RowTolerance(),
            {}};
  }

  double RowTolerance() const { return 0.3 * tolerance_ * entries_.TypicalRowNorm(); }

  int SharingNodes() const {
    const NestedMatrix matrix = FirstMatrix();
    int count = 0;
    for (int id = 0; id < matrix.tree->node_count(); ++id)
      count += matrix.bases.transfer(id).shared ? 1 : 0;
    return count;
  }

  double ErrorOf(const Matrix& y, const Matrix& x) const {
    return RelativeError(y(rows_, Eigen::all), exact_ * x);
  }

  double ProductError(const Covariance& q, Index columns) const {
    const Matrix x = Centred(q.size(), columns, 5);
    return ErrorOf(q.Apply(x, {}), x);
  }

  // Of H Q Gᵀ, where H picks the known rows.
  double ProjectionError(const Covariance& q, const Matrix& g) const {
    Matrix h = Matrix::Zero(std::ssize(rows_), q.size());
    for (Index i = 0; i < h.rows(); ++i) h(i, rows_[i]) = 1;
    return RelativeError(q.Project(ToSparse(h), ToSparse(g), {}), exact_ * g.transpose());
  }

 private:
  Points points_;
  Kernel kernel_;
  KernelEntries entries_;
  double tolerance_;
  Indices rows_;
  Matrix exact_;
};

SharingCase Plain() { return {"Square", Square, "exponential(length=0.5)"}; }
SharingCase Volume() { return {"Cube", Cube, "exponential(length=0.5)", 1e-4}; }

class SharedSkeletons : public testing::TestWithParam<SharingCase> {};

TEST_P(SharedSkeletons, MeetTheTolerance) {
  const Problem problem(GetParam());
  const double tolerance = GetParam().tolerance;
  ASSERT_GE(problem.SharingNodes(), 50);
  const auto q = problem.Build();
  // One vector, a narrow block and a wide one each have loops of their own.
  for (const Index columns : {1, 6, 21}) {
    EXPECT_LE(problem.ProductError(*q, columns), tolerance) << columns << " columns";
  }

  // The check of a build, which computes only some rows, sees what whole products show.
  const double whole = problem.ProductError(*q, 21);
  EXPECT_GT(q->accuracy().relative, whole / 5);
  EXPECT_LT(q->accuracy().relative, whole * 5);

  const Matrix sparse = RandomMeasurement(9, q->size(), 0.01, 6);
  EXPECT_LE(problem.ProjectionError(*q, sparse), tolerance);
  const Matrix mix = Centred(sparse.rows(), 5, 7);
  Matrix visited = Matrix::Zero(q->size(), mix.cols());
  const auto visit = [&](IndexSpan rows, Index first, ConstRowMatrixRef tile) {
    visited(rows, Eigen::seqN(first, tile.cols())) = tile;
  };
  q->VisitProduct(ToSparse(sparse), mix, visit, {});
  EXPECT_LE(problem.ErrorOf(visited, sparse.transpose() * mix), tolerance);

  const std::string archive = Archive([&](Writer& writer) { SaveCovariance(*q, writer); });
  MemoryReader reader(archive);
  const Matrix x = Centred(q->size(), 1, 8);
  EXPECT_EQ(LargestError(problem.Load(reader)->Apply(x, {}), q->Apply(x, {})), 0);
}

INSTANTIATE_TEST_SUITE_P(
    Geometry, SharedSkeletons,
    testing::Values(Plain(), SharingCase{"Tight", Square, "matern(1.5,length=0.1)", 1e-9},
                    SharingCase{"Analytic", Square, "gaussian(length=0.1)"},
                    SharingCase{"Growing", Square, "thin_plate"},
                    SharingCase{"Anisotropic", Square, "exponential(length=[1,0.2],angle=30)"},
                    SharingCase{"DenseCorner", DenseCorner, "exponential(length=0.5)"},
                    SharingCase{"WithCopies", WithCopies,
                                "exponential(length=0.5)+nugget(variance=0.1)"},
                    SharingCase{"OnMap", OnMap, "exponential(length=300)"}, Volume()),
    [](const auto& test) { return test.param.name; });

TEST(SharedBlocks, AreEvaluatedWhenThereIsNoRoomForThem) {
  const Problem problem(Plain());
  const auto starved = problem.Build({.memory_limit = 1 << 20});
  EXPECT_GT(ProductWork(*starved, 1).evaluations, 0);
  EXPECT_LT(starved->bytes(), problem.Build()->bytes());
  for (const Index columns : {1, 21}) EXPECT_LE(problem.ProductError(*starved, columns), 1e-6);
}

TEST(SharedBlocks, AreFactoredInAVolumeAndStaySymmetric) {
  const Problem problem(Volume());
  const NestedMatrix matrix = problem.FirstMatrix();
  const auto multiplications = [&](double tolerance) {
    return SharedBlocks(matrix, 1 << 30, tolerance, {}).multiplications();
  };
  const double allowed = 0.3 * problem.RowTolerance() * std::sqrt(Cube().rows());
  EXPECT_LT(multiplications(allowed), 0.7 * multiplications(0));

  const auto q = problem.Build();
  for (const Index columns : {2, 21}) {
    const Matrix x = Centred(q->size(), columns, 3);
    const Matrix gram = x.transpose() * q->Apply(x, {});
    EXPECT_LE(RelativeError(gram, gram.transpose()), 1e-12) << columns << " columns";
  }
}

TEST(H2Work, IsThatOfADenseMatrixInOneLeaf) {
  constexpr Index kSize = 96;
  const auto q = BuildCovariance(Points(Uniform(kSize, 2, 1)), Kernel::Parse("exponential"),
                                 {Method::kH2, 1e-6, kSize}, {});
  EXPECT_EQ(BuildWork(*q).evaluations, kSize * kSize);
  EXPECT_EQ(ProductWork(*q, 3).flops, 3 * 2 * kSize * kSize);
  EXPECT_EQ(ProductWork(*q, 3).evaluations, 0);
}

class H2OnTarget : public testing::TestWithParam<std::int64_t> {
 protected:
  void TearDown() override { hwy::SetSupportedTargetsForTest(0); }
};

TEST_P(H2OnTarget, AgreesWithTheDefaultPath) {
  const Problem problem(Plain());
  const auto usual = problem.Build();
  for (const Index columns : {1, 6, 21, 48}) {
    const Matrix x = Centred(usual->size(), columns, 2);
    hwy::SetSupportedTargetsForTest(0);
    const Matrix expected = usual->Apply(x, {});
    hwy::SetSupportedTargetsForTest(GetParam());
    EXPECT_LE(RelativeError(usual->Apply(x, {}), expected), 1e-12) << columns << " columns";
  }
  EXPECT_EQ(SimdPath(), hwy::TargetName(GetParam()));
  EXPECT_LE(problem.ProductError(*problem.Build(), 6), 1e-6);
}

INSTANTIATE_TEST_SUITE_P(Simd, H2OnTarget, testing::ValuesIn(hwy::SupportedAndGeneratedTargets()),
                         [](const auto& test) { return std::string(hwy::TargetName(test.param)); });

}  // namespace
}  // namespace hcov
