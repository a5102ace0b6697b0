#pragma once

#include <functional>
#include <string>

#include "server/rpc/call.h"

namespace hcov::v1 {
class ListModelsResponse;
class Model;
class PublishedModel;
class PublishModelRequest;
}  // namespace hcov::v1

// The RPCs for published models.

namespace hcov::server {

struct Publication;

void PublishModel(Call& call, const v1::PublishModelRequest& request, v1::PublishedModel& listing);
void ListModels(const Call& call, const std::string& name,
                const std::function<void(const v1::ListModelsResponse&)>& send);
void DeleteModel(Call& call, const std::string& name);

/// The model as it was published, with every array named by its digest.
void DecodePublication(const Publication& publication, v1::Model& model);

}  // namespace hcov::server
