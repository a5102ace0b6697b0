#pragma once

#include "core/base/resources.h"
#include "core/operator/measurement_matrix.h"
#include "hcov/detail/model.h"

namespace hcov {

// H, from a checked measurement of a checked prior. Sites give rows of zeros.

/// About its entries that are not zero.
double EntriesOf(const Measurement& measurement, const Prior& model);

/// Its rows, as PriorParts takes them: 0 if they are so full that they meet Q in plain products.
Index SparseRowsOf(const Measurement& measurement, const Prior& model);

/// Names some of its columns, by no more of it than they depend on.
Key KeyOfColumns(Resources& resources, const Measurement& measurement, const Prior& model,
                 Index first, Index count);

/// ToSparse, through the cache.
Cached<SparseMatrix> GetSparse(Resources& resources, std::string_view field,
                               const AnyMatrix& matrix);

/// The entries of one H.
class MeasurementParts {
 public:
  MeasurementParts(Resources& resources, Measurement measurement, Prior model);

  const Key& key() const { return key_; }
  Cached<MeasurementMatrix> Get() const;
  /// For work that takes only a sparse H.
  Cached<SparseMatrix> GetSparse() const;

 private:
  std::shared_ptr<const SparseMatrix> JoinSparse() const;
  std::shared_ptr<const RowMatrix> JoinDense() const;

  Resources& resources_;
  Measurement measurement_;
  Prior model_;
  Key key_;
};

}  // namespace hcov
