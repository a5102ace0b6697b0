#include "client/cpp/internal/transport.h"
#include "hcov/detail/client/client.h"
#include "hcov/v1/published.pb.h"

namespace hcov::client {
namespace {

std::vector<PublishedModel> ModelsNamed(Link& link, const std::string& name) {
  return List<v1::ListModelsResponse>(link, {"ListModels", Naming<v1::ListModelsRequest>(name)},
                                      [](const auto& item) { return DecodeModel(item.model()); });
}

}  // namespace

PublishedModel Client::PublishModel(const std::string& name, const Model& model,
                                    const CallOptions& call) const {
  Encoder encoder;
  auto request = Naming<v1::PublishModelRequest>(name);
  encoder.Encode(model, *request.mutable_model());
  encoder.RouteWith({.name = name});
  return DecodeModel(
      Ask<v1::PublishModelResponse>(*link_, {"PublishModel", request, encoder, call}).model());
}

std::vector<PublishedModel> Client::ListModels() const { return ModelsNamed(*link_, ""); }

PublishedModel Client::FindModel(const std::string& name) const {
  for (PublishedModel& model : ModelsNamed(*link_, name)) {
    if (model.name == name) return std::move(model);
  }
  throw Error(ErrorCode::kNotFound, "name: '" + name + "'; no published model has it");
}

void Client::DeleteModel(const std::string& name) const {
  const auto request = Naming<v1::DeleteModelRequest>(name);
  Ask<v1::DeleteModelResponse>(
      *link_, {.rpc = "DeleteModel", .message = request, .repeat = Repeat::kUnsafe});
}

}  // namespace hcov::client
