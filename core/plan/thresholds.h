#pragma once

#include "hcov/detail/matrix.h"

// The sizes at which one route gives way to another. The constants of a single algorithm, such as
// its block sizes and margins, stay with it.

namespace hcov {

/// About a tenth of a second. A route that serves later requests better is worth so much more.
inline constexpr double kNegligibleFlops = 7e9;

// Formats of an operator.

inline constexpr Index kLargestDenseOperator = 2000;
/// A factor of a space-time prior multiplies a column for each row of the other, so it pays to hold
/// it densely for longer. It is then exact too, and never rebuilt.
inline constexpr Index kLargestDenseFactor = 4096;
/// Under a kernel with a kink, H² needs the true far points, which cost more than an H matrix once
/// a point has this many within reach. But only H² projects on many measurements cheaply.
inline constexpr double kMostReachForH2 = 250;
inline constexpr Index kMostMeasurementsForH = 1000;
inline constexpr Index kMostStrungPointsForH = 20'000;
inline constexpr Index kLeastPointsForHInManyDimensions = 20'000;
inline constexpr int kMostDimensionsForH = 5;
/// FFT projects on so many rows, or on as many as make so many values, before H² is cheaper.
inline constexpr Index kMostRowsForFft = 16;
inline constexpr Index kMostRowsForFftInVolume = 200;
inline constexpr Index kMostValuesForFft = Index{1} << 22;
/// H² pays for each entry of H again with every row, so FFT wins once each cell has so many
/// entries.
inline constexpr double kMostCoverForH2 = 10;
/// H² pays a pass for each candidate survey, which costs about what FFT pays for so many rows.
inline constexpr Index kFftRowsPerPass = 2;
/// Smaller operators are worth more shared between products and inversions than made lean.
inline constexpr Index kLargestSharedOperator = 50'000;

// Solves.

inline constexpr Index kLargestDenseSolve = 2500;
/// Of a prior of several parts, whose only factorization is the dense one.
inline constexpr Index kLargestDenseOfParts = 6000;
/// A dense factor of this order takes about a minute. It is the last resort of every route.
inline constexpr Index kLargestDense = 20'000;
/// One of this order takes about ten seconds, which an answer that merely falls short is worth.
inline constexpr Index kLargestDenseAfterAMiss = 12'000;
/// Of a space-time prior: a factor that is decomposed although iteration would do without.
inline constexpr Index kLargestSpectrum = 4000;
/// Up to here a dense factor is among the routes that the planner weighs.
inline constexpr Index kLargestPlannedDense = 30'000;

// Inversion and kriging.

/// Up to here the direct solver takes about a second, and then answers new data at once.
inline constexpr Index kRowsAlwaysDirect = 2000;
/// Fewer observations are solved for at once, however few their unknowns.
inline constexpr Index kLeastRowsReduced = 1200;
/// H Q Hᵀ is kept beside its factor up to the first size, and up to the second if there is room.
inline constexpr Index kMostRowsAlwaysProjected = 1500;
inline constexpr Index kMostRowsProjected = 15'000;
/// Sites whose system is factored whole where A alone may be singular; no format compresses the
/// second number.
inline constexpr Index kMostSitesFactoredWhole = 4000;
inline constexpr Index kSitesAlwaysFactoredWhole = 32;
/// Beyond this, the targets would make a dense matrix cost far more than the sites alone.
inline constexpr Index kLargestJointDense = 6000;
/// Direct sums take targets × sites entries. Up to so many for each point, no operator is cheaper.
inline constexpr double kEntriesAlwaysSummed = 600;
/// Where compression cannot reach the accuracy, direct sums are worth this many.
inline constexpr double kEntriesAsLastResort = 100'000;

// Draws and eigenmodes.

/// The second holds if the method dense is asked for.
inline constexpr Index kLargestDenseSampler = 2000;
inline constexpr Index kLargestAskedDenseSampler = 6000;
/// So many draws of a factor, for each draw of a space-time prior, repay a dense root.
inline constexpr Index kRepeatsForDenseSampler = 64;
inline constexpr Index kLargestDenseModes = 400;

// Fits: up to so many sites, a dense factor is about as cheap as a sketch, as Vecchia's likelihood,
// and as a compressed factorization.

inline constexpr Index kMostForDenseSearch = 400;
inline constexpr Index kMostForDenseCurvature = 1000;
inline constexpr Index kMostForDenseFit = 3000;
/// Up to so many, rival maxima are each searched on the guide before they are compared.
inline constexpr Index kMostForPolish = 10'000;
/// With more observations through an H, a sample of them shows where the maxima are.
inline constexpr Index kMostForWholeSearch = 20'000;

// Filters.

/// Up to the first size the whole space is cheap, and up to the second it is the last resort.
inline constexpr Index kLargestCheapSpace = 400;
inline constexpr Index kLargestWholeSpace = 4096;
/// Up to here the tightest operator costs next to nothing, and serves later sensors that are more
/// precise.
inline constexpr Index kMostUnknownsForTightest = 10'000;

/// Points with levels as a part of a product of places and levels: the cells of that product for
/// each point, and in all; and the entries that cost as much as a cell.
inline constexpr Index kCellsAlwaysFactored = 16;
inline constexpr Index kMostCellsFactored = Index{1} << 24;
inline constexpr Index kEntriesPerCell = 200;

}  // namespace hcov
