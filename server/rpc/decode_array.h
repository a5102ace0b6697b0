#pragma once

#include <functional>
#include <map>
#include <memory>
#include <stdexcept>
#include <string>
#include <string_view>

#include "hcov/detail/array.h"
#include "hcov/detail/model.h"

namespace google::protobuf {
class Message;
}

namespace hcov::v1 {
class Array;
class Matrix;
class Model;
class SparseMatrix;
}  // namespace hcov::v1

namespace hcov::server {

/// A request names digests that the server does not hold for its user.
class MissingUploads : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// Checks the form of arrays, in time that does not depend on their size. Nothing is copied.
class ArrayDecoder {
 public:
  /// Returns the bytes with a digest, or null if the request may not name them.
  using Finder = std::function<std::shared_ptr<const std::string>(std::string_view field,
                                                                  const std::string& digest)>;

  /// Finds and holds every upload that `request` names at any depth, or throws MissingUploads.
  ArrayDecoder(const Finder& find, const google::protobuf::Message& request);

  /// By digest.
  const std::map<std::string, std::shared_ptr<const std::string>>& held() const { return held_; }

  Array Dense(std::string_view field, const v1::Array& array) const;
  /// Nothing unless it `is_set`.
  std::optional<Array> DenseIf(bool is_set, std::string_view field, const v1::Array& array) const;

  /// Dense, sparse or in pieces. Refuses one that is none of these.
  AnyMatrix DenseOrSparse(std::string_view field, const v1::Matrix& matrix) const;

  SparseArray Sparse(std::string_view field, const v1::SparseMatrix& matrix) const;

  /// Decodes a model that names a published one. Null where a request may name none.
  std::function<Prior(const v1::Model&)> find_published = nullptr;

 private:
  void AddPiece(std::string_view field, const v1::SparseMatrix& piece, SparseArray& input) const;
  void HoldUploads(const Finder& find, const google::protobuf::Message& message,
                   std::string_view field);
  template <typename Message>
  Bytes Raw(std::string_view field, const Message& array) const;

  std::map<std::string, std::shared_ptr<const std::string>> held_;
};

}  // namespace hcov::server
