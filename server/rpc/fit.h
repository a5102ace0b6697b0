#pragma once

#include "server/rpc/stream.h"

namespace hcov::v1 {
class FitRequest;
class FitResponse;
}  // namespace hcov::v1

namespace hcov::server {

void ServeFit(Call& call, const v1::FitRequest& request, const Reply<v1::FitResponse>& reply);

}  // namespace hcov::server
