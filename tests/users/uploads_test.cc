#include "server/auth/uploads.h"

#include <gtest/gtest.h>

#include <thread>
#include <utility>

#include "core/digest/sha256.h"
#include "proto/wire.h"
#include "server/auth/text.h"

namespace hcov::server {
namespace {

std::string Send(Uploads& uploads, const User& user, const std::string& bytes, bool one_off) {
  const Uploads::Header header = {Sha256(bytes), std::ssize(bytes), one_off};
  std::optional<std::string_view> rest = bytes;
  uploads.Receive(user, header, [&] { return std::exchange(rest, std::nullopt); }, {});
  return header.digest;
}

TEST(Uploads, KeepOneCopyForAllUsers) {
  Cache cache(1 << 30);
  Uploads uploads(cache, nullptr);
  const User ann = {"ann"};
  const User bob = {"bob"};
  const std::string digest = Send(uploads, ann, std::string(800, 'a'), false);
  const SharedBytes first = uploads.Find(ann, "x", digest, {});
  ASSERT_NE(first, nullptr);
  Send(uploads, bob, std::string(800, 'a'), false);
  EXPECT_EQ(uploads.Find(bob, "x", digest, {}), first);
  EXPECT_EQ(cache.counters().entries, 1);
}

TEST(Uploads, OneOffsExpireAndFreeTheirMemory) {
  Cache cache(1 << 30);
  Uploads uploads(cache, nullptr, std::chrono::milliseconds(1));
  const User ann = {"ann"};
  const std::string lasting = Send(uploads, ann, std::string(800, 'a'), false);
  Send(uploads, ann, std::string(800, 'a'), true);
  const std::string operand = Send(uploads, ann, std::string(800, 'b'), true);
  std::this_thread::sleep_for(std::chrono::milliseconds(5));
  EXPECT_FALSE(uploads.Has(ann, "x", operand));
  EXPECT_TRUE(uploads.Has(ann, "x", lasting));
  EXPECT_EQ(cache.counters().entries, 1);
}

TEST(Sizes, HaveBinaryAndDecimalUnits) {
  EXPECT_EQ(ParseSize("memory", "8GiB"), std::size_t{8} << 30);
  EXPECT_EQ(ParseSize("memory", "1.5 MB"), 1'500'000);
  EXPECT_EQ(ParseSize("memory", "4096"), 4096);
  for (const char* text : {"", "GiB", "-1", "8G", "nan", "inf", "1e30TB", "8GiB "}) {
    EXPECT_THROW(ParseSize("memory", text), Error) << text;
  }
}

}  // namespace
}  // namespace hcov::server
