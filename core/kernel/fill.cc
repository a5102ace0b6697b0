// The block loops of KernelEvaluator. Highway compiles this file once per instruction set.

#include <algorithm>
#include <array>

#include "core/kernel/levels.h"
#include "core/kernel/program.h"

// clang-format off
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "core/kernel/fill.cc"
#include <hwy/foreach_target.h>  // IWYU pragma: keep
#include <hwy/highway.h>
#include "core/kernel/marks-inl.h"
#include "core/kernel/profiles-inl.h"
// clang-format on

HWY_BEFORE_NAMESPACE();
namespace hcov::HWY_NAMESPACE {
namespace {

using Factor = KernelProgram::Factor;

constexpr Index kLanes = hn::MaxLanes(Tag());
constexpr Index kQuadLanes = 4 * kLanes;
constexpr Index kTileEntries = 512;

struct Block {
  PointView rows;
  PointView columns;
  double* out;
  Index stride;
};

// |rows[i] - columns[j]|² for a vector of consecutive j.
template <typename D>
HWY_INLINE hn::Vec<D> SquaredDistance(D d, const Block& block, int dimension, Index i, Index j) {
  auto sum = hn::Sub(hn::LoadU(d, block.columns.data + j), hn::Set(d, block.rows.data[i]));
  sum = hn::Mul(sum, sum);
#pragma GCC unroll 2
  for (int a = 1; a < dimension; ++a) {
    const auto delta = hn::Sub(hn::LoadU(d, block.columns.data + a * block.columns.stride + j),
                               hn::Set(d, block.rows.data[a * block.rows.stride + i]));
    sum = hn::MulAdd(delta, delta, sum);
  }
  return sum;
}

// Where the four vectors of a quad begin.
struct Places {
  std::array<Index, 4> i;
  std::array<Index, 4> j;
};

// One isotropic term, from coordinates to entries without leaving the registers. It needs a whole
// vector of columns: the last vector of a row overlaps the one before it.
template <Profile kProfile, Of kOf, int kDimension>
struct FusedTerm {
  Block block;
  double scale;
  double variance;

  HWY_INLINE Quad Arguments(const Places& at) const {
    const Tag d;
    return Argument<kOf>({SquaredDistance(d, block, kDimension, at.i[0], at.j[0]),
                          SquaredDistance(d, block, kDimension, at.i[1], at.j[1]),
                          SquaredDistance(d, block, kDimension, at.i[2], at.j[2]),
                          SquaredDistance(d, block, kDimension, at.i[3], at.j[3])},
                         scale);
  }

  HWY_INLINE void Finish(const Quad& arguments, const Places& at) const {
    const Tag d;
    const Quad values = Times(kProfile(arguments, 0), All(variance));
    hn::StoreU(values.a, d, block.out + at.i[0] * block.stride + at.j[0]);
    hn::StoreU(values.b, d, block.out + at.i[1] * block.stride + at.j[1]);
    hn::StoreU(values.c, d, block.out + at.i[2] * block.stride + at.j[2]);
    hn::StoreU(values.d, d, block.out + at.i[3] * block.stride + at.j[3]);
  }

  // A quad is a vector from each of four rows, or else four vectors of one row.
  template <bool kFourRows>
  HWY_INLINE Places PlacesAt(Index i, Index j) const {
    const Index last = block.columns.size - kLanes;
    const Index first = std::min(j, last);
    if (kFourRows) return {{i, i + 1, i + 2, i + 3}, {first, first, first, first}};
    return {{i, i, i, i},
            {first, std::min(j + kLanes, last), std::min(j + 2 * kLanes, last),
             std::min(j + 3 * kLanes, last)}};
  }

