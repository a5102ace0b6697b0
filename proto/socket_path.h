#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace hcov::wire {

/// The PATH of unix:PATH, taken literally; nothing for any other address.
std::optional<std::string> SocketPath(std::string_view address);

/// The rule that a socket's path breaks, or nothing.
std::optional<std::string> BrokenSocketRule(std::string_view path);

/// An address as gRPC must be given it, since gRPC reads a socket's path as part of a URI.
std::string GrpcTarget(std::string_view address);

}  // namespace hcov::wire
