#include "server/rpc/by_digest.h"

#include "core/model/checks.h"
#include "hcov/v1/model.pb.h"
#include "hcov/v1/survey.pb.h"
#include "server/rpc/decode.h"

namespace hcov::server {
namespace {

template <typename Message>
void ReferToBytes(const Bytes& raw, Message& message, HeldArrays& arrays) {
  message.set_digest(raw.Digest());
  arrays[message.digest()] = raw.bytes;
}

void Refer(const SparsePiece& piece, Index columns, v1::SparseMatrix& sparse, HeldArrays& arrays) {
  sparse.set_rows(piece.rows());
  sparse.set_columns(columns);
  ReferToBytes(piece.row_offsets, *sparse.mutable_row_offsets(), arrays);
  ReferToBytes(piece.column_indices, *sparse.mutable_column_indices(), arrays);
  ReferToBytes(piece.values, *sparse.mutable_values(), arrays);
}

// Of a Survey or a Measurement.
template <typename Message>
void ReferToOperator(const Measurement& measurement, Message& message, HeldArrays& arrays) {
  if (const auto matrix = MatrixOf(measurement)) {
    server::Refer(*matrix, *message.mutable_matrix(), arrays);
  } else {
    server::Refer(std::get<Rays>(measurement).endpoints, *message.mutable_rays(), arrays);
  }
}

std::string ExpressionOf(const Field& field) {
  return field.expression.empty() ? field.kernel.ToString() : field.expression;
}

}  // namespace

void Refer(const Array& input, v1::Array& message, HeldArrays& arrays) {
  message.add_shape(input.rows);
  message.add_shape(input.columns);
  message.set_layout(input.row_major ? v1::LAYOUT_ROW_MAJOR : v1::LAYOUT_COLUMN_MAJOR);
  ReferToBytes(input.raw, message, arrays);
}

void Refer(const AnyMatrix& matrix, v1::Matrix& message, HeldArrays& arrays) {
  if (const auto* dense = std::get_if<Array>(&matrix)) {
    Refer(*dense, *message.mutable_dense(), arrays);
    return;
  }
  const auto& input = std::get<SparseArray>(matrix);
  for (const SparsePiece& piece : input.pieces) {
    v1::SparseMatrix& sparse = input.pieces.size() == 1 ? *message.mutable_sparse()
                                                        : *message.mutable_pieces()->add_pieces();
    Refer(piece, input.columns, sparse, arrays);
  }
}

void Refer(const Survey& input, v1::Survey& message, HeldArrays& arrays) {
  if (const auto* joint = std::get_if<Joint>(&input.measurement)) {
    for (const auto& pieces : joint->surveys) {
      v1::JointSurvey& survey = *message.add_joint();
      for (const Joint::Piece& piece : pieces) {
        v1::Measurement& measurement = *survey.add_measurements();
        measurement.set_part(piece.part);
        ReferToOperator(MeasurementOf(piece), measurement, arrays);
      }
    }
  } else {
    ReferToOperator(input.measurement, message, arrays);
  }
  v1::Noise& noise = *message.mutable_noise();
  if (input.noise.covariance) {
    *noise.mutable_model() = ByDigest(*input.noise.covariance, /*with_methods=*/true, arrays);
    return;
  }
  if (!input.noise.array) {
    noise.set_variance(input.noise.constant);
    return;
  }
  Refer(*input.noise.array,
        *(input.noise.is_matrix() ? noise.mutable_covariance() : noise.mutable_variances()),
        arrays);
}

// NOLINTNEXTLINE(misc-no-recursion): as deep as parts nest.
v1::Model ByDigest(const Prior& input, bool with_methods, HeldArrays& arrays) {
  v1::Model model;
  if (input.multiple != 1) {
    Prior once = input;
    once.multiple = 1;
    v1::Part& part = *model.add_parts();
    *part.mutable_model() = ByDigest(once, with_methods, arrays);
    part.set_multiple(input.multiple);
    return model;
  }
  if (const Parts* parts = input.parts()) {
    for (std::size_t i = 0; i < parts->members.size(); ++i) {
      v1::Part& part = *model.add_parts();
      *part.mutable_model() = ByDigest(*parts->members[i], with_methods, arrays);
      if (with_methods)
        part.mutable_model()->set_method(static_cast<v1::Method>(parts->members[i]->method));
      if (!parts->is_sum()) part.set_name(parts->names[i]);
    }
    return model;
  }
  const SpaceTime* factors = input.factors();
  const Prior& space = factors != nullptr ? *factors->space : input;
  if (const Field* field = space.field()) {
    model.set_kernel(ExpressionOf(*field));
    v1::Geometry& geometry = *model.mutable_geometry();
    geometry.set_lonlat(field->system == CoordinateSystem::kLonLat);
    if (field->grid() != nullptr) {
      EncodeGrid(*field->grid(), *geometry.mutable_grid());
    } else {
      Refer(std::get<Array>(field->locations), *geometry.mutable_points(), arrays);
    }
    if (field->lengths) Refer(*field->lengths, *model.mutable_lengths(), arrays);
    if (field->angles) Refer(*field->angles, *model.mutable_angles(), arrays);
    if (field->zone) {
      Refer(field->zone->labels, *model.mutable_zone()->mutable_labels(), arrays);
      model.mutable_zone()->set_label(field->zone->label);
      model.mutable_zone()->set_name(field->zone->name);
    }
  } else if (const auto* sparse = std::get_if<SparseArray>(&space.source)) {
    Refer(sparse->pieces.front(), sparse->columns, *model.mutable_sparse_covariance(), arrays);
  } else {
    Refer(std::get<Array>(space.source), *model.mutable_covariance(), arrays);
  }
  if (factors != nullptr) {
    v1::TimeFactor& time = *model.mutable_time();
    if (const Field* field = factors->time->field()) time.set_kernel(ExpressionOf(*field));
    for (const std::string& name : factors->variables) time.add_variables(name);
    if (factors->times) Refer(*factors->times, *time.mutable_times(), arrays);
    if (const auto* matrix = std::get_if<Array>(&factors->time->source)) {
      Refer(*matrix, *time.mutable_covariance(), arrays);
    }
  }
  if (input.scale) Refer(*input.scale, *model.mutable_scale(), arrays);
  return model;
}

void EncodeGrid(const Grid& grid, v1::Grid& message) {
  for (const auto& [lower, upper, cells] : grid.axes()) {
    v1::GridAxis& axis = *message.add_axes();
    axis.set_lower(lower);
    axis.set_upper(upper);
    axis.set_cells(cells);
  }
}

int VersionFor(const v1::Model& model) {
  const bool has_geology = VariesWithPlace(model) || model.time().variables_size() > 0;
  return model.parts_size() > 0 || model.has_sparse_covariance() || has_geology ? 2 : 1;
}

int VersionFor(const v1::Survey& survey) {
  return survey.joint_size() > 0 || survey.noise().has_model() ? 2 : 1;
}

}  // namespace hcov::server
