#include "server/rpc/published.h"

#include <tuple>

#include "core/base/error.h"
#include "core/model/prior_source.h"
#include "hcov/v1/published.pb.h"
#include "server/rpc/by_digest.h"
#include "server/rpc/compute.h"
#include "server/rpc/state.h"

namespace hcov::server {
namespace {

// NOLINTBEGIN(misc-no-recursion): as deep as parts nest.

void DescribeModel(const v1::Model& model, v1::PublishedModel& listing);

// A sum takes the description of the term that tells most of where the unknowns are.
void DescribeParts(const v1::Model& model, v1::PublishedModel& listing) {
  const auto detail = [](const v1::PublishedModel& term) {
    return std::tuple(term.parts_size() > 0, term.times() > 0, term.has_grid(),
                      term.dimension() > 0);
  };
  int terms = 0;
  for (const v1::Part& part : model.parts()) {
    v1::PublishedModel own;
    DescribeModel(part.model(), own);
    if (part.name().empty()) {
      if (terms == 0 || detail(own) > detail(listing)) listing = own;
    } else {
      own.set_name(part.name());
      listing.set_unknowns(listing.unknowns() + own.unknowns());
      *listing.add_parts() = own;
    }
    terms += own.terms();
  }
  listing.clear_kernel();
  listing.set_terms(terms);
}

void DescribeModel(const v1::Model& model, v1::PublishedModel& listing) {
  if (model.parts_size() > 0) {
    DescribeParts(model, listing);
    return;
  }
  listing.set_terms(1);
  listing.set_kernel(model.kernel());
  const v1::Geometry& geometry = model.geometry();
  listing.set_lonlat(geometry.lonlat());
  if (geometry.has_grid()) {
    *listing.mutable_grid() = geometry.grid();
    listing.set_dimension(geometry.grid().axes_size());
    listing.set_unknowns(1);
    for (const auto& axis : geometry.grid().axes()) {
      listing.set_unknowns(listing.unknowns() * axis.cells());
    }
  } else if (geometry.has_points()) {
    listing.set_unknowns(geometry.points().shape().at(0));
    listing.set_dimension(static_cast<int>(geometry.points().shape().at(1)));
  } else {
    listing.set_unknowns(model.has_covariance() ? model.covariance().shape().at(0)
                                                : model.sparse_covariance().rows());
  }
  if (!model.has_time()) return;
  const v1::TimeFactor& time = model.time();
  listing.set_times((time.has_times() ? time.times() : time.covariance()).shape().at(0));
  listing.set_unknowns(listing.unknowns() * listing.times());
  *listing.mutable_variables() = time.variables();
}

// NOLINTEND(misc-no-recursion)

void EncodeListing(const Publication& publication, bool durable, v1::PublishedModel& listing) {
  v1::Model model;
  DecodePublication(publication, model);
  DescribeModel(model, listing);
  listing.set_name(publication.name);
  listing.set_owner(publication.owner);
  listing.set_bytes(publication.bytes);
  listing.set_durable(durable);
}

}  // namespace

void PublishModel(Call& call, const v1::PublishModelRequest& request, v1::PublishedModel& listing) {
  LogName(call, "model", request.name());
  const v1::Model& model = request.model();
  RequireIn("model", model.name().empty(), "named '{}'; one to publish must be given in full",
            model.name());
  RequireIn("model", model.method() == v1::METHOD_UNSPECIFIED && !model.has_tolerance(),
            "a method or a tolerance; those who use a published model choose them");
  Catalog& catalog = call.state.catalog;
  const auto publish = [&](Job& job, const Inputs& inputs) {
    const Prior input = inputs.Model();
    // So that a mistake is told to the owner, and not to each colleague.
    CheckValues(job, input);
    HeldArrays arrays;
    const v1::Model description = ByDigest(input, /*with_methods=*/false, arrays);
    EncodeListing(catalog.Put(call.user, request.name(), description.SerializeAsString(),
                              VersionFor(description), arrays, job.context()),
                  catalog.is_durable(), listing);
  };
  Schedule(call, request, model, publish, [](const std::string&, double) {});
}

void ListModels(const Call& call, const std::string& name,
                const std::function<void(const v1::ListModelsResponse&)>& send) {
  const Catalog& catalog = call.state.catalog;
  for (const Publication& found : name.empty() ? catalog.List() : std::vector{catalog.Get(name)}) {
    v1::ListModelsResponse response;
    EncodeListing(found, catalog.is_durable(), *response.mutable_model());
    send(response);
  }
}

void DeleteModel(Call& call, const std::string& name) {
  LogName(call, "model", name);
  call.state.catalog.Delete(call.user, name, call.context);
}

void DecodePublication(const Publication& publication, v1::Model& model) {
  if (model.ParseFromString(publication.description)) return;
  FailIn("name", ErrorCode::kDamaged, "'{}'; its record is unreadable, so {} must publish it again",
         publication.name, publication.owner);
}

}  // namespace hcov::server
