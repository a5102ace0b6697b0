// The RPCs that can be jobs: those that change nothing, and need nothing of their client.

#include "hcov/v1/service.pb.h"
#include "server/rpc/detached.h"
#include "server/rpc/serve.h"

namespace hcov::server {
namespace {

struct Kind {
  const Message& prototype;
  void (*serve)(Call&, const Message&);
};

void Serve(Call& call, const v1::InvertNonlinearRequest& request,
           const Reply<v1::InvertNonlinearResponse>& reply) {
  RequireIn("client_model", request.problem().client_model() == v1::CLIENT_MODEL_UNSPECIFIED,
            "given; a job cannot run a model that its client has");
  Converse(call, request.problem(), nullptr, reply);
}

template <typename Request, typename Response>
Kind KindOf() {
  return {Request::default_instance(), [](Call& call, const Message& request) {
            Serve(call, static_cast<const Request&>(request), Reply<Response>(call));
          }};
}

#define HCOV_KIND(Rpc) {#Rpc, KindOf<v1::Rpc##Request, v1::Rpc##Response>()}

const Kind& KindNamed(const std::string& rpc) {
  static const std::map<std::string, Kind> kinds = {
      HCOV_KIND(Prepare),    HCOV_KIND(Matvec),          HCOV_KIND(Project),
      HCOV_KIND(Solve),      HCOV_KIND(Krige),           HCOV_KIND(Invert),
      HCOV_KIND(InvertPart), HCOV_KIND(InvertNonlinear), HCOV_KIND(Fit),
      HCOV_KIND(Variogram),  HCOV_KIND(Eigenmodes),      HCOV_KIND(PosteriorVariance),
      HCOV_KIND(TraceRays),  HCOV_KIND(ScoreSurveys),    HCOV_KIND(Sample),
      HCOV_KIND(RunFilter),  HCOV_KIND(FitFilter)};
  const auto found = kinds.find(rpc);
  RequireIn("rpc", found != kinds.end(), "'{:.80}'; a job must compute, and not on a named filter",
            rpc);
  return found->second;
}

}  // namespace

std::unique_ptr<Message> NewJobRequest(const std::string& rpc) {
  return std::unique_ptr<Message>(KindNamed(rpc).prototype.New());
}

void ServeJob(Call& call, const Message& request) {
  KindNamed(call.origin.rpc).serve(call, request);
}

}  // namespace hcov::server
