#pragma once

#include <functional>
#include <string>

#include "server/jobs/job.h"
#include "server/rpc/call.h"

namespace hcov::v1 {
class DescribeEntryResponse;
class ListEntriesResponse;
}  // namespace hcov::v1

// The RPCs for cache entries, and who may see and change each.

namespace hcov::server {

/// How the cache knows a caller, which later decides who sees the entries that the call uses.
Requester RequesterOf(const Call& call);

void ListEntries(const Call& call, const std::function<void(const v1::ListEntriesResponse&)>& send);
void DescribeEntry(Call& call, const std::string& id, v1::DescribeEntryResponse& response);
void PinEntry(Call& call, const std::string& id, bool pinned);
void EvictEntry(Call& call, const std::string& id);

}  // namespace hcov::server
