#pragma once

#include <google/protobuf/message.h>

#include <memory>
#include <string>
#include <string_view>

namespace hcov::fuzz {

struct Request {
  std::string rpc;
  std::unique_ptr<google::protobuf::Message> message = nullptr;  ///< Null if the text is none.
};

Request ParseRequest(std::string_view input);

}  // namespace hcov::fuzz
