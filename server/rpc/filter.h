#pragma once

#include <string>

#include "server/rpc/stream.h"

namespace hcov::v1 {
class CreateFilterRequest;
class CreateFilterResponse;
class ListFiltersRequest;
class ListFiltersResponse;
class ReadFilterRequest;
class ReadFilterResponse;
class RunFilterRequest;
class RunFilterResponse;
class StepFilterRequest;
class StepFilterResponse;
}  // namespace hcov::v1

// The RPCs of Kalman filters.

namespace hcov::server {

void ServeRunFilter(Call& call, const v1::RunFilterRequest& request,
                    const Reply<v1::RunFilterResponse>& reply);
void ServeCreateFilter(Call& call, const v1::CreateFilterRequest& request,
                       const Reply<v1::CreateFilterResponse>& reply);
void ServeStepFilter(Call& call, const v1::StepFilterRequest& request,
                     const Reply<v1::StepFilterResponse>& reply);
void ServeReadFilter(Call& call, const v1::ReadFilterRequest& request,
                     const Reply<v1::ReadFilterResponse>& reply);
void ServeListFilters(Call& call, const v1::ListFiltersRequest& request,
                      const Reply<v1::ListFiltersResponse>& reply);
void DeleteFilter(Call& call, const std::string& name);

}  // namespace hcov::server
