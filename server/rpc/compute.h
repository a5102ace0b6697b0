#pragma once

#include <functional>
#include <list>
#include <memory>
#include <string>

#include "hcov/detail/model.h"
#include "server/jobs/job.h"
#include "server/rpc/call.h"
#include "server/rpc/decode_array.h"

namespace hcov::v1 {
class Model;
}

namespace hcov::server {

/// Holds the arrays of a request, and of the published models that it names. These are decoded
/// apart, so that using a model gives no right to name its digests.
class Inputs {
 public:
  /// `model` is that of `request`, and both must outlive this.
  Inputs(const Call& call, const google::protobuf::Message& request, const v1::Model& model,
         const Context& context);
  ~Inputs();
  Inputs(const Inputs&) = delete;
  Inputs& operator=(const Inputs&) = delete;

  const ArrayDecoder& arrays() const { return arrays_; }
  Prior Model() const;
  /// Of the request as it is written, with the published models that have been decoded for it.
  Key KeyOf(const Message& request) const;

 private:
  struct Published;

  const v1::Model& model_;
  std::list<std::unique_ptr<const Published>> published_;
  ArrayDecoder arrays_;
};

using Computation = std::function<void(Job&, const Inputs&)>;
using ProgressSender = std::function<void(const std::string& stage, double fraction)>;

/// Runs the work of a call in its turn, watched for cancellation and for lack of memory.
Report Schedule(Call& call, const google::protobuf::Message& request, const v1::Model& model,
                const Computation& work, const ProgressSender& send_progress);

/// The same, for work that ends in an answer, whose report goes to the log and the metrics.
Report Compute(Call& call, const google::protobuf::Message& request, const v1::Model& model,
               const Computation& work, const ProgressSender& send_progress);

}  // namespace hcov::server
