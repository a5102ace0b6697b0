#include "core/nonlinear/problem.h"

#include <algorithm>
#include <cmath>
#include <cstring>

#include "core/base/parallel.h"
#include "core/base/validate.h"
#include "core/model/arrays.h"
#include "core/model/survey_parts.h"
#include "core/nonlinear/scratch.h"
#include "core/operator/entries.h"

namespace hcov {
namespace {

void CheckShape(std::string_view field, std::pair<Index, Index> shape, Index rows, Index columns) {
  RequireIn(field, shape == std::pair(rows, columns), "it gave {} by {} values, not {} by {}",
            shape.first, shape.second, rows, columns);
}

Matrix CheckedProduct(std::string_view field, Matrix product, Index rows, Index columns) {
  CheckShape(field, {product.rows(), product.cols()}, rows, columns);
  RequireFinite(field, product);
  return product;
}

Products WithChecks(const char* field, const Products& given, Index rows, Index columns) {
  return {[=](ConstMatrixRef x) { return CheckedProduct(field, given.apply(x), rows, x.cols()); },
          [=](ConstMatrixRef y) {
            return CheckedProduct(field, given.apply_transposed(y), columns, y.cols());
          }};
}

Drift DriftOf(Resources& resources, const Prior& model, const Trend& trend) {
  return SurveyParts(resources, PriorSource(resources, model), {.drift = trend}).MakeDrift();
}

std::string DescribeJacobian(Index rows, Index columns) {
  return fmt::format("jacobian: {} by {} values", rows, columns);
}

}  // namespace

NonlinearProblem::NonlinearProblem(Resources& request, const Prior& checked,
                                   const ForwardModel& forward, const Survey& given,
                                   const Data& data, const NonlinearOptions& options)
    : resources(request),
      model(checked),
      survey(given),
      map(model, options.transforms),
      observations(resources, data, data.observations.value().rows, model),
      prior_mean(observations.prior_mean().size() > 0 ? Vector(observations.prior_mean())
                                                      : Vector::Zero(size())),
      weights(resources, survey.noise, rows(), observations.present()),
      drift(DriftOf(resources, model, survey.drift)),
      orthonormal(Drift::Table(drift.basis())),
      forward_(forward),
      edges_(EdgesOf(model)) {
  if (forward.linear) {
    products_ = WithChecks("operator", *forward.linear, rows(), size());
  } else if (!forward.run) {
    fixed_ = MeasurementParts(resources, survey.measurement, model).Get().value;
  }
}

Index NonlinearProblem::BlockWidth() const {
  return std::clamp<Index>((Index{1} << 24) / std::max(size(), rows()), 8, 512);
}

Matrix NonlinearProblem::Predict(ConstMatrixRef z) {
  resources.context().ThrowIfCancelled();
  Matrix fields = map.Field(z);
  Matrix predicted = Matrix::Constant(rows(), z.cols(), std::numeric_limits<double>::quiet_NaN());
  Indices finite;
  for (Index j = 0; j < z.cols(); ++j) {
    if (fields.col(j).allFinite()) finite.push_back(j);
  }
  if (finite.empty()) return predicted;
  if (std::ssize(finite) < z.cols()) fields = Matrix(fields(Eigen::all, finite));

  const bool is_start = runs_ == 0;
  runs_ += fields.cols();
  Matrix results;
  try {
    results = fixed_         ? Multiply(*fixed_, fields)
              : forward_.run ? forward_.run(fields)
                             : products_.value().apply(fields);
  } catch (const Error&) {
    throw;
  } catch (const std::exception&) {
    if (is_start || has_fixed_h()) throw;
    return predicted;
  }
  CheckShape("forward", {results.rows(), results.cols()}, rows(), fields.cols());
  predicted(Eigen::all, finite) = weights.Present(results);
  return predicted;
}

Vector NonlinearProblem::Residual(const Vector& predicted) const {
  return weights.Present(Vector(observations.values() - predicted));
}

double NonlinearProblem::Misfit(const Vector& predicted) const {
  const Vector residual = Residual(predicted);
  if (!std::isfinite(Multiply(weights.root(), residual).squaredNorm())) return HUGE_VAL;
  return residual.dot(weights.Weigh(residual).col(0)) / 2;
}

Matrix NonlinearProblem::Differences(const Vector& z, const Vector& predicted,
                                     ConstMatrixRef directions, double size) {
  Matrix slopes(rows(), directions.cols());
  for (Index first = 0; first < directions.cols(); first += BlockWidth()) {
    const auto some =
        directions.middleCols(first, std::min(BlockWidth(), directions.cols() - first));
    Vector steps(some.cols());
    for (Index j = 0; j < some.cols(); ++j) {
      const double reach = some.col(j).cwiseQuotient(Deviations()).cwiseAbs().maxCoeff();
      steps[j] = reach > 0 ? size / reach : 1;
    }
    Matrix moved = Predict(Matrix((some * steps.asDiagonal()).colwise() + z));
    for (Index j = 0; j < some.cols(); ++j) {
      if (moved.col(j).allFinite()) continue;
      steps[j] = -steps[j];
      moved.col(j) = Predict(Vector(z + steps[j] * some.col(j)));
    }
    slopes.middleCols(first, some.cols()) =
        (moved.colwise() - predicted) * steps.cwiseInverse().asDiagonal();
  }
  return slopes;
}

AnyMatrix NonlinearProblem::ScaledCopy(const MeasurementMatrix& h, const Vector& slopes) const {
  const std::string what = DescribeJacobian(rows(), size());
  if (h.dense() != nullptr) {
    const Scratch copy(resources, what, rows() * size());
    Eigen::Map<RowMatrix> scaled(copy.data, rows(), size());
    ParallelFor(rows(), [&](Index row) {
      scaled.row(row) = h.dense()->row(row).cwiseProduct(slopes.transpose());
    });
    return copy.AsRows(rows(), size());
  }
  const SparseMatrix& sparse = *h.sparse();
  const Index entries = sparse.nonZeros();
  const Scratch copy(resources, what, rows() + 1 + 2 * entries);
  std::memcpy(copy.data, sparse.outerIndexPtr(), 8 * (rows() + 1));
  std::memcpy(copy.data + rows() + 1, sparse.innerIndexPtr(), 8 * entries);
  double* values = copy.data + rows() + 1 + entries;
  for (Index k = 0; k < entries; ++k) {
    values[k] = sparse.valuePtr()[k] * slopes[sparse.innerIndexPtr()[k]];
  }
  return copy.AsSparse(rows(), size());
}

Jacobian NonlinearProblem::JacobianAt(const Vector& z) {
  const auto widen = [](const AnyMatrix& matrix) {
    return std::visit([](const auto& any) { return Jacobian(any); }, matrix);
  };
  const Vector slopes = map.Slopes(z);
  if (fixed_) return widen(ScaledCopy(*fixed_, slopes));

  const Jacobian given =
      forward_.linear ? *forward_.linear : forward_.jacobian(Vector(map.Field(z)));
  if (const auto* products = std::get_if<Products>(&given)) {
    const Products own =
        WithChecks(forward_.linear ? "operator" : "jacobian", *products, rows(), size());
    products_ = own;
    return Products{
        [=](ConstMatrixRef x) { return own.apply(Matrix(slopes.asDiagonal() * x)); },
        [=](ConstMatrixRef y) { return Matrix(slopes.asDiagonal() * own.apply_transposed(y)); }};
  }

  AnyMatrix matrix;
  if (const auto* dense = std::get_if<Array>(&given)) {
    matrix.emplace<Array>(*dense).raw.is_scratch = true;
  } else {
    for (SparsePiece& piece : matrix.emplace<SparseArray>(std::get<SparseArray>(given)).pieces) {
      piece.row_offsets.is_scratch = piece.column_indices.is_scratch = true;
      piece.values.is_scratch = true;
    }
  }
  CheckShape("jacobian", ShapeOf(matrix), rows(), size());
  if (map.is_identity()) return widen(matrix);
  OwnResources once(resources, DescribeJacobian(rows(), size()));
  const auto h = std::visit([](const auto& any) { return Measurement(any); }, matrix);
  Renaming("operator", "jacobian",
           [&] { matrix = ScaledCopy(*MeasurementParts(once, h, model).Get().value, slopes); });
  return widen(matrix);
}

AnyMatrix NonlinearProblem::Form(const Vector& z) {
  const Scratch formed(
      resources,
      DescribeJacobian(rows(), size()) + ", which a variance, totals and draws need as a matrix",
      rows() * size());
  Eigen::Map<RowMatrix> matrix(formed.data, rows(), size());
  const bool by_rows = rows() <= size();
  const Index count = std::min(rows(), size());
  for (Index first = 0; first < count; first += BlockWidth()) {
    resources.context().Report("forming H",
                               static_cast<double>(first) / static_cast<double>(count));
    const Index width = std::min(BlockWidth(), count - first);
    const Matrix units = Matrix::Identity(count, count).middleCols(first, width);
    if (by_rows) {
      matrix.middleRows(first, width) = products_.value().apply_transposed(units).transpose();
    } else {
      matrix.middleCols(first, width) = products_.value().apply(units);
    }
  }
  if (map.is_identity()) return formed.AsRows(rows(), size());
  const MeasurementMatrix h({formed.data, rows(), size()}, formed.raw.owner);
  if (has_fixed_h()) fixed_ = Share(h);
  return ScaledCopy(h, map.Slopes(z));
}

Cached<Covariance> NonlinearProblem::GetOperator(double tolerance) const {
  const PriorParts parts(resources, model, 0);
  return parts.GetCovariance(parts.ChooseDecade(tolerance));
}

const Vector& NonlinearProblem::Deviations() const {
  if (deviations_.size() > 0) return deviations_;
  deviations_ = GetOperator(1e-2)->exact().Diagonal();
  for (std::size_t block = 0; block + 1 < edges_.size(); ++block) {
    auto own = deviations_.segment(edges_[block], edges_[block + 1] - edges_[block]);
    const double variance = own.mean();
    own.setConstant(variance > 0 ? std::sqrt(variance) : 1);
  }
  return deviations_;
}

}  // namespace hcov
