#include "tests/support/loopback.h"

#include <grpcpp/create_channel.h>
#include <grpcpp/security/credentials.h>
#include <gtest/gtest.h>

#include <algorithm>

namespace hcov::testing {

Loopback::Loopback(std::size_t memory, const std::string& address)
    : server_({.listen = address,
               .memory = memory,
               .log = [this](server::LogLevel /*level*/, const std::string& line) {
                 const std::lock_guard lock(mutex_);
                 log_.push_back(line);
               }}) {}

std::shared_ptr<grpc::Channel> Loopback::StockChannel() const {
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  auto channel =
      grpc::CreateCustomChannel(address(), grpc::InsecureChannelCredentials(), arguments);
  // A first attempt to connect fails now and then, and a stock stub does not retry.
  EXPECT_TRUE(
      channel->WaitForConnected(std::chrono::system_clock::now() + std::chrono::minutes(1)));
  return channel;
}

int Loopback::CountLogged(std::string_view text) const {
  const std::lock_guard lock(mutex_);
  return static_cast<int>(std::count_if(log_.begin(), log_.end(), [&](const std::string& line) {
    return line.find(text) != std::string::npos;
  }));
}

client::Error ErrorOf(const std::function<void()>& call) {
  try {
    call();
  } catch (const client::Error& error) {
    return error;
  }
  ADD_FAILURE() << "the call did not fail";
  return {client::ErrorCode::kInternal, ""};
}

}  // namespace hcov::testing
