#pragma once

#include "server/rpc/stream.h"

namespace hcov::v1 {
class InvertRequest;
class InvertResponse;
class PosteriorVarianceRequest;
class PosteriorVarianceResponse;
}  // namespace hcov::v1

// The RPCs of geostatistical inversion.

namespace hcov::server {

void ServeInvert(Call& call, const v1::InvertRequest& request,
                 const Reply<v1::InvertResponse>& reply);
void ServePosteriorVariance(Call& call, const v1::PosteriorVarianceRequest& request,
                            const Reply<v1::PosteriorVarianceResponse>& reply);

}  // namespace hcov::server
