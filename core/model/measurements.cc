#include "core/model/measurements.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/random.h"
#include "core/base/validate.h"
#include "core/model/arrays.h"
#include "core/model/checks.h"
#include "core/model/keys.h"
#include "core/model/parts.h"
#include "core/plan/thresholds.h"
#include "hcov/detail/rays.h"

namespace hcov {
namespace {

// A value and its column, in the matrix and in two stages of putting it together.
constexpr double kBytesPerEntry = 48;

// About how many cells the rays cross. std::fmin passes over NaN, which tracing then refuses.
double CountCrossings(const Grid& grid, const Matrix& endpoints) {
  double crossings = 0;
  for (int a = 0; a < grid.dimension(); ++a) {
    const GridAxis& axis = grid.axes()[a];
    for (Index ray = 0; ray < endpoints.rows(); ++ray) {
      const double span = std::abs(endpoints(ray, a) - endpoints(ray, a + grid.dimension()));
      crossings += std::fmin(span / axis.spacing() + 1, static_cast<double>(axis.cells));
    }
  }
  return crossings;
}

// That of a large array is from a sample, which is the same in either layout.
double CountNonZeros(const Array& array) {
  constexpr Index kSample = Index{1} << 16;
  const std::span values(array.raw.data<double>(), array.raw.size());
  if (std::ssize(values) <= 64 * kSample) {
    return static_cast<double>(std::ssize(values) - std::ranges::count(values, 0.0));
  }
  Random random(3);
  double found = 0;
  for (Index k = 0; k < kSample; ++k) {
    const Index row = random.Below(array.rows);
    const Index column = random.Below(array.columns);
    found += values[array.row_major ? row * array.columns + column : column * array.rows + row] != 0
                 ? 1
                 : 0;
  }
  return (found + 1) / (kSample + 1) * static_cast<double>(values.size());
}

Cached<SparseMatrix> HoldSparse(const std::shared_ptr<const SparseMatrix>& matrix) {
  return {matrix, SparseBytes(*matrix)};
}

const Grid& GridOf(const Prior& model) { return *Located(model).field()->grid(); }

struct Placed {
  Measurement measurement;
  Member part;  // Its path also names the survey.
  Index row = 0;
};

// Within a survey, in the order of their columns.
std::vector<Placed> PiecesOf(const Joint& joint, const Prior& model) {
  std::vector<Placed> placed;
  Index row = 0;
  for (std::size_t i = 0; i < joint.surveys.size(); ++i) {
    for (const Joint::Piece& piece : joint.surveys[i]) {
      if (std::holds_alternative<Sites>(piece.measurement)) continue;
      Member part = FindPart("operator", model, piece.part);
      if (joint.surveys.size() > 1)
        part.path.insert(part.path.begin(), fmt::format("survey {}", i + 1));
      placed.push_back({MeasurementOf(piece), std::move(part), row});
    }
    row += RowsOf(joint.surveys[i].front());
  }
  std::ranges::sort(placed, {}, [](const Placed& p) { return std::pair(p.row, p.part.first); });
  return placed;
}

}  // namespace

// NOLINTBEGIN(misc-no-recursion): a piece has no pieces.

double EntriesOf(const Measurement& measurement, const Prior& model) {
  if (const auto* array = std::get_if<Array>(&measurement)) return CountNonZeros(*array);
  if (const auto* sparse = std::get_if<SparseArray>(&measurement))
    return static_cast<double>(sparse->entries());
  if (const auto* rays = std::get_if<Rays>(&measurement))
    return CountCrossings(GridOf(model), rays->endpoints.ToMatrix());
  double entries = 0;
  for (const Placed& piece : PiecesOf(std::get<Joint>(measurement), model)) {
    entries += EntriesOf(piece.measurement, piece.part.prior);
  }
  return entries;
}

Index SparseRowsOf(const Measurement& measurement, const Prior& model) {
  const Index rows = RowsOf(measurement, model);
  const double entries = EntriesOf(measurement, model);
  const Member largest = std::ranges::max(LeavesOf(model), {}, &Member::size);
  const Field* field = largest.prior.field();
  const bool suits_fft =
      field != nullptr && field->grid() != nullptr && field->system == CoordinateSystem::kCartesian;
  if (suits_fft && entries > kMostCoverForH2 * static_cast<double>(model.size())) return 0;
  return IsSparse(entries, rows, model.size()) ? rows : 0;
}

Key KeyOfColumns(Resources& resources, const Measurement& measurement, const Prior& model,
                 Index first, Index count) {
  Key key;
  if (const auto* joint = std::get_if<Joint>(&measurement)) {
    key = MakeKey("joint", RowsOf(measurement, model), count);
    for (const Placed& piece : PiecesOf(*joint, model)) {
      const Member& part = piece.part;
      if (part.first >= first + count || part.first + part.size() <= first) continue;
      key = MakeKey("piece", key, piece.row, part.first - first, part.Blamed([&] {
        return KeyOfColumns(resources, piece.measurement, part.prior, 0, part.size());
      }));
    }
    return key;
  }
  if (const auto matrix = MatrixOf(measurement)) {
    key = MakeKey("sparse", KeyOf(resources, "operator", *matrix));
  } else if (const auto* rays = std::get_if<Rays>(&measurement)) {
    const auto& [endpoints] = *rays;
    key = MakeKey("rays", KeyOf(GridOf(model)), KeyOf(resources, endpoints));
  }
  return count == model.size() ? key : MakeKey("columns", key, first, count);
}

Cached<SparseMatrix> GetSparse(Resources& resources, std::string_view field,
                               const AnyMatrix& matrix) {
  return resources.Derive<SparseMatrix>(MakeKey("sparse", KeyOf(resources, field, matrix)), [&] {
    return HoldSparse(ToSparse(resources, field, matrix));
  });
}

MeasurementParts::MeasurementParts(Resources& resources, Measurement measurement, Prior model)
    : resources_(resources),
      measurement_(std::move(measurement)),
      model_(std::move(model)),
      key_(KeyOfColumns(resources, measurement_, model_, 0, model_.size())) {}

Cached<MeasurementMatrix> MeasurementParts::Get() const {
  return resources_.Derive<MeasurementMatrix>(MakeKey("measurement", key_), [&] {
    const auto* array = std::get_if<Array>(&measurement_);
    const double all =
        static_cast<double>(RowsOf(measurement_, model_)) * static_cast<double>(model_.size());
    if (array != nullptr && array->raw.is_scratch && array->row_major &&
        !IsSparse(EntriesOf(measurement_, model_), array->rows, array->columns)) {
      const MeasurementMatrix::Dense dense(array->raw.data<double>(), array->rows, array->columns);
      if (!AreFinite(dense.transpose())) RequireFinite("operator", dense);
      return Cached<MeasurementMatrix>{Share(MeasurementMatrix(dense, array->raw.owner))};
    }
    // With fewer zeros than this, the sparse form would be the larger.
    if ((array != nullptr || std::holds_alternative<Joint>(measurement_)) &&
        2 * EntriesOf(measurement_, model_) > all) {
      return Hold(Share(MeasurementMatrix(array != nullptr ? ToDense(resources_, "operator", *array)
                                                           : JoinDense())));
    }
    const Cached<SparseMatrix> sparse = GetSparse();
    return Cached<MeasurementMatrix>{Share(MeasurementMatrix(sparse.value)), 0,
                                     sparse.total_bytes()};
  });
}

Cached<SparseMatrix> MeasurementParts::GetSparse() const {
  return resources_.Derive<SparseMatrix>(key_, [&] {
    if (const auto matrix = MatrixOf(measurement_)) {
      return HoldSparse(ToSparse(resources_, "operator", *matrix));
    }
    if (std::holds_alternative<Joint>(measurement_)) return HoldSparse(JoinSparse());
    const Grid& grid = GridOf(model_);
    const Matrix endpoints = std::get<Rays>(measurement_).endpoints.ToMatrix();
    const double crossings = CountCrossings(grid, endpoints);
    const Lease room = resources_.Reserve(
        fmt::format("rays: about {:.0f} cells crossed", crossings), kBytesPerEntry * crossings);
    return HoldSparse(
        std::make_shared<const SparseMatrix>(TraceRays(grid, endpoints, resources_.context())));
  });
}

std::shared_ptr<const SparseMatrix> MeasurementParts::JoinSparse() const {
  const std::vector<Placed> pieces = PiecesOf(std::get<Joint>(measurement_), model_);
  std::vector<Cached<SparseMatrix>> matrices;
  Index entries = 0;
  for (const Placed& piece : pieces) {
    const MeasurementParts own(resources_, piece.measurement, piece.part.prior);
    entries +=
        matrices.emplace_back(piece.part.Blamed([&] { return own.GetSparse(); }))->nonZeros();
  }
  const Lease room = resources_.Reserve(fmt::format("operator: {} values", entries),
                                        16 * static_cast<double>(entries));
  const auto joined = std::make_shared<SparseMatrix>(RowsOf(measurement_, model_), model_.size());
  joined->reserve(entries);
  for (Index row = 0; row < joined->rows(); ++row) {
    joined->startVec(row);
    for (std::size_t k = 0; k < pieces.size(); ++k) {
      const Index own = row - pieces[k].row;
      if (own < 0 || own >= matrices[k]->rows()) continue;
      for (SparseMatrix::InnerIterator entry(*matrices[k].value, own); entry; ++entry) {
        joined->insertBack(row, pieces[k].part.first + entry.col()) = entry.value();
      }
    }
  }
  joined->finalize();
  return joined;
}

std::shared_ptr<const RowMatrix> MeasurementParts::JoinDense() const {
  const Index rows = RowsOf(measurement_, model_);
  const Lease room = resources_.Reserve(fmt::format("operator: {} rows", rows),
                                        8 * static_cast<double>(rows * model_.size()));
  auto joined = LargeMatrix<RowMatrix>(rows, model_.size());
  joined.setZero();
  for (const Placed& piece : PiecesOf(std::get<Joint>(measurement_), model_)) {
    const MeasurementParts own(resources_, piece.measurement, piece.part.prior);
    const Cached<MeasurementMatrix> h = piece.part.Blamed([&] { return own.Get(); });
    ParallelFor(h->rows(), [&](Index row) {
      h->ForEachIn(row, [&](Index i, double value) {
        joined(piece.row + row, piece.part.first + i) = value;
      });
    });
  }
  return Share(std::move(joined));
}

// NOLINTEND(misc-no-recursion)

}  // namespace hcov
