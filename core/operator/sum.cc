#include "core/operator/sum.h"

#include <algorithm>
#include <cmath>
#include <set>

#include "core/operator/blocks.h"
#include "core/operator/entries.h"
#include "core/operator/exact_rows.h"
#include "core/operator/serialize.h"
#include "core/operator/structured_entries.h"

namespace hcov {
namespace {

using Operators = std::vector<std::shared_ptr<const Covariance>>;

template <typename Of>
auto AddUp(const Operators& parts, const Of& of) {
  auto sum = of(*parts.front());
  for (const auto& part : std::span(parts).subspan(1)) sum += of(*part);
  return sum;
}

class SumEntries final : public StructuredEntries {
 public:
  explicit SumEntries(Operators terms) : terms_(std::move(terms)) {}

  Index size() const override { return terms_.front()->size(); }
  std::size_t bytes() const override { return 0; }
  Vector Diagonal() const override {
    return AddUp(terms_, [](const Covariance& term) { return term.exact().Diagonal(); });
  }
  Vector Scales() const override {
    return ScalesOf(
        AddUp(terms_, [](const Covariance& term) { return SquaredSizes(term.exact()); }));
  }
  RowMatrix Block(IndexSpan rows, IndexSpan columns) const override {
    return AddUp(terms_, [&](const Covariance& term) { return term.exact().Block(rows, columns); });
  }
  std::optional<Matrix> MultiplySparse(IndexSpan rows, const SparseMatrix& right,
                                       const Context& context) const override {
    return AddUp(terms_, [&](const Covariance& term) {
      return ExactCrossCovariance(term.exact(), rows, right, context);
    });
  }
  Indices Edges() const override {
    std::set<Index> edges;
    for (const auto& term : terms_) {
      for (const Index edge : EdgesOf(term->exact())) edges.insert(edge);
    }
    return {edges.begin(), edges.end()};
  }

 private:
  Operators terms_;
};

class Sum final : public Covariance {
 public:
  Sum(std::shared_ptr<const Entries> entries, Operators parts, bool owns_parts)
      : Covariance(std::move(entries)), parts_(std::move(parts)), owns_parts_(owns_parts) {
    // The errors are independent, and the parts of a covariance do not cancel.
    Accuracy accuracy;
    double gain = 0;
    for (const auto& part : parts_) {
      const auto [relative, absolute] = part->accuracy();
      accuracy.absolute = std::hypot(accuracy.absolute, absolute);
      if (relative > 0) gain = std::hypot(gain, absolute / relative);
    }
    accuracy.relative = gain > 0 ? accuracy.absolute / gain : 0;
    // A large term may lie on other unknowns than the one that errs.
    for (const auto& part : owns_parts_ ? Operators() : parts_) {
      accuracy.relative = std::max(accuracy.relative, part->accuracy().relative);
    }
    set_accuracy(accuracy);
  }

  Method method() const override { return LeadingMethod(parts_); }
  void Describe(StructureBuilder& structure) const override { parts_.front()->Describe(structure); }

  std::size_t bytes() const override {
    std::size_t total = exact().bytes();
    for (const auto& part : parts_) total += owns_parts_ ? part->bytes() : 0;
    return total;
  }

  double WorkspaceBytes(Index columns, std::size_t memory_limit) const override {
    double most = 0;
    for (const auto& part : parts_)
      most = std::max(most, part->WorkspaceBytes(columns, memory_limit));
    return most + Covariance::WorkspaceBytes(std::min<Index>(columns, 512), memory_limit);
  }

  double ErrorOn(ConstVectorRef x) const override {
    double error = 0;
    for (const auto& part : parts_) error = std::hypot(error, part->ErrorOn(x));
    return error;
  }

  bool can_save() const override { return owns_parts_; }
  void Save(Writer& writer) const override {
    for (const auto& part : parts_) SaveCovariance(*part, writer);
  }

 private:
  Matrix DoApply(ConstMatrixRef x, const Context& context) const override {
    return AddUp(parts_, [&](const Covariance& part) { return part.ApplyUnchecked(x, context); });
  }

  Matrix DoProject(const SparseMatrix& left, const SparseMatrix& right,
                   const Context& context) const override {
    return AddUp(parts_,
                 [&](const Covariance& part) { return part.Project(left, right, context); });
  }

  Operators parts_;
  bool owns_parts_;
};

}  // namespace

std::unique_ptr<Covariance> SumCovariance(std::shared_ptr<const Entries> entries,
                                          std::vector<std::shared_ptr<const Covariance>> parts) {
  return std::make_unique<Sum>(std::move(entries), std::move(parts), /*owns_parts=*/true);
}

std::shared_ptr<const Covariance> SumOfShared(Operators terms,
                                              std::shared_ptr<const Entries> entries) {
  if (!entries) entries = std::make_shared<const SumEntries>(terms);
  return std::make_shared<const Sum>(std::move(entries), std::move(terms), /*owns_parts=*/false);
}

Method LeadingMethod(const Operators& parts) {
  const auto standing = [](const auto& part) {
    return std::pair(!IsExact(part->method()), part->size());
  };
  return std::ranges::max(parts, {}, standing)->method();
}

bool IsSum(const Covariance& covariance) {
  return dynamic_cast<const Sum*>(&covariance) != nullptr;
}

Context ContextOfPart(Context whole, std::size_t parts) {
  whole.memory_limit /= parts;
  return whole;
}

}  // namespace hcov
