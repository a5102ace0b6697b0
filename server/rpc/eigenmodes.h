#pragma once

#include "server/rpc/stream.h"

namespace hcov::v1 {
class EigenmodesRequest;
class EigenmodesResponse;
}  // namespace hcov::v1

namespace hcov::server {

void ServeEigenmodes(Call& call, const v1::EigenmodesRequest& request,
                     const Reply<v1::EigenmodesResponse>& reply);

}  // namespace hcov::server
