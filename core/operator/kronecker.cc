#include "core/operator/kronecker.h"

#include <algorithm>
#include <cmath>

#include "core/base/memory.h"
#include "core/base/random.h"
#include "core/operator/footprint.h"
#include "core/operator/kronecker/exact_entries.h"
#include "core/operator/kronecker/factor_products.h"
#include "core/operator/kronecker/project.h"
#include "core/operator/kronecker/visit.h"

namespace hcov {
namespace {

using kronecker::ApplyWidth;
using kronecker::kApplyValues;
using kronecker::TimeAxis;

// ‖Q x‖ / ‖x‖ for random x: the root mean square of the rows' norms, from a sample.
double TypicalGain(const Entries& entries) {
  Random random(5);
  const Indices rows =
      SpreadSample(entries.size(), std::max<Index>((Index{1} << 20) / entries.size(), 16), random);
  const Indices columns = AllIndices(entries.size());
  Vector norms(std::ssize(rows));
  for (Index i = 0; i < norms.size(); ++i) {
    norms[i] = entries.Block(IndexSpan(rows).subspan(i, 1), columns).stableNorm();
  }
  return norms.stableNorm() / std::sqrt(static_cast<double>(norms.size()));
}

// (D + δD) ⊗ (E + δE) − D ⊗ E = δD ⊗ E + D ⊗ δE + δD ⊗ δE, and Frobenius norms multiply.
Accuracy CombineAccuracy(const TimeAxis& time, const Covariance& space) {
  const Accuracy d = time.is_exponential() ? Accuracy{} : time.covariance().accuracy();
  const Accuracy e = space.accuracy();
  Accuracy both = {.relative = d.relative + e.relative + d.relative * e.relative,
                   .absolute = d.absolute * e.absolute};
  if (d.absolute > 0) both.absolute += d.absolute * TypicalGain(space.exact());
  if (e.absolute > 0) both.absolute += e.absolute * TypicalGain(time.covariance().exact());
  return both;
}

class Kronecker final : public Covariance {
 public:
  Kronecker(std::shared_ptr<const Covariance> time, std::shared_ptr<const Covariance> space,
            std::optional<ExponentialDecay> decay)
      : Covariance(kronecker::ExactEntries(time, space)),
        time_(std::move(time), std::move(decay)),
        space_(std::move(space)) {
    set_accuracy(CombineAccuracy(time_, *space_));
  }

  Method method() const override { return space_->method(); }
  std::size_t bytes() const override { return time_.bytes(); }
  void Describe(StructureBuilder& structure) const override { space_->Describe(structure); }

  double WorkspaceBytes(Index columns, std::size_t memory_limit) const override {
    const Index values = WorkspaceAllowance(kApplyValues, memory_limit);
    const auto pass = [&](const Covariance& factor) {
      const Index width = std::min(ApplyWidth(factor, values),
                                   std::max<Index>(columns, 1) * (size() / factor.size()));
      return 16 * static_cast<double>(factor.size() * width) +
             factor.WorkspaceBytes(width, memory_limit);
    };
    return std::max(pass(*space_), pass(time_.covariance()));
  }

 private:
  // A column of x is a matrix X with a column per time, and (D ⊗ E) x is E X D.
  Matrix DoApply(ConstMatrixRef x, const Context& context) const override {
    const Context quiet = kronecker::Quiet(context);
    const Index points = space_->size();
    Matrix y = LargeMatrix(x.rows(), x.cols());
    y = x;
    Eigen::Map<Matrix> fields(y.data(), points, time_.size() * x.cols());
    const Index width = ApplyWidth(*space_, WorkspaceAllowance(kApplyValues, context.memory_limit));
    for (Index first = 0; first < fields.cols(); first += width) {
      auto block = fields.middleCols(first, std::min(width, fields.cols() - first));
      block = space_->Apply(block, quiet);
    }
    for (Index j = 0; j < x.cols(); ++j) {
      time_.MultiplyInPlace(fields.middleCols(j * time_.size(), time_.size()), quiet);
    }
    return y;
  }

  Matrix DoProject(const SparseMatrix& left, const SparseMatrix& right,
                   const Context& context) const override {
    return kronecker::Project(time_, *space_, left, right, context);
  }

  void DoVisitProduct(const SparseMatrix& right, ConstMatrixRef mix, Index needed,
                      const TileVisitor& visit, const Context& context) const override {
    if (VisitPartOfRows(right, mix, 0, 1, visit, context)) return;
    Covariance::DoVisitProduct(right, mix, needed, visit, context);
  }

  // A part is a range of the points, at all times.
  bool VisitPartOfRows(const SparseMatrix& right, ConstMatrixRef mix, Index part, Index parts,
                       const TileVisitor& visit, const Context& context) const override {
    const kronecker::Operand rows = kronecker::Survey(right, 0, right.rows(), time_);
    if (!kronecker::SuitsStrips(time_, *space_, rows, mix.cols(), context.memory_limit))
      return false;
    kronecker::VisitByStrips(time_, *space_, rows, mix, space_->size() * part / parts,
                             space_->size() * (part + 1) / parts, visit, context);
    return true;
  }

  TimeAxis time_;
  std::shared_ptr<const Covariance> space_;
};

}  // namespace

std::optional<ExponentialDecay> AsExponentialDecay(const Kernel& kernel, const Vector& times) {
  if (kernel.products().size() != 1 || kernel.products()[0].size() != 1) return std::nullopt;
  const Term& term = kernel.products()[0][0];
  const bool exponential =
      term.family == Family::kExponential || (term.family == Family::kMatern && term.shape == 0.5);
  if (!exponential || term.length.size() != 1) return std::nullopt;
  return ExponentialDecay{.times = times, .length = term.length[0], .variance = term.variance};
}

std::shared_ptr<const Covariance> KroneckerCovariance(std::shared_ptr<const Covariance> time,
                                                      std::shared_ptr<const Covariance> space,
                                                      std::optional<ExponentialDecay> decay,
                                                      const Context& context) {
  context.ThrowIfCancelled();
  return std::make_shared<const Kronecker>(std::move(time), std::move(space), std::move(decay));
}

}  // namespace hcov
