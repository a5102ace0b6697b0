#include "server/rpc/tasks.h"

#include <algorithm>

#include "core/base/error.h"

namespace hcov::server {
namespace {

constexpr std::size_t kMostCancellations = 1024;

}  // namespace

Tasks::Listing::Listing(Tasks& tasks, Member member) : tasks_(tasks) {
  const std::lock_guard lock(tasks_.mutex_);
  Task& task = *member.task;
  for (const auto& [user, id, message] : tasks_.cancelled_) {
    if (id == task.id && user == task.user) task.StopFor(Task::Stop::kCancelled, message);
  }
  if (tasks_.is_stopping_) task.StopFor(Task::Stop::kClientGone);
  if (task.why_stopped().first != Task::Stop::kNone) Fail(ErrorCode::kCancelled, "cancelled");
  place_ = tasks_.members_.insert(tasks_.members_.end(), std::move(member));
}

Tasks::Listing::~Listing() {
  const std::lock_guard lock(tasks_.mutex_);
  tasks_.members_.erase(place_);
}

std::vector<std::shared_ptr<Task>> Tasks::FindEarlier(const Task& task) const {
  const std::lock_guard lock(mutex_);
  std::vector<std::shared_ptr<Task>> found;
  for (const Member& member : members_) {
    const Task& other = *member.task;
    if (&other == &task) break;
    if (other.id == task.id && other.user == task.user && other.rpc == task.rpc)
      found.push_back(member.task);
  }
  return found;
}

std::shared_ptr<Task> Tasks::Find(const std::string& user, const std::string& id) const {
  const std::lock_guard lock(mutex_);
  const auto found = std::ranges::find_if(members_, [&](const Member& member) {
    return member.task->id == id && member.task->user == user;
  });
  return found != members_.end() ? found->task : nullptr;
}

std::vector<std::pair<std::shared_ptr<Task>, std::size_t>> Tasks::List(const User& user) const {
  const std::lock_guard lock(mutex_);
  std::vector<std::pair<std::shared_ptr<Task>, std::size_t>> listed;
  for (const Member& member : members_) {
    const Task& task = *member.task;
    // A retry that has joined shows as the work that it joined.
    const bool is_retry = std::ranges::any_of(listed, [&](const auto& earlier) {
      return earlier.first->id == task.id && earlier.first->user == task.user;
    });
    if (!is_retry && (user.is_admin || task.user == user.name))
      listed.emplace_back(member.task, member.bytes());
  }
  return listed;
}

bool Tasks::Cancel(const User& user, const std::string& id) {
  const std::lock_guard lock(mutex_);
  const std::string message = fmt::format("{} cancelled the call", user.name);
  bool found = false;
  for (const Member& member : members_) {
    Task& task = *member.task;
    if (task.id != id || (task.user != user.name && !user.is_admin)) continue;
    task.StopFor(Task::Stop::kCancelled, message);
    cancelled_.push_back({task.user, id, message});
    found = true;
  }
  if (!found) cancelled_.push_back({user.name, id, message});
  while (cancelled_.size() > kMostCancellations) cancelled_.pop_front();
  return found;
}

void Tasks::Tend() {
  const std::lock_guard lock(mutex_);
  for (const Member& member : members_) {
    if (member.is_revoked())
      member.task->StopFor(Task::Stop::kRevoked, "token: revoked during the call");
    member.task->HangUp(/*unless_just_stopped=*/true);
  }
}

void Tasks::StopAll() {
  const std::lock_guard lock(mutex_);
  is_stopping_ = true;
  for (const Member& member : members_) member.task->StopFor(Task::Stop::kClientGone);
}

}  // namespace hcov::server
