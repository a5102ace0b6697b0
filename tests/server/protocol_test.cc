#include <grpcpp/support/byte_buffer.h>

#include <cmath>

#include "core/digest/sha256.h"
#include "proto/wire.h"
#include "tests/server/raw.h"

namespace hcov::testing {
namespace {

using ::testing::DoubleNear;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::Pointwise;

std::string Bytes(const std::vector<double>& values) {
  return std::string(AsBytes(values.data(), std::ssize(values)));
}

class Protocol : public RawTest {
 protected:
  grpc::Status Upload(const std::string& digest, std::int64_t size,
                      const std::vector<std::string>& pieces) {
    grpc::ClientContext context;
    v1::UploadResponse response;
    const auto writer = stub_->Upload(&context, &response);
    v1::UploadRequest message;
    message.set_digest(digest);
    message.set_size(size);
    for (const std::string& piece : pieces) {
      message.set_data(piece);
      writer->Write(message);
      message.Clear();
    }
    writer->WritesDone();
    return writer->Finish();
  }

  bool IsMissing(const std::string& digest) {
    grpc::ClientContext context;
    v1::FindMissingRequest request;
    request.add_digests(digest);
    v1::FindMissingResponse response;
    EXPECT_TRUE(stub_->FindMissing(&context, request, &response).ok());
    return response.digests_size() == 1 && response.digests(0) == digest;
  }

