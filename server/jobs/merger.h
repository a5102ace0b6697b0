#pragma once

#include <chrono>
#include <functional>
#include <list>
#include <memory>
#include <mutex>
#include <unordered_map>
#include <vector>

#include "hcov/detail/context.h"
#include "hcov/detail/matrix.h"

namespace hcov::server {

/// Turns concurrent products of one operator with single vectors into products with blocks, which
/// read the operator once. A product starts at once if its operator is idle; those that arrive
/// meanwhile make up the next block, on the thread of the oldest. Only just after a block does a
/// product wait a little, for that block's clients to come back. Thread-safe.
class Merger {
 public:
  using Multiply = std::function<Matrix(ConstMatrixRef x, const Context&)>;

  static constexpr std::size_t kWidestBlock = 32;

  /// multiply(x), for an x of one column. Calls with one `identity` must mean one operator. Each
  /// call sees only its own failure and its own cancellation.
  Matrix Apply(const void* identity, const Multiply& multiply, ConstMatrixRef x,
               const Context& context);

 private:
  struct Call;
  struct Block;
  using Clock = std::chrono::steady_clock;
  using Lock = std::unique_lock<std::mutex>;

  struct Lane {
    std::list<Call*> calls;  ///< Those in no block yet, oldest first.
    bool busy = false;
    /// The next product starts with this many calls, or at that time.
    std::size_t expected = 0;
    Clock::time_point latest_start;
  };

  static void Await(Lane& lane, Call& call, const Context& context, Lock& lock);
  static void Withdraw(Lane& lane, Call& call);
  static Matrix Lead(Lane& lane, const Multiply& multiply, const Context& context, Lock& lock);
  static void MultiplyBlock(const std::shared_ptr<Block>& block, const Multiply& multiply,
                            const Context& context, Lock& lock);
  static void HandOver(Lane& lane);

  std::mutex mutex_;
  std::unordered_map<const void*, Lane> lanes_;
};

}  // namespace hcov::server
