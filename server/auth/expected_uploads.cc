#include "server/auth/expected_uploads.h"

#include <algorithm>
#include <ranges>

namespace hcov::server {
namespace {

constexpr std::chrono::seconds kLongestSilence(5);
constexpr std::size_t kMostDigests = 100000;

}  // namespace

ExpectedUploads::Arrival::Arrival(ExpectedUploads& expected, std::string user, std::string digest)
    : expected_(expected), user_(std::move(user)), digest_(std::move(digest)) {
  const std::lock_guard lock(expected_.mutex_);
  expected_.arriving_.emplace(digest_, user_);
  for (Request& request : expected_.requests_) {
    if (request.user == user_ && request.arrays.contains(digest_)) request.token.reset();
  }
}

ExpectedUploads::Arrival::~Arrival() {
  const std::lock_guard lock(expected_.mutex_);
  auto own = expected_.arriving_.lower_bound(digest_);
  while (own->second != user_) ++own;
  expected_.arriving_.erase(own);
  expected_.requests_.remove_if([&](Request& request) {
    const auto array = request.arrays.find(digest_);
    if (request.user != user_ || array == request.arrays.end()) return false;
    array->second = bytes_;
    expected_.Renew(request);
    return !bytes_;
  });
}

void ExpectedUploads::Expect(const std::string& user, HeldUploads arrays) {
  if (arrays.empty()) return;
  const std::lock_guard lock(mutex_);
  Renew(requests_.emplace_back(Request{user, std::move(arrays)}));
  std::size_t digests = 0;
  for (const Request& request : requests_) digests += request.arrays.size();
  for (; digests > kMostDigests; requests_.pop_front()) digests -= requests_.front().arrays.size();
}

bool ExpectedUploads::Fulfil(const std::string& user, const HeldUploads& arrays) {
  const std::lock_guard lock(mutex_);
  const auto found = std::ranges::find_if(requests_, [&](const Request& request) {
    return request.user == user &&
           std::ranges::equal(request.arrays | std::views::keys, arrays | std::views::keys);
  });
  if (found == requests_.end()) return false;
  requests_.erase(found);
  return true;
}

void ExpectedUploads::Expire() {
  const std::lock_guard lock(mutex_);
  const Clock::time_point now = Clock::now();
  requests_.remove_if([&](const Request& request) {
    return now - request.last_heard > kLongestSilence && !IsArriving(request);
  });
}

void ExpectedUploads::Renew(Request& request) const {
  request.last_heard = Clock::now();
  std::size_t bytes = 0;
  for (const auto& [digest, array] : request.arrays) bytes += array ? array->size() : 0;
  if (!cache_.IsSmall(bytes) && !IsArriving(request)) request.token = cache_.BackgroundToken();
}

bool ExpectedUploads::IsArriving(const Request& request) const {
  return std::ranges::any_of(arriving_, [&](const auto& arrival) {
    return arrival.second == request.user && request.arrays.contains(arrival.first);
  });
}

}  // namespace hcov::server
