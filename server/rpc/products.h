#pragma once

#include "server/rpc/stream.h"

namespace hcov::v1 {
class MatvecRequest;
class MatvecResponse;
class PrepareRequest;
class PrepareResponse;
class ProjectRequest;
class ProjectResponse;
class SolveRequest;
class SolveResponse;
}  // namespace hcov::v1

// The RPCs that build Q, multiply by it and solve with it.

namespace hcov::server {

void ServePrepare(Call& call, const v1::PrepareRequest& request,
                  const Reply<v1::PrepareResponse>& reply);
void ServeMatvec(Call& call, const v1::MatvecRequest& request,
                 const Reply<v1::MatvecResponse>& reply);
void ServeProject(Call& call, const v1::ProjectRequest& request,
                  const Reply<v1::ProjectResponse>& reply);
void ServeSolve(Call& call, const v1::SolveRequest& request, const Reply<v1::SolveResponse>& reply);

}  // namespace hcov::server
