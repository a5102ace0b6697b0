#include "server/jobs/merger.h"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>

#include "core/base/memory.h"
#include "core/base/parallel.h"

namespace hcov::server {
namespace {

constexpr std::chrono::milliseconds kPollPeriod(20);
constexpr Index kRowsInPiece = 1 << 16;
// Without a wait, clients fall into two groups that take turns, one of them often a single client.
constexpr int kBlockTimePerWait = 3;
constexpr std::chrono::milliseconds kLongestWait(400);

}  // namespace

// The merger's mutex guards both of these, but for the atomic count and a finished product.
struct Merger::Call {
  enum class State : std::uint8_t { kQueued, kLeading, kBeingRead, kInBlock, kDone };

  ConstMatrixRef x;
  State state = State::kQueued;
  std::shared_ptr<Block> block = nullptr;
  Index column = 0;
  std::condition_variable wake = {};
};

struct Merger::Block {
  std::vector<Call*> calls;  // By column, the leader first; null once a call has withdrawn.
  std::atomic<int> followers = 0;
  Matrix product;  // Stays empty after a failure.
};

Matrix Merger::Apply(const void* identity, const Multiply& multiply, ConstMatrixRef x,
                     const Context& context) {
  Call call = {x};
  std::list<Call*> place = {&call};
  Lock lock(mutex_);
  std::erase_if(lanes_, [now = Clock::now()](const auto& other) {
    return !other.second.busy && other.second.latest_start < now;
  });
  Lane& lane = lanes_[identity];
  lane.calls.splice(lane.calls.end(), place);
  if (!lane.busy) HandOver(lane);
  if (lane.calls.size() == lane.expected) lane.calls.front()->wake.notify_one();
  Await(lane, call, context, lock);
  if (call.state == Call::State::kLeading) {
    Matrix alone = Lead(lane, multiply, context, lock);
    if (!call.block) return alone;
  }
  lock.unlock();
  context.ThrowIfCancelled();
  // One column can spoil a block, so each finds out by itself whether it was the one.
  if (call.block->product.cols() == 0) return multiply(x, context);
  return call.block->product.col(call.column);
}

void Merger::Await(Lane& lane, Call& call, const Context& context, Lock& lock) {
  const auto can_go_on = [&] {
    return call.state == Call::State::kLeading || call.state == Call::State::kDone;
  };
  try {
    while (!call.wake.wait_for(lock, kPollPeriod, can_go_on)) {
      lock.unlock();
      context.ThrowIfCancelled();
      lock.lock();
    }
  } catch (...) {
    if (!lock) lock.lock();
    call.wake.wait(lock, [&] { return call.state != Call::State::kBeingRead; });
    Withdraw(lane, call);
    throw;
  }
}

void Merger::Withdraw(Lane& lane, Call& call) {
  if (call.block) {
    call.block->calls[call.column] = nullptr;
    --call.block->followers;
    return;
  }
  lane.calls.remove(&call);
  if (call.state == Call::State::kLeading) HandOver(lane);
}

// Returns the product if the call was alone; otherwise the product is in the call's block.
Matrix Merger::Lead(Lane& lane, const Multiply& multiply, const Context& context, Lock& lock) {
  std::list<Call*>& calls = lane.calls;
  Call& leader = *calls.front();
  leader.wake.wait_until(lock, lane.latest_start, [&] { return calls.size() >= lane.expected; });
  lane.expected = 0;
  calls.pop_front();
  Matrix alone;
  try {
    if (calls.empty()) {
      lock.unlock();
      alone = multiply(leader.x, context);
      lock.lock();
    } else {
      const auto block = std::make_shared<Block>();
      block->calls.reserve(kWidestBlock);
      block->calls.push_back(&leader);
      for (; !calls.empty() && block->calls.size() < kWidestBlock; calls.pop_front()) {
        block->calls.push_back(calls.front());
      }
      const Clock::time_point start = Clock::now();
      MultiplyBlock(block, multiply, context, lock);
      const Clock::time_point end = Clock::now();
      lane.expected = std::min(kWidestBlock, calls.size() + block->calls.size());
      lane.latest_start =
          end + std::min<Clock::duration>((end - start) / kBlockTimePerWait, kLongestWait);
    }
  } catch (...) {
    if (!lock) lock.lock();
    HandOver(lane);
    throw;
  }
  HandOver(lane);
  return alone;
}

void Merger::MultiplyBlock(const std::shared_ptr<Block>& block, const Multiply& multiply,
                           const Context& context, Lock& lock) {
  const auto announce = [&](Call::State state) {
    for (Call* call : block->calls) {
      if (call == nullptr) continue;
      call->state = state;
      call->wake.notify_one();
    }
  };
  const Index width = std::ssize(block->calls);
  for (Index j = 0; j < width; ++j) {
    block->calls[j]->block = block;
    block->calls[j]->column = j;
    block->calls[j]->state = Call::State::kBeingRead;
  }
  block->followers = static_cast<int>(width) - 1;
  lock.unlock();
  try {
    Matrix x = LargeMatrix(block->calls[0]->x.rows(), width);
    ParallelPieces(x.rows(), kRowsInPiece, [&](Index begin, Index count) {
      for (Index j = 0; j < width; ++j) {
        x.col(j).segment(begin, count) = block->calls[j]->x.col(0).segment(begin, count);
      }
    });
    lock.lock();
    announce(Call::State::kInBlock);
    lock.unlock();
    Context shared = context;
    shared.is_cancelled = [&] {
      return block->followers == 0 && context.is_cancelled && context.is_cancelled();
    };
    block->product = multiply(x, shared);
  } catch (...) {
    // The empty product tells each call to try alone.
  }
  lock.lock();
  announce(Call::State::kDone);
}

void Merger::HandOver(Lane& lane) {
  lane.busy = !lane.calls.empty();
  if (!lane.busy) return;
  lane.calls.front()->state = Call::State::kLeading;
  lane.calls.front()->wake.notify_one();
}

}  // namespace hcov::server
