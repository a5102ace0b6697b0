#pragma once

#include <functional>
#include <mutex>
#include <string>
#include <utility>

#include "core/base/error.h"
#include "server/rpc/compute.h"
#include "server/rpc/reply.h"

namespace hcov::server {

/// The reply stream of an RPC.
template <typename Response>
class Reply {
 public:
  /// `write` returns false once the client has gone.
  explicit Reply(std::function<bool(const Response&)> write) : write_(std::move(write)) {}

  void SendProgress(const std::string& stage, double fraction) const {
    Response response;
    response.mutable_progress()->set_stage(stage);
    response.mutable_progress()->set_fraction(fraction);
    Write(response);
  }

  void Send(const Response& response) const {
    if (!Write(response)) Fail(ErrorCode::kCancelled, "cancelled");
  }

  void SendArray(v1::ArrayChunk* (Response::*event)(), ConstMatrixRef values,
                 bool as_vector = true) const {
    Response response;
    SendChunks(values, as_vector, *(response.*event)(), [&] { Send(response); });
  }

  void SendReport(const Report& report) const {
    Response response;
    EncodeReport(report, *response.mutable_report());
    Send(response);
  }

 private:
  bool Write(const Response& response) const {
    const std::lock_guard lock(writing_);
    return write_(response);
  }

  std::function<bool(const Response&)> write_;
  mutable std::mutex writing_;  ///< Progress comes from another thread than results.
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
