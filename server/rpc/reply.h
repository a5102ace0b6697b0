#pragma once

#include <functional>
#include <vector>

#include "core/base/cost.h"
#include "hcov/detail/matrix.h"
#include "server/jobs/job.h"
#include "server/rpc/call.h"

namespace hcov::v1 {
class ArrayChunk;
class Report;
}  // namespace hcov::v1

namespace hcov::server {

/// What a Reply does, whatever its type.
class Outbox {
 public:
  explicit Outbox(Call& call) : call_(call) {}

  /// For what may be lost, such as progress.
  void Tell(const Message& message) const;
  /// Sends a part of the reply, or keeps it for Deliver. It holds so many bytes until it is sent.
  void Post(Results part, std::size_t bytes);
  void Deliver();

 private:
  Call& call_;
  std::vector<Results> parts_;
  std::size_t bytes_ = 0;
};

/// Fills `chunk` with each piece of a result in turn, and calls `send` for as long as that
/// succeeds. `values` must be contiguous.
bool SendChunks(ConstMatrixRef values, bool as_vector, v1::ArrayChunk& chunk,
                const std::function<bool()>& send);

void EncodePlan(const Route& route, v1::Report& message);
void EncodeReport(const Report& report, v1::Report& message);

}  // namespace hcov::server
