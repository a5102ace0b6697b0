#include "core/sampling/sampler_parts.h"

#include "core/base/refine.h"
#include "core/base/validate.h"
#include "core/model/checks.h"
#include "core/model/parts.h"
#include "core/model/weighted_factor.h"
#include "core/operator/build.h"
#include "core/operator/entries.h"
#include "core/operator/sparse_matrix.h"
#include "core/plan/routes.h"
#include "core/plan/thresholds.h"
#include "core/sampling/build.h"
#include "core/sampling/dense_sampler.h"
#include "core/sampling/joined_sampler.h"
#include "core/sampling/product_sampler.h"
#include "core/solver/sparse_root.h"

namespace hcov {
namespace {

Prior WithoutScale(Prior model) {
  model.scale.reset();
  return model.parts() ? model : WithUnitVariance(std::move(model));
}

// A draw of a product takes `repeats` draws of this factor, which soon repay a dense root.
Prior AsFactor(Prior factor, Index repeats) {
  if (factor.method == Method::kAuto && repeats >= kRepeatsForDenseSampler &&
      SamplesDensely(factor.size(), Method::kDense)) {
    factor.method = Method::kDense;
  }
  return factor;
}

}  // namespace

SamplerParts::SamplerParts(Resources& resources, const Prior& model)
    : resources_(resources.ForPriors()),
      prior_(resources, WithoutScale(model), 0),
      factors_(
          Vector::Constant(model.size(), model.parts() ? 1 : std::sqrt(OverallVariance(model)))) {
  if (!model.scale) return;
  const Vector scale = model.scale->AsVector();
  CheckScale(scale, model.size());
  factors_.array() *= scale.array();
}

// Only the factors' samplers are cache entries.
Cached<Sampler> SamplerParts::GetProductSampler(double tolerance) const {
  RequireOrdinary(prior_.model(), "space-time draws need");
  const SpaceTime& factors = *prior_.model().factors();
  const SamplerParts time(resources_, AsFactor(*factors.time, factors.space->size()));
  const SamplerParts space(resources_, AsFactor(*factors.space, factors.time->size()));
  const auto multiply = [&](double factor_tolerance) {
    const Cached<Sampler> of_time = InTime([&] { return time.GetSampler(factor_tolerance); });
    const Cached<Sampler> of_space = space.GetSampler(factor_tolerance);
    return Hold<Sampler>(ProductSampler(of_time.value, of_space.value),
                         of_time.total_bytes() + of_space.total_bytes());
  };
  // Samplers mostly stay within half of their tolerance.
  if (Cached<Sampler> sampler = multiply(tolerance); sampler->error().total() <= tolerance) {
    return sampler;
  }
  return multiply(tolerance / 10);
}

// Likewise those of the parts, or of the pieces.
Cached<Sampler> SamplerParts::GetJoinedSampler(double tolerance) const {
  std::vector<PlacedField> fields;
  std::size_t bytes = 0;
  const auto add = [&](const Prior& term, Index first, const Indices& picks) {
    const SamplerParts own(resources_, term);
    const Cached<Sampler> sampler = own.GetSampler(tolerance);
    fields.push_back({own.Scale(sampler), first, picks});
    bytes += sampler.total_bytes();
  };
  for (const Piece& piece : prior_.pieces()) add(piece.prior, 0, piece.picks);
  if (prior_.model().parts()) {
    for (const Member& leaf : LeavesOf(prior_.model()))
      leaf.Blamed([&] { add(leaf.prior, leaf.first, {}); });
  }
  return Hold<Sampler>(JoinedSampler(std::move(fields), prior_.model().size()), bytes);
}

Cached<Sampler> SamplerParts::BuildFromMatrix(const Reserver& reserve) const {
  const Prior& model = prior_.model();
  const auto* dense = std::get_if<Array>(&model.source);
  if (dense != nullptr || SamplesDensely(model.size(), Method::kDense)) {
    const Lease room = reserve(DenseSamplerBytes(model.size()));
    Matrix matrix = dense != nullptr ? RequireSymmetric("covariance", dense->ToMatrix())
                                     : prior_.GetCovariance(0)->exact().Whole(resources_.context());
    return Hold<Sampler>(BuildDenseSampler("covariance", std::move(matrix), resources_.context()));
  }
  const Cached<Covariance> sparse = prior_.GetCovariance(0);
  const std::optional<SparseMatrix> root = SparseRoot(*SparseEntriesOf(*sparse.value), reserve);
  RequireIn("covariance", root.has_value(),
            "the matrix has a negative eigenvalue; to draw from it, it must be positive "
            "semidefinite");
  return Hold<Sampler>(SparseSampler(root.value(), kSparseRootMargin));
}

// Samplers stay out of the store.
Cached<Sampler> SamplerParts::GetSampler(double tolerance) const {
  const Prior& model = prior_.model();
  if (model.parts() || !prior_.pieces().empty()) return GetJoinedSampler(tolerance);
  if (model.factors()) return GetProductSampler(tolerance);
  const bool dense = model.field() == nullptr || SamplesDensely(model.size(), model.method);
  const double decade = dense ? 0 : RoundToDecade(std::max(tolerance, kTightestSamplerTolerance));
  const Key key =
      MakeKey("sampler", prior_.matrix_key(), MethodName(model.method), model.leaf_size, decade);
  return resources_.Get<Sampler>(key, prior_.Describe("sampler", "", decade), [&] {
    resources_.NoteBuild();
    const Reserver reserve = {resources_, fmt::format("model: draws of {} unknowns", model.size())};
    return model.field() ? BuildSampler(prior_, decade, reserve) : BuildFromMatrix(reserve);
  });
}

}  // namespace hcov
