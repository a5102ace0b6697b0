#pragma once

#include <bit>
#include <cstddef>
#include <string>
#include <string_view>

// What the client and the server agree on, beside the messages.

namespace hcov::wire {

static_assert(std::endian::native == std::endian::little, "arrays travel as they lie in memory");

/// The most data in one message of a stream. It leaves room within 1 MiB for the other fields.
inline constexpr std::size_t kChunkBytes = (1 << 20) - 256;

/// Whether HOST:PORT can only be this machine.
bool IsLoopback(std::string_view address);

/// Request metadata: the user's token after its prefix, and the choice of cache namespace.
inline constexpr const char* kTokenKey = "authorization";
inline constexpr const char* kTokenPrefix = "Bearer ";
inline constexpr const char* kCacheKey = "hcov-cache";
inline constexpr const char* kPrivateCache = "private";
/// Present if the call is only to plan.
inline constexpr const char* kExplainKey = "hcov-explain";
/// The id by which a retry finds a call, and the reply's header if it did.
inline constexpr const char* kCallKey = "hcov-call";
inline constexpr const char* kJoinedKey = "hcov-joined";

/// Random, for a call or a job.
std::string NewId();

}  // namespace hcov::wire
