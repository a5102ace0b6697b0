#include "core/algebra/rays.h"

#include "core/model/checks.h"
#include "core/model/measurements.h"

namespace hcov {

Matrix RayEntries(Resources& resources, const Grid& grid, const Rays& rays) {
  const Prior cells = {Field{grid, Term{.family = Family::kNugget}}};
  CheckLinearSurvey({rays}, cells);
  const Cached<SparseMatrix> h = MeasurementParts(resources, rays, cells).GetSparse();
  const Lease room = resources.Reserve(fmt::format("rays: {} cells crossed", h->nonZeros()),
                                       24 * static_cast<double>(h->nonZeros()));
  Matrix entries(h->nonZeros(), 3);
  for (Index next = 0, ray = 0; ray < h->rows(); ++ray) {
    resources.context().ThrowIfCancelled();
    for (SparseMatrix::InnerIterator entry(*h.value, ray); entry; ++entry) {
      entries.row(next++) << static_cast<double>(ray), static_cast<double>(entry.col()),
          entry.value();
    }
  }
  resources.Conclude(Method::kDense, h.bytes, 0, 1);
  return entries;
}

}  // namespace hcov
