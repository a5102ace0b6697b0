#pragma once

// Metadata for servers behind a balancer; docs/protocol.md describes both.

namespace hcov::wire {

/// In a request, a hint that keeps a model on one replica. In trailers, the route of a filter.
inline constexpr const char* kRouteKey = "hcov-route";

/// In trailers: this failure is an answer, and does not stand for one that was lost on its way.
inline constexpr const char* kAnsweredKey = "hcov-answered";

}  // namespace hcov::wire
