#include "core/base/error.h"

namespace hcov {
namespace {

std::string Message(const std::vector<std::string>& path, const std::string& detail) {
  std::string message;
  for (const std::string& field : path) message += field + ": ";
  return message + detail;
}

}  // namespace

Error::Error(ErrorCode code, std::string detail, std::vector<std::string> path)
    : std::runtime_error(Message(path, detail)),
      code_(code),
      path_(std::move(path)),
      detail_(std::move(detail)) {}

std::string_view FieldOf(const Error& error) {
  return error.path().empty() ? std::string_view() : error.path().front();
}

Error Within(std::string field, const Error& error) {
  std::vector<std::string> path = error.path();
  path.insert(path.begin(), std::move(field));
  return {error.code(), error.detail(), std::move(path)};
}

void Renaming(std::string_view called, std::string_view field, const std::function<void()>& work) {
  try {
    work();
  } catch (const Error& error) {
    if (FieldOf(error) != called) throw;
    std::vector<std::string> path = error.path();
    path.front() = field;
    throw Error(error.code(), error.detail(), std::move(path));
  }
}

}  // namespace hcov
