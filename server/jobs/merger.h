#pragma once

#include <functional>
#include <list>
#include <memory>
#include <mutex>
#include <unordered_map>
#include <vector>

#include "core/base/context.h"
#include "core/base/matrix.h"

namespace hcov::server {

/// Turns concurrent products of one operator with single vectors into products with blocks, which
/// read the operator once. A product starts at once if its operator is idle; those that arrive
/// meanwhile make up the next block, on the thread of the oldest. Thread-safe.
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
  using Lock = std::unique_lock<std::mutex>;

  void Await(const void* identity, Call& call, const Context& context, Lock& lock);
  void Withdraw(const void* identity, Call& call);
  Matrix Lead(const void* identity, const Multiply& multiply, const Context& context, Lock& lock);
  void MultiplyBlock(const std::shared_ptr<Block>& block, const Multiply& multiply,
                     const Context& context, Lock& lock);
  void HandOver(const void* identity);

  std::mutex mutex_;
  /// For each busy operator, the calls that are in no block yet, oldest first.
  std::unordered_map<const void*, std::list<Call*>> lanes_;
};

}  // namespace hcov::server
