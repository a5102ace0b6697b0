#pragma once

#include "server/rpc/stream.h"

namespace hcov::v1 {
class PrepareRequest;
class PrepareResponse;
class MatvecRequest;
class MatvecResponse;
class ProjectRequest;
class ProjectResponse;
class SolveRequest;
class SolveResponse;
class EigenmodesRequest;
class EigenmodesResponse;
class SampleRequest;
class SampleResponse;
class InvertRequest;
class InvertResponse;
class NonlinearProblem;
class InvertNonlinearRequest;
class InvertNonlinearResponse;
class InvertPartRequest;
class InvertPartResponse;
class KrigeRequest;
class KrigeResponse;
class PosteriorVarianceRequest;
class PosteriorVarianceResponse;
class TraceRaysRequest;
class TraceRaysResponse;
class ScoreSurveysRequest;
class ScoreSurveysResponse;
class FitRequest;
class FitResponse;
class VariogramRequest;
class VariogramResponse;
class FitFilterRequest;
class FitFilterResponse;
class RunFilterRequest;
class RunFilterResponse;
class CreateFilterRequest;
class CreateFilterResponse;
class StepFilterRequest;
class StepFilterResponse;
class ReadFilterRequest;
class ReadFilterResponse;
class ListFiltersRequest;
class ListFiltersResponse;
}  // namespace hcov::v1

namespace hcov::server {

// Each decodes its request, makes one call into core, and replies.

void Serve(Call& call, const v1::PrepareRequest& request, const Reply<v1::PrepareResponse>& reply);
void Serve(Call& call, const v1::MatvecRequest& request, const Reply<v1::MatvecResponse>& reply);
void Serve(Call& call, const v1::ProjectRequest& request, const Reply<v1::ProjectResponse>& reply);
void Serve(Call& call, const v1::SolveRequest& request, const Reply<v1::SolveResponse>& reply);
void Serve(Call& call, const v1::EigenmodesRequest& request,
           const Reply<v1::EigenmodesResponse>& reply);
void Serve(Call& call, const v1::SampleRequest& request, const Reply<v1::SampleResponse>& reply);
void Serve(Call& call, const v1::InvertRequest& request, const Reply<v1::InvertResponse>& reply);
void Serve(Call& call, const v1::InvertPartRequest& request,
           const Reply<v1::InvertPartResponse>& reply);
void Serve(Call& call, const v1::KrigeRequest& request, const Reply<v1::KrigeResponse>& reply);
void Serve(Call& call, const v1::PosteriorVarianceRequest& request,
           const Reply<v1::PosteriorVarianceResponse>& reply);
void Serve(Call& call, const v1::TraceRaysRequest& request,
           const Reply<v1::TraceRaysResponse>& reply);
void Serve(Call& call, const v1::ScoreSurveysRequest& request,
           const Reply<v1::ScoreSurveysResponse>& reply);
void Serve(Call& call, const v1::FitRequest& request, const Reply<v1::FitResponse>& reply);
void Serve(Call& call, const v1::VariogramRequest& request,
           const Reply<v1::VariogramResponse>& reply);
void Serve(Call& call, const v1::FitFilterRequest& request,
           const Reply<v1::FitFilterResponse>& reply);
void Serve(Call& call, const v1::RunFilterRequest& request,
           const Reply<v1::RunFilterResponse>& reply);
void Serve(Call& call, const v1::CreateFilterRequest& request,
           const Reply<v1::CreateFilterResponse>& reply);
void Serve(Call& call, const v1::StepFilterRequest& request,
           const Reply<v1::StepFilterResponse>& reply);
void Serve(Call& call, const v1::ReadFilterRequest& request,
           const Reply<v1::ReadFilterResponse>& reply);
void Serve(Call& call, const v1::ListFiltersRequest& request,
           const Reply<v1::ListFiltersResponse>& reply);

/// `read` gives the client's next message, and returns false if there is none.
void Converse(Call& call, const v1::NonlinearProblem& problem,
              const std::function<bool(v1::InvertNonlinearRequest&)>& read,
              const Reply<v1::InvertNonlinearResponse>& reply);

void DeleteFilter(Call& call, const std::string& name, const std::string& owner);

}  // namespace hcov::server
