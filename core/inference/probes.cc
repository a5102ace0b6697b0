#include "core/inference/probes.h"

#include <algorithm>
#include <array>
#include <cmath>

#include "core/base/archive.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/random.h"
#include "core/base/small_products.h"
#include "core/operator/structured_entries.h"

namespace hcov {
namespace {

constexpr Index kSpreadProbes = 64;
constexpr Index kWeightedProbes = 48;

}  // namespace

Vector ColumnWeights(const SparseMatrix& measurement, Index unknowns) {
  Require(measurement.cols() == unknowns, "operator: {} columns; it must have one per unknown, {}",
          measurement.cols(), unknowns);
  Vector weights = Vector::Zero(measurement.cols());
  for (Index row = 0; row < measurement.rows(); ++row) {
    for (SparseMatrix::InnerIterator entry(measurement, row); entry; ++entry) {
      Require(std::isfinite(entry.value()),
              "operator: {} in row {}, column {}; values must be finite", entry.value(), row + 1,
              entry.col() + 1);
      weights[entry.col()] += std::abs(entry.value());
    }
  }
  return weights;
}

// Only the unknowns that H touches are evaluated.
Matrix ExactCrossCovariance(const Entries& exact, IndexSpan rows, const SparseMatrix& measurement,
                            const Vector& column_weights, const Context& context) {
  if (const auto* structured = dynamic_cast<const StructuredEntries*>(&exact)) {
    if (auto product = structured->MultiplySparse(rows, measurement, context))
      return std::move(*product);
  }
  Indices touched;
  std::vector<std::int32_t> position(column_weights.size(), 0);
  for (Index i = 0; i < column_weights.size(); ++i) {
    if (column_weights[i] == 0) continue;
    position[i] = static_cast<std::int32_t>(touched.size());
    touched.push_back(i);
  }
  Matrix result = LargeMatrix(std::ssize(rows), measurement.rows());
  result.setZero();
  constexpr Index kGroup = 16;
  ParallelPieces(touched.empty() ? 0 : std::ssize(rows), kGroup, [&](Index begin, Index count) {
    Indices group(kGroup, rows[begin]);
    std::copy_n(&rows[begin], count, group.begin());
    auto entries = LargeMatrix<RowMatrix>(std::ssize(touched), kGroup);
    ParallelPieces(entries.rows(), 512, [&](Index first, Index size) {
      context.ThrowIfCancelled();
      entries.middleRows(first, size) =
          exact.Block(group, IndexSpan(touched).subspan(first, size)).transpose();
    });
    std::vector<std::int32_t> which;
    std::array<double, kGroup> sums = {};
    for (Index row = 0; row < measurement.rows(); ++row) {
      which.clear();
      for (SparseMatrix::InnerIterator entry(measurement, row); entry; ++entry) {
        which.push_back(position[entry.col()]);
      }
      const double* values = measurement.valuePtr() + measurement.outerIndexPtr()[row];
      MultiplyRows(1, std::ssize(which), kGroup, {values, 0, 1},
                   {entries.data(), kGroup, which.data()}, {sums.data(), 0}, Into::kReplace);
      std::copy_n(sums.begin(), count, &result(begin, row));
    }
  });
  return result;
}

Probes SampleProbes(const Entries& exact, const SparseMatrix& measurement, const Context& context) {
  const Vector weights = ColumnWeights(measurement, exact.size());
  Random random(1);
  Probes probes;
  probes.unknowns = SpreadSample(exact.size(), kSpreadProbes, random);
  probes.spread = std::ssize(probes.unknowns);
  for (const Index i : WeightedSample(weights, kWeightedProbes, random)) {
    probes.unknowns.push_back(i);
  }
  probes.exact = ExactCrossCovariance(exact, probes.unknowns, measurement, weights, context);
  return probes;
}

void SaveProbes(const Probes& probes, Writer& writer) {
  writer.WriteValues(probes.unknowns);
  writer.Write(probes.spread);
  writer.WriteMatrix(probes.exact);
}

Probes LoadProbes(Reader& reader, const SparseMatrix& measurement) {
  Probes probes = {reader.ReadValues<Indices>(), reader.Read<Index>(), reader.ReadMatrix<Matrix>()};
  const Index count = std::ssize(probes.unknowns);
  RequireIntact(AreBelow(probes.unknowns, measurement.cols()) &&
                    IsWithin(0, probes.spread, count) &&
                    HasShape(probes.exact, count, measurement.rows()),
                "probes");
  return probes;
}

}  // namespace hcov
