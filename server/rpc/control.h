#pragma once

#include "server/rpc/call.h"

namespace hcov::v1 {
class CancelJobRequest;
class JobSummary;
class ListJobsRequest;
}  // namespace hcov::v1

// The RPCs that show, collect and end jobs and calls.

namespace hcov::server {

struct JobRecord;

void EncodeJob(const Call& call, const JobRecord& record, v1::JobSummary& summary);
void ListJobs(Call& call, const v1::ListJobsRequest& request);
void WaitJob(Call& call, const std::string& name);
void CancelJob(Call& call, const v1::CancelJobRequest& request);

void ListCalls(Call& call);
void CancelCall(Call& call, const std::string& id);

}  // namespace hcov::server
