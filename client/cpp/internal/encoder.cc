#include "client/cpp/internal/encoder.h"

#include <limits>

#include "client/cpp/internal/results.h"
#include "client/cpp/internal/route.h"
#include "core/digest/sha256.h"
#include "hcov/detail/client/error.h"
#include "hcov/detail/client/text.h"
#include "hcov/v1/model.pb.h"
#include "hcov/v1/solve.pb.h"
#include "hcov/v1/survey.pb.h"
#include "proto/wire.h"

namespace hcov::client {
namespace {

// Up to this size, sending a model's array every time is quicker than asking whether it is there.
constexpr std::size_t kLargestInlineInput = 16 << 10;
constexpr std::size_t kLargestInlineOperand = 64 << 20;

void SetShape(Index rows, Index columns, v1::Array& message) {
  message.add_shape(rows);
  message.add_shape(columns);
  message.set_layout(v1::LAYOUT_COLUMN_MAJOR);
}

bool IsNone(const Noise& noise) {
  const auto* variance = std::get_if<double>(&noise);
  return variance != nullptr && *variance == 0;
}

v1::Trend EncodeTrend(Trend trend) {
  return static_cast<v1::Trend>(v1::TREND_NONE + static_cast<int>(trend));
}

// A protobuf string that is not UTF-8 would fail the whole request, with no word of the cause.
void RequireAscii(const std::string& field, const std::string& kernel) {
  for (std::size_t i = 0; i < kernel.size(); ++i) {
    if (static_cast<unsigned char>(kernel[i]) < 128) continue;
    throw Error(ErrorCode::kInvalidArgument, field + ": '" + kernel + "'; character " +
                                                 std::to_string(i + 1) + " must be plain ASCII");
  }
}

}  // namespace

std::string CheckedText(const std::string& field, const std::string& text) {
  if (!IsUtf8(text)) {
    throw Error(ErrorCode::kInvalidArgument,
                field + ": '" + Printable(text) + "'; it must be UTF-8");
  }
  return text;
}

int ParseEnum(const std::string& field, const std::string& name, int last,
              std::string (*name_of)(int)) {
  std::string names;
  for (int value = 0; value <= last; ++value) {
    if (name_of(value) == name) return value;
    names += (names.empty() ? "" : ", ") + name_of(value);
  }
  throw Error(ErrorCode::kInvalidArgument, field + ": '" + name + "'; it must be one of " + names);
}

int ParseSolver(const std::string& name) {
  return ParseEnum("solver", name, v1::Solver_MAX, SolverName);
}

template <typename Message>
void Encoder::Attach(const Blob& blob, Message& message) {
  if (blob.bytes.size() <= kLargestInlineInput) {
    message.mutable_data()->assign(blob.bytes);
    return;
  }
  message.set_digest(blob.digest);
  uploads_[blob.digest] = {.bytes = blob.bytes};
}

void Encoder::Encode(const Array& array, v1::Array& message) {
  SetShape(array.values().rows(), array.values().cols(), message);
  if (array) Attach(array.data_->blob, message);
}

void Encoder::Encode(const SparseArray& array, v1::Matrix& message) {
  if (!array) return;
  const std::vector<PieceData>& pieces = array.data_->pieces;
  for (const PieceData& piece : pieces) {
    v1::SparseMatrix& sparse =
        pieces.size() == 1 ? *message.mutable_sparse() : *message.mutable_pieces()->add_pieces();
    sparse.set_rows(std::ssize(piece.offsets) - 1);
    sparse.set_columns(array.values().cols());
    Attach(piece.row_offsets, *sparse.mutable_row_offsets());
    Attach(piece.column_indices, *sparse.mutable_column_indices());
    Attach(piece.entries, *sparse.mutable_values());
  }
}

void Encoder::EncodeOperand(const Eigen::Ref<const Matrix>& values, v1::Array& message) {
  SetShape(values.rows(), values.cols(), message);
  const bool contiguous = values.cols() <= 1 || values.outerStride() == values.rows();
  const std::string_view bytes =
      AsBytes(contiguous ? values.data() : copies_.emplace_back(values).data(), values.size());
  if (bytes.size() <= kLargestInlineOperand) {
    message.mutable_data()->assign(bytes);
  } else {
    message.set_digest(Sha256(bytes));
    uploads_.try_emplace(message.digest(), Upload{.bytes = bytes, .one_off = true});
  }
}

void Encoder::RouteWith(const Model& model) { route_ = RouteOf(model); }

void Encoder::Encode(const Model& model, v1::Model& message) {
  RouteWith(model);
  EncodeModel(model, message);
}

// NOLINTBEGIN(misc-no-recursion): as deep as parts nest.

// On the wire only a part has a multiple or any of these, so that an older server refuses it.
void Encoder::EncodeModel(const Model& model, v1::Model& message) {
  const bool has_geology =
      model.lengths || model.angles || model.zone || (model.time && !model.time->variables.empty());
  if (model.multiple == 1 && !has_geology) return EncodeOwnFields(model, message);
  v1::Part& only = *message.add_parts();
  only.set_multiple(model.multiple);
  EncodeOwnFields(model, *only.mutable_model());
}

void Encoder::EncodeOwnFields(const Model& model, v1::Model& message) {
  for (const Model& part : model.parts) {
    v1::Part& encoded = *message.add_parts();
    encoded.set_name(CheckedText("part", part.part));
    if (part.multiple != 1) encoded.set_multiple(part.multiple);
    EncodeOwnFields(part, *encoded.mutable_model());
  }
  for (const FittedTerm& term : model.fitted) {
    v1::FittedTerm& encoded = *message.add_fitted();
    encoded.set_kernel(CheckedText("kernel", term.kernel));
    encoded.set_time_kernel(CheckedText("time_kernel", term.time_kernel));
    encoded.set_multiple(term.multiple);
    for (const double value : term.coregionalization.values().reshaped())
      encoded.add_coregionalization(value);
  }
  if (model.sparse_covariance) {
    v1::Matrix matrix;
    Encode(model.sparse_covariance, matrix);
    if (!matrix.has_sparse()) {
      throw Error(ErrorCode::kInvalidArgument, "sparse_covariance: in pieces; it must be in one");
    }
    message.mutable_sparse_covariance()->Swap(matrix.mutable_sparse());
  }
  if (model.points && !model.grid.empty()) {
    throw Error(ErrorCode::kInvalidArgument, "model: both points and a grid; give only one");
  }
  if (model.points) Encode(model.points, *message.mutable_geometry()->mutable_points());
  for (const GridAxis& axis : model.grid) {
    v1::GridAxis& encoded = *message.mutable_geometry()->mutable_grid()->add_axes();
    encoded.set_lower(axis.lower);
    encoded.set_upper(axis.upper);
    encoded.set_cells(axis.cells);
  }
  if (model.lonlat) message.mutable_geometry()->set_lonlat(true);
  RequireAscii("kernel", model.kernel);
  message.set_kernel(model.kernel);
  message.set_name(CheckedText("name", model.name));
  if (model.covariance) Encode(model.covariance, *message.mutable_covariance());
  if (model.lengths) Encode(model.lengths, *message.mutable_lengths());
  if (model.angles) Encode(model.angles, *message.mutable_angles());
  if (model.zone) {
    Encode(model.zone->labels, *message.mutable_zone()->mutable_labels());
    message.mutable_zone()->set_label(model.zone->label);
    message.mutable_zone()->set_name(CheckedText("zone", model.zone->name));
  }
  if (model.scale) Encode(model.scale, *message.mutable_scale());
  message.set_method(
      static_cast<v1::Method>(ParseEnum("method", model.method, v1::Method_MAX, MethodName)));
  if (model.tolerance) message.set_tolerance(*model.tolerance);
  if (!model.time) return;
  v1::TimeFactor& time = *message.mutable_time();
  RequireAscii("time_kernel", model.time->kernel);
  time.set_kernel(model.time->kernel);
  for (const std::string& name : model.time->variables)
    time.add_variables(CheckedText("variables", name));
  if (model.time->times) Encode(model.time->times, *time.mutable_times());
  if (model.time->covariance) Encode(model.time->covariance, *time.mutable_covariance());
}

// NOLINTEND(misc-no-recursion)

void Encoder::Encode(const std::variant<Array, SparseArray>& matrix, v1::Matrix& message) {
  if (const auto* sparse = std::get_if<SparseArray>(&matrix)) {
    Encode(*sparse, message);
  } else if (const auto& dense = std::get<Array>(matrix)) {
    Encode(dense, *message.mutable_dense());
  }
}

void Encoder::Encode(const PartMeasurement& piece, v1::Measurement& message) {
  message.set_part(CheckedText("part", piece.part));
  if (const auto* sites = std::get_if<PointValues>(&piece.measurement)) {
    Encode(sites->points, *message.mutable_sites());
    if (sites->scale) Encode(sites->scale, *message.mutable_site_scale());
    if (sites->drift) Encode(sites->drift, *message.mutable_site_drift());
    if (sites->prior_mean) Encode(sites->prior_mean, *message.mutable_site_prior_mean());
    if (sites->zones) Encode(sites->zones, *message.mutable_site_zones());
    if (sites->lengths) Encode(sites->lengths, *message.mutable_site_lengths());
    if (sites->angles) Encode(sites->angles, *message.mutable_site_angles());
  } else if (const auto* rays = std::get_if<Rays>(&piece.measurement)) {
    Encode(rays->endpoints, *message.mutable_rays());
  } else if (const auto* sparse = std::get_if<SparseArray>(&piece.measurement)) {
    Encode(*sparse, *message.mutable_matrix());
  } else {
    Encode(std::get<Array>(piece.measurement), *message.mutable_matrix());
  }
}

void Encoder::Encode(const MeasurementOperator& measurement, v1::Survey& message) {
  if (const auto* joint = std::get_if<std::vector<JointSurvey>>(&measurement)) {
    for (const JointSurvey& survey : *joint) {
      v1::JointSurvey& encoded = *message.add_joint();
      for (const PartMeasurement& piece : survey.measurements)
        Encode(piece, *encoded.add_measurements());
      if (!IsNone(survey.noise)) Encode(survey.noise, *encoded.mutable_noise());
    }
  } else if (const auto* rays = std::get_if<Rays>(&measurement)) {
    Encode(rays->endpoints, *message.mutable_rays());
  } else if (const auto* sparse = std::get_if<SparseArray>(&measurement)) {
    Encode(*sparse, *message.mutable_matrix());
  } else {
    Encode(std::get<Array>(measurement), *message.mutable_matrix());
  }
}

void Encoder::Encode(const Survey& survey, v1::Survey& message) {
  Encode(survey.measurement, message);
  if (message.joint_size() == 0 || !IsNone(survey.noise))
    Encode(survey.noise, *message.mutable_noise());
  Encode(survey.drift, *message.mutable_drift());
}

void Encoder::Encode(const Drift& drift, v1::Drift& message) {
  const auto* parts = std::get_if<std::vector<PartDrift>>(&drift);
  if (parts == nullptr) {
    const auto* table = std::get_if<Array>(&drift);
    return table != nullptr ? EncodeOne(*table, message)
                            : EncodeOne(std::get<Trend>(drift), message);
  }
  if (parts->empty()) EncodeOne(Trend::kNone, message);
  for (const PartDrift& part : *parts) {
    v1::PartDrift& encoded = *message.add_parts();
    encoded.set_part(CheckedText("part", part.part));
    EncodeOne(part.drift, *encoded.mutable_drift());
  }
}

void Encoder::EncodeOne(const std::variant<Trend, Array>& drift, v1::Drift& message) {
  if (const auto* table = std::get_if<Array>(&drift)) {
    Encode(*table, *message.mutable_table());
  } else {
    message.set_trend(EncodeTrend(std::get<Trend>(drift)));
  }
}

void Encoder::Encode(const Noise& noise, v1::Noise& message) {
  if (const auto* diagonal = std::get_if<DiagonalNoise>(&noise)) {
    Encode(diagonal->variances, *message.mutable_variances());
  } else if (const auto* full = std::get_if<FullNoise>(&noise)) {
    Encode(full->covariance, *message.mutable_covariance());
  } else if (const auto* model = std::get_if<Model>(&noise)) {
    EncodeModel(*model, *message.mutable_model());
    message.set_variance(std::numeric_limits<double>::quiet_NaN());
  } else {
    message.set_variance(std::get<double>(noise));
  }
}

void Encoder::Encode(const PriorMean& mean, v1::PriorMean& message) {
  if (const auto* values = std::get_if<Array>(&mean)) {
    Encode(*values, *message.mutable_values());
  } else {
    message.set_constant(std::get<double>(mean));
  }
}

}  // namespace hcov::client
