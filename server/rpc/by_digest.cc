#include "server/rpc/by_digest.h"

#include "hcov/v1/model.pb.h"
#include "hcov/v1/survey.pb.h"

namespace hcov::server {
namespace {

template <typename Message>
void ReferToBytes(const RawArray& raw, Message& message, HeldArrays& arrays) {
  message.set_digest(raw.Digest());
  arrays[message.digest()] = raw.bytes;
}

}  // namespace

void Refer(const DenseInput& input, v1::Array& message, HeldArrays& arrays) {
  message.add_shape(input.rows);
  message.add_shape(input.columns);
  message.set_layout(input.row_major ? v1::LAYOUT_ROW_MAJOR : v1::LAYOUT_COLUMN_MAJOR);
  ReferToBytes(input.raw, message, arrays);
}

void Refer(const DenseInput& input, v1::Matrix& message, HeldArrays& arrays) {
  Refer(input, *message.mutable_dense(), arrays);
}

void Refer(const SparseInput& input, v1::Matrix& message, HeldArrays& arrays) {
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

void Refer(const NoiseInput& input, v1::Noise& message, HeldArrays& arrays) {
  if (!input.array) {
    message.set_variance(input.variance);
  } else {
    Refer(*input.array,
          *(input.is_full ? message.mutable_covariance() : message.mutable_variances()), arrays);
  }
}

void Refer(const SurveyInput& input, v1::Survey& message, HeldArrays& arrays) {
  if (const auto* rays = std::get_if<RaysInput>(&input.measurement)) {
    Refer(rays->endpoints, *message.mutable_rays(), arrays);
  } else {
    std::visit([&](const auto& matrix) { Refer(matrix, *message.mutable_matrix(), arrays); },
               std::get<MatrixInput>(input.measurement).storage);
  }
  Refer(input.noise, *message.mutable_noise(), arrays);
}

v1::Model ByDigest(const v1::Model& source, const ModelInput& input, HeldArrays& arrays) {
  v1::Model model;
  const SpaceTimeInput* factors = input.factors();
  const ModelInput& space = factors != nullptr ? *factors->space : input;
  if (const KernelInput* field = space.field()) {
    model.set_kernel(source.kernel());
    v1::Geometry& geometry = *model.mutable_geometry();
    geometry.set_lonlat(source.geometry().lonlat());
    if (field->geometry.grid() != nullptr) {
      *geometry.mutable_grid() = source.geometry().grid();
    } else {
      Refer(std::get<DenseInput>(field->geometry.locations), *geometry.mutable_points(), arrays);
    }
  } else {
    Refer(std::get<DenseInput>(space.source), *model.mutable_covariance(), arrays);
  }
  if (factors != nullptr) {
    v1::TimeFactor& time = *model.mutable_time();
    time.set_kernel(source.time().kernel());
    if (factors->times) Refer(*factors->times, *time.mutable_times(), arrays);
    if (const auto* matrix = std::get_if<DenseInput>(&factors->time->source)) {
      Refer(*matrix, *time.mutable_covariance(), arrays);
    }
  }
  if (input.scale) Refer(*input.scale, *model.mutable_scale(), arrays);
  model.DiscardUnknownFields();
  return model;
}

}  // namespace hcov::server
