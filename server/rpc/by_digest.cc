#include "server/rpc/by_digest.h"

#include "core/model/checks.h"
#include "hcov/v1/model.pb.h"
#include "hcov/v1/survey.pb.h"

namespace hcov::server {
namespace {

template <typename Message>
void ReferToBytes(const Bytes& raw, Message& message, HeldArrays& arrays) {
  message.set_digest(raw.Digest());
  arrays[message.digest()] = raw.bytes;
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
    sparse.set_rows(piece.rows());
    sparse.set_columns(input.columns);
    ReferToBytes(piece.row_offsets, *sparse.mutable_row_offsets(), arrays);
    ReferToBytes(piece.column_indices, *sparse.mutable_column_indices(), arrays);
    ReferToBytes(piece.values, *sparse.mutable_values(), arrays);
  }
}

void Refer(const Survey& input, v1::Survey& message, HeldArrays& arrays) {
  if (const auto matrix = MatrixOf(input.measurement)) {
    Refer(*matrix, *message.mutable_matrix(), arrays);
  } else {
    Refer(std::get<Rays>(input.measurement).endpoints, *message.mutable_rays(), arrays);
  }
  v1::Noise& noise = *message.mutable_noise();
  if (!input.noise.array) {
    noise.set_variance(input.noise.constant);
    return;
  }
  Refer(*input.noise.array,
        *(input.noise.is_matrix() ? noise.mutable_covariance() : noise.mutable_variances()),
        arrays);
}

v1::Model ByDigest(const v1::Model& source, const Prior& input, HeldArrays& arrays) {
  v1::Model model;
  const SpaceTime* factors = input.factors();
  const Prior& space = factors != nullptr ? *factors->space : input;
  if (const Field* field = space.field()) {
    model.set_kernel(source.kernel());
    v1::Geometry& geometry = *model.mutable_geometry();
    geometry.set_lonlat(source.geometry().lonlat());
    if (field->grid() != nullptr) {
      *geometry.mutable_grid() = source.geometry().grid();
    } else {
      Refer(std::get<Array>(field->locations), *geometry.mutable_points(), arrays);
    }
  } else {
    Refer(std::get<Array>(space.source), *model.mutable_covariance(), arrays);
  }
  if (factors != nullptr) {
    v1::TimeFactor& time = *model.mutable_time();
    time.set_kernel(source.time().kernel());
    if (factors->times) Refer(*factors->times, *time.mutable_times(), arrays);
    if (const auto* matrix = std::get_if<Array>(&factors->time->source)) {
      Refer(*matrix, *time.mutable_covariance(), arrays);
    }
  }
  if (input.scale) Refer(*input.scale, *model.mutable_scale(), arrays);
  model.DiscardUnknownFields();
  return model;
}

}  // namespace hcov::server
