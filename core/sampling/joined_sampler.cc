#include "core/sampling/joined_sampler.h"

#include <algorithm>
#include <functional>
#include <utility>

#include "core/base/memory.h"
#include "core/base/random.h"

namespace hcov {
namespace {

Vector DeviationsOf(const std::vector<PlacedField>& fields, Index size) {
  Vector variances = Vector::Zero(size);
  for (const PlacedField& placed : fields) {
    const RandomField& field = placed.field;
    placed.AddTo(field.sampler->deviations().cwiseProduct(field.factors).cwiseAbs2(), variances);
  }
  return variances.cwiseSqrt();
}

class Joined final : public Sampler {
 public:
  Joined(std::vector<PlacedField> fields, Index size)
      : Sampler(DeviationsOf(fields, size)), fields_(std::move(fields)) {
    SamplerError worst;
    for (const PlacedField& placed : fields_) {
      const Sampler& own = *placed.field.sampler;
      worst = {std::max(worst.relative, own.error().relative),
               std::max(worst.additive, own.error().additive)};
      white_size_ += own.white_size();
    }
    set_error(worst);
  }

  Index white_size() const override { return white_size_; }
  Index white_held() const override {
    Index most = 0;
    for (const PlacedField& placed : fields_)
      most = std::max(most, placed.field.sampler->white_held());
    return most;
  }

  Matrix Correlate(ConstMatrixRef white, const Context& context) const override {
    Index used = 0;
    return AddUp(white.cols(), [&](const Sampler& own, Index /*number*/) {
      used += own.white_size();
      return own.Correlate(white.middleRows(used - own.white_size(), own.white_size()), context);
    });
  }

  Matrix Draw(std::uint64_t seed, Index first, Index count, const Context& context) const override {
    return AddUp(count, [&](const Sampler& own, Index number) {
      return own.Draw(SeedOfPart(seed, number), first, count, context);
    });
  }

  Matrix DrawErrors(Index count, const Context& context) const override {
    return AddUp(count, [&](const Sampler& own, Index /*number*/) -> Matrix {
      const double share = error().additive > 0 ? own.error().additive / error().additive : 1;
      return std::sqrt(share) * own.DrawErrors(count, context);
    });
  }

  Method method() const override {
    const auto size_of = [](const PlacedField& placed) { return placed.field.factors.size(); };
    return std::ranges::max_element(fields_, {}, size_of)->field.sampler->method();
  }

  std::size_t bytes() const override {
    std::size_t total = BytesOf(deviations());
    for (const PlacedField& placed : fields_)
      total += BytesOf(placed.field.factors) + BytesOf(placed.picks);
    return total;
  }

  double WorkspaceBytes(Index columns, std::size_t memory_limit) const override {
    double most = 0;
    for (const PlacedField& placed : fields_) {
      const Sampler& own = *placed.field.sampler;
      const Index beyond = std::max<Index>(own.size() - size(), 0);
      most = std::max(most, own.WorkspaceBytes(columns, memory_limit) +
                                16 * static_cast<double>(beyond * columns));
    }
    return most;
  }

 private:
  Matrix AddUp(Index columns, const std::function<Matrix(const Sampler&, Index)>& draw) const {
    Matrix sum = LargeMatrix(size(), columns);
    sum.setZero();
    for (Index number = 0; const PlacedField& placed : fields_) {
      placed.AddTo(placed.field.factors.asDiagonal() * draw(*placed.field.sampler, number++), sum);
    }
    return sum;
  }

  std::vector<PlacedField> fields_;
  Index white_size_ = 0;
};

class FromSparseRoot final : public Sampler {
 public:
  FromSparseRoot(SparseMatrix& root, double margin)
      : Sampler(AbsoluteRowSums(SparseMatrix(root.cwiseAbs2())).cwiseSqrt(), {.additive = margin}) {
    root_.swap(root);
  }

  Index white_size() const override { return size(); }
  Matrix Correlate(ConstMatrixRef white, const Context& /*context*/) const override {
    return Multiply(root_, white);
  }
  Method method() const override { return Method::kDense; }
  std::size_t bytes() const override { return SparseBytes(root_) + BytesOf(deviations()); }

 private:
  SparseMatrix root_;
};

}  // namespace

void PlacedField::AddTo(ConstMatrixRef values, MatrixRef sum) const {
  if (picks.empty()) sum.middleRows(first, values.rows()) += values;
  for (Index j = 0; j < values.cols(); ++j) {
    for (Index i = 0; i < std::ssize(picks); ++i)
      sum(i, j) += picks[i] < 0 ? 0 : values(picks[i], j);
  }
}

std::unique_ptr<Sampler> JoinedSampler(std::vector<PlacedField> fields, Index size) {
  return std::make_unique<Joined>(std::move(fields), size);
}

std::unique_ptr<Sampler> SparseSampler(SparseMatrix root, double margin) {
  return std::make_unique<FromSparseRoot>(root, margin);
}

std::uint64_t SeedOfPart(std::uint64_t seed, Index part) {
  return Random(Random(seed).Bits() + static_cast<std::uint64_t>(part)).Bits();
}

}  // namespace hcov
