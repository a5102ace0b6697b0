#include "server/rpc/decode_array.h"

#include <vector>

#include "hcov/v1/array.pb.h"
#include "proto/wire.h"

namespace hcov::server {
namespace {

// Products of two such sizes cannot overflow.
constexpr Index kLargestSize = (Index{1} << 31) - 1;

// Clients drop a status of more than 8 KiB. A retry lists the next ones.
constexpr int kMostListed = 100;

void RequireSize(std::string_view field, Index size) {
  Require(size >= 0 && size <= kLargestSize, "{}: a size of {}; sizes must be from 0 to {}", field,
          size, kLargestSize);
}

// Null if the message is not an array.
const std::string* DigestOf(const google::protobuf::Message& message) {
  if (const auto* array = dynamic_cast<const v1::Array*>(&message)) return &array->digest();
  if (const auto* array = dynamic_cast<const v1::IndexArray*>(&message)) return &array->digest();
  return nullptr;
}

}  // namespace

ArrayDecoder::ArrayDecoder(const Finder& find, const google::protobuf::Message& request) {
  HoldUploads(find, request, "");
  std::string missing;
  int listed = 0;
  for (const auto& [digest, upload] : held_) {
    if (!upload && ++listed <= kMostListed) missing += " " + digest;
  }
  if (!missing.empty()) throw MissingUploads("upload these digests, then retry:" + missing);
}

// NOLINTNEXTLINE(misc-no-recursion): only as deep as the protocol's messages nest.
void ArrayDecoder::HoldUploads(const Finder& find, const google::protobuf::Message& message,
                               std::string_view field) {
  if (const std::string* digest = DigestOf(message)) {
    if (!digest->empty()) held_.emplace(*digest, find(field, *digest));
    return;
  }
  std::vector<const google::protobuf::FieldDescriptor*> members;
  const google::protobuf::Reflection& reflection = *message.GetReflection();
  reflection.ListFields(message, &members);
  for (const auto* member : members) {
    if (member->message_type() == nullptr) continue;
    if (!member->is_repeated()) {
      HoldUploads(find, reflection.GetMessage(message, member), member->name());
    } else if (member->message_type()->full_name() != "hcov.v1.Survey") {
      for (int i = 0; i < reflection.FieldSize(message, member); ++i) {
        HoldUploads(find, reflection.GetRepeatedMessage(message, member, i), member->name());
      }
    }
  }
}

template <typename Message>
RawArray ArrayDecoder::Raw(std::string_view field, const Message& array) const {
  const int sources = static_cast<int>(!array.values().empty()) +
                      static_cast<int>(!array.data().empty()) +
                      static_cast<int>(!array.digest().empty());
  Require(sources <= 1, "{}: {} of values, data and digest are set; give only one", field, sources);
  if (!array.digest().empty()) {
    const auto& upload = held_.at(array.digest());
    return {*upload, upload, array.digest()};
  }
  if (!array.values().empty()) return {wire::AsBytes(array.values().data(), array.values_size())};
  Require(array.data().size() % 8 == 0, "{}: {} bytes of data; it must be a multiple of 8", field,
          array.data().size());
  return {array.data()};
}

DenseInput ArrayDecoder::Dense(std::string_view field, const v1::Array& array) const {
  Require(array.shape_size() <= 2, "{}: a shape of {} sizes; it must have at most 2", field,
          array.shape_size());
  Require(v1::Layout_IsValid(array.layout()), "{}: layout {}; it must be row- or column-major",
          field, static_cast<int>(array.layout()));
  DenseInput input = {.field = field, .raw = Raw(field, array)};
  input.is_vector = array.shape_size() < 2;
  input.rows = array.shape().empty() ? input.raw.size() : array.shape(0);
  input.columns = input.is_vector ? 1 : array.shape(1);
  RequireSize(field, input.rows);
  RequireSize(field, input.columns);
  Require(input.rows * input.columns == input.raw.size(),
          "{}: {} values; a shape of {} by {} must have {}", field, input.raw.size(), input.rows,
          input.columns, input.rows * input.columns);
  input.row_major =
      array.layout() != v1::LAYOUT_COLUMN_MAJOR && input.rows > 1 && input.columns > 1;
  return input;
}

DenseInput ArrayDecoder::Column(std::string_view field, const v1::Array& array, Index size,
                                std::string_view unit) const {
  DenseInput input = Dense(field, array);
  Require(input.columns == 1, "{}: {} columns; it must have 1", field, input.columns);
  Require(input.rows == size, "{}: {} values; it must have one per {}, {}", field, input.rows, unit,
          size);
  return input;
}

void ArrayDecoder::AddPiece(const v1::SparseMatrix& piece, SparseInput& input) const {
  const std::string_view field = input.field;
  RequireSize(field, piece.rows());
  RequireSize(field, piece.columns());
  if (input.pieces.empty()) input.columns = piece.columns();
  Require(piece.columns() == input.columns,
          "{}: piece {} has {} columns; it must have as many as the first, {}", field,
          input.pieces.size() + 1, piece.columns(), input.columns);
  const RawArray offsets = Raw(field, piece.row_offsets());
  Require(offsets.size() == piece.rows() + 1, "{}: {} row offsets; {} rows must have {}", field,
          offsets.size(), piece.rows(), piece.rows() + 1);
  const RawArray indices = Raw(field, piece.column_indices());
  const DenseInput values = Column(field, piece.values(), indices.size(), "column index");
  input.pieces.push_back({offsets, indices, values.raw});
  input.rows += piece.rows();
  RequireSize(field, input.rows);
}

MatrixInput ArrayDecoder::AnyMatrix(std::string_view field, const v1::Matrix& matrix) const {
  if (matrix.has_dense()) {
    const DenseInput dense = Dense(field, matrix.dense());
    return {dense, dense.rows, dense.columns};
  }
  SparseInput sparse = {field};
  if (matrix.has_sparse()) AddPiece(matrix.sparse(), sparse);
  for (const v1::SparseMatrix& piece : matrix.pieces().pieces()) AddPiece(piece, sparse);
  Require(!sparse.pieces.empty(), "{}: empty; give a dense or a sparse matrix, or pieces of one",
          field);
  return {sparse, sparse.rows, sparse.columns};
}

}  // namespace hcov::server
