#include "core/base/archive.h"
#include "core/solver/skeleton/skeleton.h"
#include "core/solver/skeleton/skeleton_factor.h"

namespace hcov {
namespace {

// Two counts and five shapes.
constexpr std::size_t kLeastEliminationBytes = 12 * sizeof(Index);

void SaveElimination(const Elimination& step, Writer& writer) {
  writer.WriteValues(step.redundant);
  writer.WriteValues(step.coupled);
  writer.WriteMatrix(step.interpolation);
  writer.WriteMatrix(step.inverse_root);
  writer.WriteMatrix(step.thin_factor);
  writer.WriteMatrix(step.scales);
  writer.WriteMatrix(step.multipliers);
  writer.Write(step.negative);
  writer.WriteFlag(step.triangular);
  writer.Write(step.log_determinant);
}

bool IsConsistent(const Elimination& step, Index size) {
  const Index rest = std::ssize(step.redundant);
  const Index rank = step.interpolation.cols();
  const bool thin = step.scales.size() > 0;
  const Index root_size = thin ? rank : rest;
  return AreBelow(step.redundant, size) && AreBelow(step.coupled, size) &&
         rank <= std::ssize(step.coupled) && HasShape(step.interpolation, rest, rank) &&
         HasShape(step.inverse_root, root_size, root_size) &&
         (!thin || (step.scales.size() == rest && HasShape(step.thin_factor, rest, rank))) &&
         HasShape(step.multipliers, rest, std::ssize(step.coupled)) &&
         IsWithin(0, step.negative, rest);
}

Elimination LoadElimination(Reader& reader, Index size) {
  Elimination step = {.redundant = reader.ReadValues<Int32s>(),
                      .coupled = reader.ReadValues<Int32s>(),
                      .interpolation = reader.ReadMatrix<RowMatrix>(),
                      .inverse_root = reader.ReadMatrix<Matrix>(),
                      .thin_factor = reader.ReadMatrix<RowMatrix>(),
                      .scales = reader.ReadMatrix<Vector>(),
                      .multipliers = reader.ReadMatrix<RowMatrix>(),
                      .negative = reader.Read<Index>(),
                      .triangular = reader.ReadFlag(),
                      .log_determinant = reader.Read<double>()};
  RequireIntact(IsConsistent(step, size), "eliminations");
  return step;
}

}  // namespace

void SkeletonFactor::Save(Writer& writer) const {
  Indices order(places_.size());
  for (Index i = 0; i < std::ssize(places_); ++i) order[places_[i]] = i;
  writer.WriteValues(order);
  writer.WriteMatrix(scales_);
  writer.Write(std::ssize(rounds_));
  for (const Round& round : rounds_) {
    writer.Write(std::ssize(round));
    for (const Elimination& step : round) SaveElimination(step, writer);
  }
}

std::unique_ptr<SymmetricFactorization> LoadSkeletonFactor(Reader& reader, const Context& context) {
  const auto order = reader.ReadValues<Indices>();
  auto scales = reader.ReadMatrix<Vector>();
  const Index size = scales.size();
  RequireIntact(std::ssize(order) == size && AreBelow(order, size), "order of points");
  std::vector<SkeletonFactor::Round> rounds(reader.ReadCount(sizeof(Index)));
  for (SkeletonFactor::Round& round : rounds) {
    round.resize(reader.ReadCount(kLeastEliminationBytes));
    for (Elimination& step : round) {
      context.ThrowIfCancelled();
      step = LoadElimination(reader, size);
    }
  }
  return std::make_unique<SkeletonFactor>(order, std::move(scales), std::move(rounds));
}

}  // namespace hcov
