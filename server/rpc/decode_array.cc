#include "server/rpc/decode_array.h"

#include <vector>

#include "hcov/v1/array.pb.h"
#include "proto/wire.h"

namespace hcov::server {
namespace {

// Products of two such sizes cannot overflow.
constexpr Index kLargestSize = (Index{1} << 31) - 1;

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
  for (const auto& [digest, upload] : held_) {
    if (!upload) missing += " " + digest;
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
  message.GetReflection()->ListFields(message, &members);
  for (const auto* member : members) {
    if (member->message_type() == nullptr || member->is_repeated()) continue;
    HoldUploads(find, message.GetReflection()->GetMessage(message, member), member->name());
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

SparseInput ArrayDecoder::Sparse(std::string_view field, const v1::SparseMatrix& matrix) const {
  RequireSize(field, matrix.rows());
  RequireSize(field, matrix.columns());
  const RawArray offsets = Raw(field, matrix.row_offsets());
  Require(offsets.size() == matrix.rows() + 1, "{}: {} row offsets; {} rows must have {}", field,
          offsets.size(), matrix.rows(), matrix.rows() + 1);
  const RawArray indices = Raw(field, matrix.column_indices());
  const DenseInput values = Column(field, matrix.values(), indices.size(), "column index");
  return {field, matrix.rows(), matrix.columns(), offsets, indices, values.raw};
}

}  // namespace hcov::server
