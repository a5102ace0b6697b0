#pragma once

#include <list>
#include <map>
#include <string>
#include <string_view>

#include "client/cpp/internal/array_data.h"
#include "hcov/detail/client/model.h"

namespace hcov::v1 {
class Array;
class Drift;
class Matrix;
class Measurement;
class Model;
class Noise;
class PriorMean;
class Survey;
}  // namespace hcov::v1

namespace hcov::client {

/// The value from 0 to `last` that has this name.
int ParseEnum(const std::string& field, const std::string& name, int last,
              std::string (*name_of)(int));
/// The value of v1::Solver that has this name.
int ParseSolver(const std::string& name);

/// Returns `text`, or refuses it if a protobuf string cannot hold it.
std::string CheckedText(const std::string& field, const std::string& text);

/// A request about the published model or filter of this name.
template <typename Request>
Request Naming(const std::string& name) {
  Request request;
  request.set_name(CheckedText("name", name));
  return request;
}

struct Upload {
  std::string_view bytes;
  bool one_off = false;  ///< An operand, which the server should not keep.
};

/// Fills the messages of one request, and collects the uploads that they name. What it is given
/// must outlive it.
class Encoder {
 public:
  void Encode(const Array& array, v1::Array& message);
  void Encode(const SparseArray& array, v1::Matrix& message);
  void Encode(const Model& model, v1::Model& message);
  /// Leaves the route alone.
  void EncodeModel(const Model& model, v1::Model& message);
  void Encode(const Survey& survey, v1::Survey& message);
  void Encode(const MeasurementOperator& measurement, v1::Survey& message);
  /// Leaves the message empty for an array that holds nothing.
  void Encode(const std::variant<Array, SparseArray>& matrix, v1::Matrix& message);
  void Encode(const Drift& drift, v1::Drift& message);
  void Encode(const Noise& noise, v1::Noise& message);
  void Encode(const PriorMean& mean, v1::PriorMean& message);
  /// For values that are used once: they go inline and unhashed unless they are too large.
  void EncodeOperand(const Eigen::Ref<const Matrix>& values, v1::Array& message);

  /// By digest.
  const std::map<std::string, Upload>& uploads() const { return uploads_; }

  /// Gives the request the route of this model, in place of the one that it encodes.
  void RouteWith(const Model& model);
  /// Empty for a request without a model.
  const std::string& route() const { return route_; }

 private:
  template <typename Message>
  void Attach(const Blob& blob, Message& message);

  void EncodeOwnFields(const Model& model, v1::Model& message);
  void Encode(const PartMeasurement& piece, v1::Measurement& message);
  void EncodeOne(const std::variant<Trend, Array>& drift, v1::Drift& message);

  std::map<std::string, Upload> uploads_;
  std::string route_;
  std::list<Matrix> copies_;  ///< Of operands that were not contiguous.
};

}  // namespace hcov::client
