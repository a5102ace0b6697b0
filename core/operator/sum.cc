#include "core/operator/sum.h"

#include <algorithm>
#include <cmath>

#include "core/operator/entries.h"
#include "core/operator/serialize.h"

namespace hcov {
namespace {

class Sum final : public Covariance {
 public:
  Sum(std::shared_ptr<const Entries> entries, std::vector<std::shared_ptr<const Covariance>> parts)
      : Covariance(std::move(entries)), parts_(std::move(parts)) {
    // The errors are independent, and the parts of a covariance do not cancel.
    Accuracy accuracy;
    double gain = 0;
    for (const auto& part : parts_) {
      const auto [relative, absolute] = part->accuracy();
      accuracy.absolute = std::hypot(accuracy.absolute, absolute);
      if (relative > 0) gain = std::hypot(gain, absolute / relative);
    }
    accuracy.relative = gain > 0 ? accuracy.absolute / gain : 0;
    set_accuracy(accuracy);
  }

  Method method() const override { return parts_.front()->method(); }
  void Describe(StructureBuilder& structure) const override { parts_.front()->Describe(structure); }

  std::size_t bytes() const override {
    std::size_t total = exact().bytes();
    for (const auto& part : parts_) total += part->bytes();
    return total;
  }

  double WorkspaceBytes(Index columns, std::size_t memory_limit) const override {
    double most = 0;
    for (const auto& part : parts_)
      most = std::max(most, part->WorkspaceBytes(columns, memory_limit));
    return most + Covariance::WorkspaceBytes(std::min<Index>(columns, 512), memory_limit);
  }

  bool can_save() const override { return true; }
  void Save(Writer& writer) const override {
    for (const auto& part : parts_) SaveCovariance(*part, writer);
  }

 private:
  template <typename Of>
  Matrix AddUp(const Of& of) const {
    Matrix sum = of(*parts_.front());
    for (const auto& part : std::span(parts_).subspan(1)) sum += of(*part);
    return sum;
  }

  Matrix DoApply(ConstMatrixRef x, const Context& context) const override {
    return AddUp([&](const Covariance& part) { return part.ApplyUnchecked(x, context); });
  }

  Matrix DoProject(const SparseMatrix& left, const SparseMatrix& right,
                   const Context& context) const override {
    return AddUp([&](const Covariance& part) { return part.Project(left, right, context); });
  }

  std::vector<std::shared_ptr<const Covariance>> parts_;
};

}  // namespace

std::unique_ptr<Covariance> SumCovariance(std::shared_ptr<const Entries> entries,
                                          std::vector<std::shared_ptr<const Covariance>> parts) {
  return std::make_unique<Sum>(std::move(entries), std::move(parts));
}

bool IsSum(const Covariance& covariance) {
  return dynamic_cast<const Sum*>(&covariance) != nullptr;
}

Context ContextOfPart(Context whole, std::size_t parts) {
  whole.memory_limit /= parts;
  return whole;
}

}  // namespace hcov