  // Starts the square roots of each quad a step early, so that nothing waits for them.
  template <bool kFourRows>
  HWY_INLINE void FillRows(Index i, Index end) const {
    if (i == end) return;
    Index j = 0;
    Quad next = Arguments(PlacesAt<kFourRows>(i, j));
    while (i < end) {
      const Places at = PlacesAt<kFourRows>(i, j);
      const Quad arguments = next;
      j += kFourRows ? kLanes : kQuadLanes;
      if (j >= block.columns.size) {
        j = 0;
        i += kFourRows ? 4 : 1;
      }
      if (i < end) next = Arguments(PlacesAt<kFourRows>(i, j));
      Finish(arguments, at);
    }
  }
};

template <Profile kProfile, Of kOf, int kDimension>
HWY_NOINLINE void FillFusedIn(const Block& block, double scale, double variance) {
  const FusedTerm<kProfile, kOf, kDimension> term{block, scale, variance};
  const Index in_fours = block.rows.size / 4 * 4;
  term.template FillRows<true>(0, in_fours);
  term.template FillRows<false>(in_fours, block.rows.size);
}

template <Profile kProfile, Of kOf = Of::kRho>
bool FillFused(const KernelProgram& program, const Block& block) {
  const double scale = program.products[0].factors[0].metric.scale;
  const double variance = program.products[0].variance;
  const int dimension = program.frame.dimension();
  if (dimension == 1) FillFusedIn<kProfile, kOf, 1>(block, scale, variance);
  if (dimension == 2) FillFusedIn<kProfile, kOf, 2>(block, scale, variance);
  if (dimension == 3) FillFusedIn<kProfile, kOf, 3>(block, scale, variance);
  return dimension <= 3;
}

// The common kernels. Returns false, having done nothing, for the others.
bool TryFused(const KernelProgram& program, const Block& block) {
  if (program.nugget != 0 || program.has_marks() || program.products.size() != 1 ||
      block.columns.size < kLanes) {
    return false;
  }
  const std::vector<Factor>& factors = program.products[0].factors;
  const Factor& factor = factors[0];
  if (factors.size() != 1 || factor.table || factor.metric.map.size() > 0) return false;
  switch (factor.family) {
    case Family::kExponential:
      return FillFused<Exponential>(program, block);
    case Family::kGaussian:
      return FillFused<Exponential, Of::kRho2>(program, block);
    case Family::kMatern:
      return factor.shape == 1.5 ? FillFused<Matern32>(program, block)
                                 : FillFused<Matern52>(program, block);
    case Family::kSpherical:
      return FillFused<Spherical>(program, block);
    case Family::kLinear:
      return FillFused<Linear>(program, block);
    default:
      return false;
  }
}

// |map * (rows[i] - columns[j])|² for a vector of consecutive j.
template <typename D>
HWY_INLINE hn::Vec<D> MappedDistance(D d, const Block& block, int dimension, const double* map,
                                     Index i, Index j) {
  auto sum = hn::Zero(d);
  for (int a = 0; a < dimension; ++a) {
    auto along = hn::Zero(d);
    for (int b = 0; b < dimension; ++b) {
      const auto delta = hn::Sub(hn::LoadU(d, block.columns.data + b * block.columns.stride + j),
                                 hn::Set(d, block.rows.data[b * block.rows.stride + i]));
      along = hn::MulAdd(hn::Set(d, map[a * dimension + b]), delta, along);
    }
    sum = hn::MulAdd(along, along, sum);
  }
  return sum;
}

template <typename D>
HWY_INLINE void StoreSquares(D d, Block tile, int dimension, const double* map, double* squares) {
  const Index width = tile.columns.size;
  const auto lanes = static_cast<Index>(hn::Lanes(d));
  for (Index i = 0; i < tile.rows.size; ++i) {
    for (Index next = 0; next < width; next += lanes) {
      const Index j = std::min(next, width - lanes);
      const auto square = map == nullptr ? SquaredDistance(d, tile, dimension, i, j)
                                         : MappedDistance(d, tile, dimension, map, i, j);
      hn::StoreU(square, d, squares + i * width + j);
    }
  }
}

// Squared distances, row after row with no gaps, then zeros up to `padded`. `map` may be null.
void TileSquares(const Block& tile, int dimension, const double* map, Index padded,
                 double* squares) {
  if (tile.columns.size < kLanes) {
    StoreSquares(hn::CappedTag<double, 1>(), tile, dimension, map, squares);
  } else if (dimension == 2) {  // A constant lets the loops over axes unroll.
    StoreSquares(Tag(), tile, 2, map, squares);
  } else if (dimension == 3) {
    StoreSquares(Tag(), tile, 3, map, squares);
  } else {
    StoreSquares(Tag(), tile, dimension, map, squares);
  }
  std::fill(squares + tile.rows.size * tile.columns.size, squares + padded, 0.0);
}

template <int kDimension>
void TileLocalSquares(const Block& tile, int column, double* squares, double* factors) {
  if (tile.columns.size < kLanes) {
    StoreLocalSquares<kDimension>(hn::CappedTag<double, 1>(), tile.rows, tile.columns, column,
                                  squares, factors);
  } else {
    StoreLocalSquares<kDimension>(Tag(), tile.rows, tile.columns, column, squares, factors);
  }
}

// values *= f(scale * squares), over whole quads.
struct Pass {
  const double* squares;
  double scale;
  double shape;
  Index count;
  double* values;
};

HWY_INLINE Quad LoadQuad(const double* from) {
  const Tag d;
  return {hn::Load(d, from), hn::Load(d, from + kLanes), hn::Load(d, from + 2 * kLanes),
          hn::Load(d, from + 3 * kLanes)};
}

HWY_INLINE void StoreQuad(const Quad& quad, double* to) {
  const Tag d;
  hn::Store(quad.a, d, to);
  hn::Store(quad.b, d, to + kLanes);
  hn::Store(quad.c, d, to + 2 * kLanes);
  hn::Store(quad.d, d, to + 3 * kLanes);
}

template <Profile kProfile, Of kOf = Of::kRho>
void MultiplyBy(Pass pass) {
  Quad next = Argument<kOf>(LoadQuad(pass.squares), pass.scale);
  for (Index k = 0; k < pass.count; k += kQuadLanes) {
    const Quad arguments = next;
    const Index ahead = k + kQuadLanes;
    if (ahead < pass.count) next = Argument<kOf>(LoadQuad(pass.squares + ahead), pass.scale);
    StoreQuad(Times(kProfile(arguments, pass.shape), LoadQuad(pass.values + k)), pass.values + k);
  }
}

void MultiplyByFactor(const Factor& factor, Pass pass) {
  // In the order of Family.
  static constexpr std::array<void (*)(Pass), 14> kPasses = {
      MultiplyBy<Exponential>,
      MultiplyBy<Exponential, Of::kRho2>,
      MultiplyBy<Matern32>,
      MultiplyBy<Spherical>,
      MultiplyBy<Nugget, Of::kRho2>,
      MultiplyBy<Linear>,
      MultiplyBy<Power, Of::kRho2>,
      MultiplyBy<ThinPlate, Of::kRho2>,
      MultiplyBy<Quadric, Of::kRho2>,
      MultiplyBy<Multiquadric, Of::kRho2>,
      MultiplyBy<InverseQuadric, Of::kRho2>,
      MultiplyBy<InverseMultiquadric, Of::kRho2>,
      MultiplyBy<Logarithm>,
      MultiplyBy<InverseDistance>};
  if (factor.table) {  // Lane by lane: gathering ten coefficients a lane is no faster.
    const MaternTable& table = *factor.table;
    for (Index k = 0; k < pass.count; ++k) pass.values[k] *= table(pass.scale * pass.squares[k]);
  } else if (factor.family == Family::kMatern && factor.shape == 2.5) {
    MultiplyBy<Matern52>(pass);
  } else {
    kPasses[static_cast<std::size_t>(factor.family)](pass);
  }
}

void SetAll(double value, Index count, double* values) {
  for (Index k = 0; k < count; k += kQuadLanes) StoreQuad(All(value), values + k);
}

// Any kernel, on at most kTileEntries entries.
void FillTile(const KernelProgram& program, const Block& tile) {
  HWY_ALIGN std::array<double, kTileEntries> squares;
  HWY_ALIGN std::array<double, kTileEntries> mapped;
  HWY_ALIGN std::array<double, kTileEntries> values;
  HWY_ALIGN std::array<double, kTileEntries> sum;
  HWY_ALIGN std::array<double, kTileEntries> local;
  const int dimension = program.frame.dimension();
  const Index width = tile.columns.size;
  const Index entries = tile.rows.size * width;
  const Index count = (entries + kQuadLanes - 1) / kQuadLanes * kQuadLanes;

  if (program.ellipsoid_column > 0) {
    static constexpr std::array kByDimension = {TileLocalSquares<1>, TileLocalSquares<2>,
                                                TileLocalSquares<3>};
    kByDimension[dimension - 1](tile, program.ellipsoid_column, squares.data(), local.data());
    for (double* padded : {squares.data(), local.data()})
      std::fill(padded + entries, padded + count, 0.0);
  } else {
    TileSquares(tile, dimension, nullptr, count, squares.data());
  }
  SetAll(program.nugget, count, sum.data());
  if (program.nugget != 0) MultiplyBy<Nugget, Of::kRho2>({squares.data(), 1, 0, count, sum.data()});
  for (const KernelProgram::Product& product : program.products) {
    SetAll(product.variance, count, values.data());
    if (product.classes && !StoreTable(product.classes->values, product.variance,
                                       From(tile.rows, program.class_column),
                                       From(tile.columns, program.class_column), values.data())) {
      continue;
    }
    for (const Factor& factor : product.factors) {
      const Metric& metric = factor.metric;
      const bool has_map = metric.map.size() > 0;
      if (has_map) TileSquares(tile, dimension, metric.map.data(), count, mapped.data());
      if (factor.in_time) {
        const int time = program.time_column;
        TileSquares({From(tile.rows, time), From(tile.columns, time), nullptr, 0}, 1, nullptr,
                    count, mapped.data());
      }
      MultiplyByFactor(factor, {has_map || factor.in_time ? mapped.data() : squares.data(),
                                metric.scale, factor.shape, count, values.data()});
    }
    for (Index k = 0; k < count; k += kQuadLanes) {
      StoreQuad(Plus(LoadQuad(&sum[k]), LoadQuad(&values[k])), &sum[k]);
    }
  }
  for (Index k = 0; program.ellipsoid_column > 0 && k < count; k += kQuadLanes) {
    StoreQuad(Times(LoadQuad(&sum[k]), LoadQuad(&local[k])), &sum[k]);
  }
  for (Index i = 0; i < tile.rows.size; ++i) {
    std::copy_n(&sum[i * width], width, tile.out + i * tile.stride);
  }
}

void FillOnTarget(const KernelProgram& program, PointView rows, PointView columns, double* out,
                  Index stride) {
  if (TryFused(program, {rows, columns, out, stride})) return;
  for (Index j = 0; j < columns.size; j += kTileEntries) {
    const Index width = std::min(kTileEntries, columns.size - j);
    const Index height = kTileEntries / width;
    for (Index i = 0; i < rows.size; i += height) {
      FillTile(program, {rows.Slice(i, std::min(height, rows.size - i)), columns.Slice(j, width),
                         out + i * stride + j, stride});
    }
  }
}

}  // namespace
}  // namespace hcov::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace hcov {

HWY_EXPORT(FillOnTarget);

void FillBlock(const KernelProgram& program, PointView rows, PointView columns, double* out,
               Index stride) {
  HWY_DYNAMIC_DISPATCH(FillOnTarget)(program, rows, columns, out, stride);
}

}  // namespace hcov
#endif
