#pragma once

#include <functional>
#include <string>
#include <utility>

#include "core/base/error.h"
#include "server/rpc/compute.h"
#include "server/rpc/reply.h"

namespace hcov::server {

/// The reply stream of an RPC. Once the call's work is over, what is sent waits for the report, and
/// then all goes out together: so the results can be counted, and sent again to a client that
/// returns. Their arrays are not copied, and must live until then.
template <typename Response>
class Reply {
 public:
  using ChunkOf = std::function<v1::ArrayChunk*(Response&)>;

  explicit Reply(Call& call) : outbox_(call) {}

  void SendProgress(const std::string& stage, double fraction) const {
    Response response;
    response.mutable_progress()->set_stage(stage);
    response.mutable_progress()->set_fraction(fraction);
    outbox_.Tell(response);
  }

  void Send(const Response& response) const {
    outbox_.Post([response](const ReplyWriter& write) { return write(response); }, 0);
  }

  /// `values` must be contiguous, and no expression.
  void SendArray(const ChunkOf& event, ConstMatrixRef values, bool as_vector = true) const {
    const Eigen::Map<const Matrix> view(values.data(), values.rows(), values.cols());
    const auto send = [=](const ReplyWriter& write) {
      Response response;
      return SendChunks(view, as_vector, *event(response), [&] { return write(response); });
    };
    outbox_.Post(send, BytesOf(view));
  }

  void SendReport(const Report& report) const {
    Response response;
    EncodeReport(report, *response.mutable_report());
    Send(response);
    outbox_.Deliver();
  }

 private:
  mutable Outbox outbox_;
};

/// Runs the work of a computing RPC on the request's model, and streams its progress.
template <typename Request, typename Response>
Report Compute(Call& call, const Request& request, const Reply<Response>& reply,
               const Computation& work) {
  try {
    return Compute(call, request, request.model(), work,
                   std::bind_front(&Reply<Response>::SendProgress, &reply));
  } catch (const Explained& explained) {
    Response response;
    EncodePlan(explained.route, *response.mutable_report());
    reply.Send(response);
    throw Answered();
  }
}

}  // namespace hcov::server
