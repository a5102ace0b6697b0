// A build is checked on some rows of a product, so those must be what a whole product gives.

#include <gtest/gtest.h>

#include "core/base/random.h"
#include "core/operator/far_field.h"
#include "core/operator/nested/dense_product.h"

namespace hcov {
namespace {

TEST(H2Rows, AreThoseOfTheWholeProduct) {
  Matrix coordinates = Matrix::Random(30000, 2).array().cube();
  coordinates.bottomRows(3000) = coordinates.topRows(3000);
  const KernelEntries entries(Points(coordinates), Kernel::Parse("exponential(length=0.5)+nugget"));
  const auto tree = std::make_shared<const ClusterTree>(entries.frame_points(), 40);
  const NestedMatrix matrix(tree, entries.evaluator(),
                            AdmissibilityFor(*tree, entries.evaluator(), false), 1e-4, {});
  const Matrix x = Matrix::Random(entries.size(), 4);
  Random random(1);
  const Indices rows = SpreadSample(entries.size(), 30, random);
  for (const std::size_t storage : {0, 1 << 30}) {
    const Panels panels(matrix, {1e-3, storage}, {});
    EXPECT_EQ(panels.shared().multiplications() > 0, storage > 0);
    const Matrix whole = ApplyNested(matrix, panels, x, {});
    EXPECT_EQ(ApplyNestedRows(matrix, panels, rows, x, {}), whole(rows, Eigen::all));
  }
}

}  // namespace
}  // namespace hcov
