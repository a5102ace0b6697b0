#include <utility>

#include "server/cache/cache.h"

namespace hcov::server {

Cache::Account::Account(Cache& cache, std::function<void()> cut_off) : cache_(cache) {
  const Lock lock(cache_.mutex_);
  worker_ = &cache_.Enter();
  worker_->has_account = true;
  worker_->is_working = false;
  worker_->cut_off = std::move(cut_off);
}

Cache::Account::~Account() {
  const Lock lock(cache_.mutex_);
  worker_->spare += counted_;
  cache_.KeepSpare(*worker_, 0);
  cache_.Leave(std::this_thread::get_id());
}

void Cache::Account::Add(std::string_view what, std::size_t bytes) {
  Lock lock(cache_.mutex_);
  cache_.RequireFitsBeside(what, static_cast<double>(bytes), counted_);
  cache_.TakeAtOnce(*worker_, bytes, lock);
  counted_ += bytes;
}

void Cache::Account::SetWorking(bool is_working) {
  const Lock lock(cache_.mutex_);
  worker_->is_working = is_working;
  if (is_working) {
    worker_->since = Clock::now();
  } else {
    worker_->used.clear();
    worker_->used_bytes = 0;
    cache_.KeepSpare(*worker_, 0);
  }
}

void Cache::Account::Settle(std::size_t bytes) {
  Lock lock(cache_.mutex_);
  worker_->used.clear();
  worker_->used_bytes = 0;
  cache_.KeepSpare(*worker_, bytes);
  cache_.TakeAtOnce(*worker_, bytes - std::exchange(worker_->spare, 0), lock);
  counted_ += bytes;
}

void Cache::Account::AwaitClient() {
  const Lock lock(cache_.mutex_);
  if (!worker_->awaits_client_since) worker_->awaits_client_since = Clock::now();
}

void Cache::Account::NoteClientMoved() {
  const Lock lock(cache_.mutex_);
  worker_->awaits_client_since.reset();
}

std::size_t Cache::Account::bytes() const {
  const Lock lock(cache_.mutex_);
  return worker_->holding();
}

}  // namespace hcov::server
