#include "client/cpp/internal/transport.h"
#include "hcov/detail/client/client.h"
#include "hcov/v1/cache.pb.h"

namespace hcov::client {
namespace {

template <typename Request>
Request NamingEntry(const std::string& id) {
  Request request;
  request.set_id(CheckedText("id", id));
  return request;
}

}  // namespace

std::vector<CacheEntry> Client::ListEntries() const {
  return List<v1::ListEntriesResponse>(*link_, {"ListEntries", v1::ListEntriesRequest()},
                                       [](const auto& item) { return DecodeEntry(item.entry()); });
}

EntryDetails Client::DescribeEntry(const std::string& id) const {
  return DecodeDetails(Ask<v1::DescribeEntryResponse>(
      *link_, {"DescribeEntry", NamingEntry<v1::DescribeEntryRequest>(id)}));
}

void Client::PinEntry(const std::string& id) const {
  Ask<v1::PinEntryResponse>(*link_, {"PinEntry", NamingEntry<v1::PinEntryRequest>(id)});
}

void Client::UnpinEntry(const std::string& id) const {
  auto request = NamingEntry<v1::PinEntryRequest>(id);
  request.set_unpin(true);
  Ask<v1::PinEntryResponse>(*link_, {"PinEntry", request});
}

void Client::EvictEntry(const std::string& id) const {
  const auto request = NamingEntry<v1::EvictEntryRequest>(id);
  Ask<v1::EvictEntryResponse>(*link_,
                              {.rpc = "EvictEntry", .message = request, .repeat = Repeat::kUnsafe});
}

}  // namespace hcov::client
