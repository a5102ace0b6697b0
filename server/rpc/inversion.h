#pragma once

#include "server/rpc/stream.h"

namespace hcov::v1 {
class InvertRequest;
class InvertResponse;
class KrigeRequest;
class KrigeResponse;
class PosteriorVarianceRequest;
class PosteriorVarianceResponse;
}  // namespace hcov::v1

// The RPCs of geostatistical inversion and kriging.

namespace hcov::server {

void ServeInvert(Call& call, const v1::InvertRequest& request,
                 const Reply<v1::InvertResponse>& reply);
void ServeKrige(Call& call, const v1::KrigeRequest& request, const Reply<v1::KrigeResponse>& reply);
void ServePosteriorVariance(Call& call, const v1::PosteriorVarianceRequest& request,
                            const Reply<v1::PosteriorVarianceResponse>& reply);

}  // namespace hcov::server
