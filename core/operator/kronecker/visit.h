#pragma once

#include "core/operator/kronecker/terms.h"

namespace hcov::kronecker {

/// Whether VisitByStrips fits the limit, and beats Apply on every column of rightᵀ mix.
bool SuitsStrips(const TimeAxis& time, const Covariance& space, const Operand& right, Index columns,
                 std::size_t memory_limit);

/// Covariance::VisitProduct for a range of points, kLanes of them at a time. E meets the slices of
/// `right` before `mix` does, so a column costs in proportion to the rows that are active at a
/// step, not to E.
void VisitByStrips(const TimeAxis& time, const Covariance& space, const Operand& right,
                   ConstMatrixRef mix, Index begin_point, Index end_point,
                   const Covariance::TileVisitor& visit, const Context& context);

}  // namespace hcov::kronecker
