#pragma once

#include <gmock/gmock.h>
#include <google/protobuf/text_format.h>
#include <grpcpp/channel.h>

#include <string>
#include <vector>

#include "hcov/v1/service.grpc.pb.h"
#include "tests/support/loopback.h"

namespace hcov::testing {

template <typename Message>
Message FromText(const std::string& text) {
  Message message;
  EXPECT_TRUE(google::protobuf::TextFormat::ParseFromString(text, &message)) << text;
  return message;
}

/// Talks to a server as a stock client would, with generated code and default limits.
class RawTest : public ::testing::Test {
 protected:
  struct Outcome {
    grpc::Status status;
    std::vector<std::int64_t> shape;
    std::vector<double> values;  ///< Of y, or of the mean.
    v1::Report report;
  };

  Outcome Send(const v1::MatvecRequest& request) {
    grpc::ClientContext context;
    return Read(*stub_->Matvec(&context, request), &v1::MatvecResponse::y);
  }

  Outcome Send(const v1::InvertRequest& request) {
    grpc::ClientContext context;
    return Read(*stub_->Invert(&context, request), &v1::InvertResponse::mean);
  }

  const Loopback server_{std::size_t{4} << 30};
  const std::unique_ptr<v1::HcovService::Stub> stub_ =
      v1::HcovService::NewStub(server_.StockChannel());

 private:
  template <typename Response>
  static Outcome Read(grpc::ClientReader<Response>& reader,
                      const v1::ArrayChunk& (Response::*result)() const) {
    Outcome outcome;
    for (Response event; reader.Read(&event);) {
      EXPECT_LE(event.ByteSizeLong(), 1 << 20);
      EXPECT_EQ(outcome.report.method(), v1::METHOD_UNSPECIFIED) << "the report must come last";
      const v1::ArrayChunk& chunk = (event.*result)();
      if (!chunk.shape().empty()) outcome.shape.assign(chunk.shape().begin(), chunk.shape().end());
      const auto* values = reinterpret_cast<const double*>(chunk.data().data());
      outcome.values.insert(outcome.values.end(), values, values + chunk.data().size() / 8);
      outcome.report = event.report();
    }
    outcome.status = reader.Finish();
    return outcome;
  }
};

}  // namespace hcov::testing
