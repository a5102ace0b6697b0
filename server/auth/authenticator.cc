#include "server/auth/authenticator.h"

#include <strings.h>

#include "proto/wire.h"
#include "server/auth/refusal.h"
#include "server/auth/text.h"

namespace hcov::server {
namespace {

constexpr std::size_t kLongestCommonName = 256;

[[noreturn]] void Unauthenticated(const std::string& why) {
  throw Refusal(Refusal::Reason::kUnauthenticated, why);
}

}  // namespace

Authenticator::Authenticator(const ServerOptions& options)
    : path_(options.tokens), has_certificates_(!options.tls_client_ca.empty()) {
  Reload();
}

std::size_t Authenticator::Reload() {
  if (path_.empty()) return 0;
  auto tokens = std::make_shared<const Tokens>(Tokens::Read(path_));
  const std::lock_guard lock(mutex_);
  tokens_ = std::move(tokens);
  ++revision_;
  return tokens_->size();
}

User Authenticator::Identify(std::string_view authorization, std::string_view common_name) const {
  if (path_.empty()) {
    if (!has_certificates_) return AnonymousUser();
    if (!IsName(common_name, kLongestCommonName) || common_name == AnonymousUser().name) {
      Unauthenticated("certificate: no usable common name; it must name the user");
    }
    return {std::string(common_name)};
  }
  const std::string_view prefix = wire::kTokenPrefix;
  const std::string scheme(authorization.substr(0, prefix.size()));
  if (strcasecmp(scheme.c_str(), wire::kTokenPrefix) != 0) {
    Unauthenticated("token: not given; this server needs one, as 'authorization: Bearer TOKEN'");
  }
  std::unique_lock lock(mutex_);
  const std::shared_ptr<const Tokens> tokens = tokens_;
  lock.unlock();
  std::optional<User> user = tokens->Find(authorization.substr(prefix.size()));
  if (!user) Unauthenticated("token: not known to this server");
  return std::move(*user);
}

}  // namespace hcov::server
