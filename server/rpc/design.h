#pragma once

#include "server/rpc/stream.h"

namespace hcov::v1 {
class ScoreSurveysRequest;
class ScoreSurveysResponse;
}  // namespace hcov::v1

namespace hcov::server {

void ServeScoreSurveys(Call& call, const v1::ScoreSurveysRequest& request,
                       const Reply<v1::ScoreSurveysResponse>& reply);

}  // namespace hcov::server
