#include "server/rpc/decode_array.h"

#include <vector>

#include "core/base/error.h"
#include "core/digest/sha256.h"
#include "core/model/checks.h"
#include "hcov/v1/array.pb.h"
#include "proto/wire.h"

namespace hcov::server {
namespace {

// Products of two such sizes cannot overflow.
constexpr Index kLargestSize = (Index{1} << 31) - 1;

// Clients drop a status of more than 8 KiB. A retry lists the next ones.
constexpr int kMostListed = 100;

void RequireSize(std::string_view field, Index size) {
  RequireIn(field, size >= 0 && size <= kLargestSize, "a size of {}; sizes must be from 0 to {}",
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
    } else {
      for (int i = 0; i < reflection.FieldSize(message, member); ++i) {
        HoldUploads(find, reflection.GetRepeatedMessage(message, member, i), member->name());
      }
    }
  }
}

template <typename Message>
Bytes ArrayDecoder::Raw(std::string_view field, const Message& array) const {
  const int sources = static_cast<int>(!array.values().empty()) +
                      static_cast<int>(!array.data().empty()) +
                      static_cast<int>(!array.digest().empty());
  RequireIn(field, sources <= 1, "{} of values, data and digest are set; give only one", sources);
  if (!array.digest().empty()) {
    const auto& upload = held_.at(array.digest());
    return {*upload, upload, array.digest()};
  }
  if (!array.values().empty()) return {AsBytes(array.values().data(), array.values_size())};
  RequireIn(field, array.data().size() % 8 == 0, "{} bytes of data; it must be a multiple of 8",
            array.data().size());
  return {array.data()};
}

Array ArrayDecoder::Dense(std::string_view field, const v1::Array& array) const {
  RequireIn(field, array.shape_size() <= 2, "a shape of {} sizes; it must have at most 2",
            array.shape_size());
  RequireIn(field, v1::Layout_IsValid(array.layout()), "layout {}; it must be row- or column-major",
            static_cast<int>(array.layout()));
  Array input;
  input.raw = Raw(field, array);
  input.is_vector = array.shape_size() < 2;
  input.rows = array.shape().empty() ? input.raw.size() : array.shape(0);
  input.columns = input.is_vector ? 1 : array.shape(1);
  RequireSize(field, input.rows);
  RequireSize(field, input.columns);
  RequireIn(field, input.rows * input.columns == input.raw.size(),
            "{} values; a shape of {} by {} must have {}", input.raw.size(), input.rows,
            input.columns, input.rows * input.columns);
  input.row_major =
      array.layout() != v1::LAYOUT_COLUMN_MAJOR && input.rows > 1 && input.columns > 1;
  return input;
}

std::optional<Array> ArrayDecoder::DenseIf(bool is_set, std::string_view field,
                                           const v1::Array& array) const {
  return is_set ? std::optional(Dense(field, array)) : std::nullopt;
}

void ArrayDecoder::AddPiece(std::string_view field, const v1::SparseMatrix& piece,
                            SparseArray& input) const {
  RequireSize(field, piece.rows());
  RequireSize(field, piece.columns());
  if (input.pieces.empty()) input.columns = piece.columns();
  RequireIn(field, piece.columns() == input.columns,
            "piece {} has {} columns; it must have as many as the first, {}",
            input.pieces.size() + 1, piece.columns(), input.columns);
  const Bytes offsets = Raw(field, piece.row_offsets());
  RequireIn(field, offsets.size() == piece.rows() + 1, "{} row offsets; {} rows must have {}",
            offsets.size(), piece.rows(), piece.rows() + 1);
  const Bytes indices = Raw(field, piece.column_indices());
  const Array values = Dense(field, piece.values());
  CheckColumn(field, values, indices.size(), "column index");
  input.pieces.push_back({offsets, indices, values.raw});
  input.rows += piece.rows();
  RequireSize(field, input.rows);
}

SparseArray ArrayDecoder::Sparse(std::string_view field, const v1::SparseMatrix& matrix) const {
  SparseArray input;
  AddPiece(field, matrix, input);
  return input;
}

AnyMatrix ArrayDecoder::DenseOrSparse(std::string_view field, const v1::Matrix& matrix) const {
  if (matrix.has_dense()) return Dense(field, matrix.dense());
  SparseArray sparse;
  if (matrix.has_sparse()) AddPiece(field, matrix.sparse(), sparse);
  for (const v1::SparseMatrix& piece : matrix.pieces().pieces()) AddPiece(field, piece, sparse);
  RequireIn(field, !sparse.pieces.empty(),
            "empty; give a dense or a sparse matrix, or pieces of one");
  return sparse;
}

}  // namespace hcov::server
