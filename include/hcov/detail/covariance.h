#pragma once

#include <functional>
#include <memory>

#include "hcov/detail/context.h"
#include "hcov/detail/kernel.h"
#include "hcov/detail/method.h"
#include "hcov/detail/points.h"
#include "hcov/detail/sparse.h"

namespace hcov {

class Entries;
class StructureBuilder;
class Writer;

/// How far an operator is from its exact entries, for random zero-mean x, from sampled rows.
struct Accuracy {
  double relative = 0;  ///< ‖error‖ / ‖Qx‖
  double absolute = 0;  ///< ‖error‖ / ‖x‖
};

/// A symmetric covariance matrix Q, in the caller's point order. Immutable once built; safe to
/// share between threads.
class Covariance {
 public:
  /// Receives part of a product: `tile` holds the given rows, from `first_column` on.
  using TileVisitor =
      std::function<void(IndexSpan rows, Index first_column, ConstRowMatrixRef tile)>;

  virtual ~Covariance() = default;

  Index size() const;
  const Entries& exact() const { return *exact_; }
  const Accuracy& accuracy() const { return accuracy_; }
  virtual Method method() const = 0;
  /// Memory held, less that of other operators that it refers to.
  virtual std::size_t bytes() const = 0;

  /// Q * x.
  Matrix Apply(ConstMatrixRef x, const Context& context) const;
  /// The same, for a caller that has checked x and will check what it makes of the result.
  Matrix ApplyUnchecked(ConstMatrixRef x, const Context& context) const {
    return DoApply(x, context);
  }

  /// What Apply takes for this many columns under a Context::memory_limit, besides x and Q * x.
  virtual double WorkspaceBytes(Index columns, std::size_t memory_limit) const;

  /// left * Q * rightᵀ, without ever holding Q * rightᵀ whole.
  Matrix Project(const SparseMatrix& left, const SparseMatrix& right, const Context& context) const;

  /// Visits each entry of Q * rightᵀ * mix once. Calls that run at the same time share no rows.
  void VisitProduct(const SparseMatrix& right, ConstMatrixRef mix, const TileVisitor& visit,
                    const Context& context) const {
    VisitProduct(right, mix, mix.cols(), visit, context);
  }
  /// The same, for a caller that needs of the columns after the first `needed` only each row's sum
  /// of squares. A tile may hold fewer such columns, with the same sums.
  void VisitProduct(const SparseMatrix& right, ConstMatrixRef mix, Index needed,
                    const TileVisitor& visit, const Context& context) const;

  /// VisitProduct for one of so many `parts` of the rows, at its share of the cost. A format that
  /// has no such way visits nothing, and returns false.
  virtual bool VisitPartOfRows(const SparseMatrix& /*right*/, ConstMatrixRef /*mix*/,
                               Index /*part*/, Index /*parts*/, const TileVisitor& /*visit*/,
                               const Context& /*context*/) const {
    return false;
  }

  /// The likely 2-norm of the error of Apply(x).
  virtual double ErrorOn(ConstVectorRef x) const;
  /// The likely relative error of y = Apply(x), in its worst column.
  double ProductError(ConstMatrixRef x, ConstMatrixRef y) const;

  /// Sets accuracy() by comparing with exact rows: the last step of every build.
  void MeasureAccuracy(const Context& context);

  /// For DescribeStructure. By default, one dense block.
  virtual void Describe(StructureBuilder& structure) const;
  /// For SaveCovariance: the part of the archive that is the format's own.
  virtual bool can_save() const { return false; }
  virtual void Save(Writer& /*writer*/) const {}

 protected:
  explicit Covariance(std::shared_ptr<const Entries> exact, const Accuracy& accuracy = {})
      : exact_(std::move(exact)), accuracy_(accuracy) {}

  void set_accuracy(const Accuracy& accuracy) { accuracy_ = accuracy; }

  virtual Matrix DoApply(ConstMatrixRef x, const Context& context) const = 0;
  /// Some rows of Q * x, by the very blocks that DoApply uses. By default it calls that.
  virtual Matrix DoApplyRows(IndexSpan rows, ConstMatrixRef x, const Context& context) const;
  /// By default these two call Apply on a block of columns at a time.
  virtual Matrix DoProject(const SparseMatrix& left, const SparseMatrix& right,
                           const Context& context) const;
  virtual void DoVisitProduct(const SparseMatrix& right, ConstMatrixRef mix, Index needed,
                              const TileVisitor& visit, const Context& context) const;

 private:
  std::shared_ptr<const Entries> exact_;
  Accuracy accuracy_;
};

struct CovarianceOptions {
  Method method = Method::kAuto;
  /// Relative 2-norm error of a product with random zero-mean x.
  double tolerance = 1e-6;
  /// Most points in a leaf of the cluster tree; 0 chooses.
  Index leaf_size = 0;
  /// It will serve mostly Project and VisitProduct, so blocks kept for Apply would be wasted.
  bool few_products = false;
};

/// Builds, checks against exact rows, and tightens until the tolerance holds. Where rounding
/// prevents that it returns its best; accuracy() tells.
std::shared_ptr<const Covariance> BuildCovariance(const Points& points, const Kernel& kernel,
                                                  const CovarianceOptions& options,
                                                  const Context& context);

}  // namespace hcov