  // One exchange of encoded messages, for services whose generated code is not installed.
  std::string Exchange(const char* method, const std::string& request) {
    grpc::ClientContext context;
    const auto channel = server_.StockChannel();
    const grpc::internal::RpcMethod rpc(method, grpc::internal::RpcMethod::BIDI_STREAMING);
    const std::unique_ptr<grpc::ClientReaderWriter<grpc::ByteBuffer, grpc::ByteBuffer>> stream(
        grpc::internal::ClientReaderWriterFactory<grpc::ByteBuffer, grpc::ByteBuffer>::Create(
            channel.get(), rpc, &context));
    grpc::Slice slice(request);
    stream->WriteLast(grpc::ByteBuffer(&slice, 1), {});
    grpc::ByteBuffer reply;
    const bool answered = stream->Read(&reply) && reply.DumpToSingleSlice(&slice).ok();
    EXPECT_TRUE(stream->Finish().ok());
    return answered ? std::string(slice.begin(), slice.end()) : "";
  }
};

TEST(Digest, IsSha256) {
  EXPECT_EQ(Sha256("abc"), "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad");
}

TEST_F(Protocol, RowMajorOperandsComeBackColumnMajor) {
  const Outcome outcome = Send(FromText<v1::MatvecRequest>(R"pb(
    model {
      geometry { points { values: [ 0, 10 ] } }
      kernel: "exponential(length=10,variance=2)+nugget(variance=0.5)"
    }
    x {
      shape: [ 2, 3 ]
      values: [ 1, 0, 2, 0, 1, 0 ]
    })pb"));
  const double off = 2 / std::exp(1);
  EXPECT_THAT(outcome.shape, ElementsAre(2, 3));
  EXPECT_THAT(outcome.values, Pointwise(DoubleNear(1e-12), {2.5, off, off, 2.5, 5.0, 2 * off}));
}

TEST_F(Protocol, HowAnArrayTravelsDoesNotChangeItsCacheEntry) {
  auto request = FromText<v1::MatvecRequest>(R"pb(
    model {
      geometry {
        points {
          shape: [ 3, 2 ]
          values: [ 0, 1, 2, 3, 4, 6 ]
        }
      }
      kernel: "gaussian"
    }
    x { values: [ 1, 2, 3 ] })pb");
  const Outcome first = Send(request);
  EXPECT_EQ(first.report.cache(), v1::CACHE_OUTCOME_BUILT);
  const auto expect_same = [&] {
    const Outcome outcome = Send(request);
    EXPECT_EQ(outcome.report.cache(), v1::CACHE_OUTCOME_MEMORY);
    EXPECT_EQ(outcome.values, first.values);
  };
  v1::Array& points = *request.mutable_model()->mutable_geometry()->mutable_points();
  points.clear_values();
  for (const auto& [layout, bytes] :
       {std::pair(v1::LAYOUT_ROW_MAJOR, Bytes({0, 1, 2, 3, 4, 6})),
        std::pair(v1::LAYOUT_COLUMN_MAJOR, Bytes({0, 2, 4, 1, 3, 6}))}) {
    points.set_layout(layout);
    points.clear_digest();
    points.set_data(bytes);
    expect_same();
    points.clear_data();
    points.set_digest(Sha256(bytes));
    ASSERT_TRUE(Upload(points.digest(), 48, {bytes.substr(0, 5), "", bytes.substr(5)}).ok());
    expect_same();
  }
  points.set_layout(v1::LAYOUT_ROW_MAJOR);
  EXPECT_EQ(Send(request).report.cache(), v1::CACHE_OUTCOME_BUILT) << "these are other points";
}

TEST_F(Protocol, AllUnknownDigestsAreListed) {
  const std::string points = Sha256(Bytes({0, 1}));
  const std::string x = Sha256(Bytes({1, 2}));
  const auto request =
      FromText<v1::MatvecRequest>("model { geometry { points { digest: '" + points +
                                  "' } } kernel: 'nugget' }" + "x { digest: '" + x + "' }");
  const grpc::Status status = Send(request).status;
  EXPECT_EQ(status.error_code(), grpc::FAILED_PRECONDITION);
  EXPECT_THAT(status.error_message(), ::testing::AllOf(HasSubstr(points), HasSubstr(x)));
  EXPECT_TRUE(IsMissing(x));
  ASSERT_TRUE(Upload(points, 16, {Bytes({0, 1})}).ok());
  ASSERT_TRUE(Upload(x, 16, {Bytes({1, 2})}).ok());
  EXPECT_FALSE(IsMissing(x));
  EXPECT_THAT(Send(request).values, ElementsAre(1, 2));
}

TEST_F(Protocol, ABadUploadLeavesNothing) {
  const std::string bytes = Bytes({1, 2});
  const std::string digest = Sha256(bytes);
  for (const grpc::Status& status :
       {Upload(digest, 16, {Bytes({1, 3})}), Upload(digest, 24, {bytes}), Upload(digest, 16, {}),
        Upload(digest, 16, {bytes, bytes}), Upload(digest, -8, {bytes}), Upload("", 16, {bytes})}) {
    EXPECT_EQ(status.error_code(), grpc::INVALID_ARGUMENT) << status.error_message();
  }
  EXPECT_EQ(Upload(digest, std::int64_t{1} << 60, {bytes}).error_code(), grpc::RESOURCE_EXHAUSTED);
  EXPECT_TRUE(IsMissing(digest));
}

TEST_F(Protocol, AResultBeyondTheDefaultLimitArrivesInChunks) {
  constexpr int kSize = 700000;
  auto request = FromText<v1::MatvecRequest>(R"pb(
    model {
      geometry { grid { axes { upper: 700000 cells: 700000 } } }
      kernel: "exponential(length=1e5)"
      method: METHOD_FFT
    })pb");
  request.mutable_x()->mutable_values()->Resize(kSize, 0);
  request.mutable_x()->set_values(0, 1);
  const Outcome outcome = Send(request);
  EXPECT_THAT(outcome.shape, ElementsAre(kSize));
  ASSERT_EQ(outcome.values.size(), kSize) << outcome.status.error_message();
  for (int i = 0; i < kSize; ++i) ASSERT_NEAR(outcome.values[i], std::exp(-i / 1e5), 1e-9) << i;
}

TEST_F(Protocol, AnswersHealthChecks) {
  // Field 1, the status, is 1: SERVING.
  EXPECT_EQ(Exchange("/grpc.health.v1.Health/Check", ""), "\x08\x01");
  EXPECT_EQ(Exchange("/grpc.health.v1.Health/Check", "\x0a\x13hcov.v1.HcovService"), "\x08\x01");
}

TEST_F(Protocol, DescribesItselfByReflection) {
  const char* method = "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo";
  // Field 7 is list_services, and field 4 is file_containing_symbol.
  EXPECT_THAT(Exchange(method, "\x3a\x01*"), HasSubstr("hcov.v1.HcovService"));
  EXPECT_THAT(Exchange(method, "\x22\x13hcov.v1.HcovService"), HasSubstr("PosteriorVariance"));
}

TEST_F(Protocol, ASecondServerCannotShareThePort) {
  EXPECT_THROW(Loopback(0, server_.address()), std::runtime_error);
}

}  // namespace
}  // namespace hcov::testing
