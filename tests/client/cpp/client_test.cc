#include "hcov/detail/client/client.h"

#include <gmock/gmock.h>
#include <unistd.h>

#include <atomic>
#include <filesystem>
#include <fstream>
#include <optional>
#include <thread>
#include <utility>

#include "hcov/detail/client/text.h"
#include "server/auth/tokens.h"
#include "server/embedded.h"
#include "tests/support/loopback.h"
#include "tests/support/scenario.h"

namespace hcov::testing {
namespace {

using client::ErrorCode;
using ::testing::HasSubstr;

// Q = 2 I on points too many to travel inline.
client::Model LargeModel(std::uint64_t seed = 1) {
  return {.points = RandomMatrix(1100, 2, seed), .kernel = "nugget(variance=2)"};
}

TEST(Client, TheEmbeddedServerGivesTheSameAnswers) {
  const server::EmbeddedServer embedded;
  Scenario scenario("h2");
  scenario.UsePoints();
  EXPECT_EQ(scenario.RunAndCheck(client::Client(embedded.channel())).cache, "built");
  EXPECT_EQ(scenario.RunAndCheck(client::Client(embedded.channel())).cache, "memory");
}

TEST(Client, UploadsOnceAndAgainAfterARestart) {
  std::optional<Loopback> server(std::in_place);
  const std::string address = server->address();
  const client::Model model = LargeModel();
  const Matrix x = RandomMatrix(1100, 1, 2);
  for (int life = 0; life < 2; ++life) {
    for (int call = 0; call < 2; ++call) {
      EXPECT_LE(RelativeError(server->NewClient().Matvec(model, x).y, 2 * x), 1e-15);
    }
    EXPECT_EQ(server->CountLogged(R"("rpc":"Upload")"), 1);
    server.emplace(0, address);
  }
}

TEST(Client, OneCallOutlivesARestart) {
  std::optional<Loopback> server(std::in_place);
  const std::string address = server->address();
  const client::Client client(address);
  const client::Model model = LargeModel();
  const Matrix x = RandomMatrix(1100, 1, 2);
  bool restarted = false;
  const auto restart = [&](std::string_view /*stage*/, double /*fraction*/) {
    if (!std::exchange(restarted, true)) server.emplace(0, address);
  };
  EXPECT_LE(RelativeError(client.Matvec(model, x, {.on_progress = restart}).y, 2 * x), 1e-15);
  EXPECT_TRUE(restarted);
  EXPECT_EQ(server->CountLogged(R"("rpc":"Upload")"), 1);
}

TEST(Client, WaitingForAServerEndsWithTheDeadlineOrACancellation) {
  std::optional<Loopback> server(std::in_place);
  const client::Client hurried(server->address(), {.timeout_seconds = 1, .retry_seconds = 1e6});
  const client::Client patient(server->address(), {.retry_seconds = 1e6});
  EXPECT_TRUE(hurried.ListModels().empty());
  EXPECT_TRUE(patient.ListModels().empty());
  server.reset();
  EXPECT_EQ(ErrorOf([&] { hurried.ListModels(); }).code(), ErrorCode::kDeadlineExceeded);
  std::atomic<bool> waiting = false;
  const client::CallOptions cancel = {.on_progress = [&](auto, auto) { waiting = true; },
                                      .is_cancelled = [&] { return waiting.load(); }};
  EXPECT_EQ(ErrorOf([&] { patient.Prepare(LargeModel(), cancel); }).code(), ErrorCode::kCancelled);
}

TEST(Client, PrintableKeepsLettersAndEscapesTheRest) {
  EXPECT_EQ(client::Printable("Søndre 井 \U0001F30D 'a\"b'"), "Søndre 井 \U0001F30D 'a\"b'");
  EXPECT_EQ(client::Printable("a\n\x1b[2J\x7f"), R"(a\x0a\x1b[2J\x7f)");
  EXPECT_EQ(client::Printable("\xc2\x9b\xe2\x80\xa8"), R"(\xc2\x9b\xe2\x80\xa8)");
  for (const char* broken : {"\x9b", "\xc0\xaf", "\xe2\x80", "\xed\xa0\x80", "\xf4\x90\x80\x80"}) {
    EXPECT_FALSE(client::IsUtf8(broken));
    EXPECT_EQ(client::Printable(broken).size(), 4 * std::string_view(broken).size());
  }
}

TEST(Client, UploadsAgainWhatIsDroppedBeforeItsUse) {
  const server::NewToken ann = server::MakeToken("ann", /*is_admin=*/false);
  const std::string tokens = ::testing::TempDir() + "hcov-tokens-" + std::to_string(getpid());
  std::ofstream(tokens) << ann.line << " uploads=50kB\n";
  const server::Server server({.listen = "127.0.0.1:0", .tokens = tokens});
  std::filesystem::remove(tokens);
  const client::Client client(server.address(), {.token = ann.token});
  const Index size = 3000;
  const client::Model model = {.points = Vector::LinSpaced(size, 0, 1),
                               .kernel = "nugget",
                               .scale = Vector::Constant(size, 3),
                               .method = "fft"};
  // Between this request's two uploads, a third pushes the first out of the quota.
  int uploads = 0;
  const auto crowd_out = [&](std::string_view stage, double /*fraction*/) {
    if (stage != "uploading" || ++uploads != 2) return;
    ErrorOf([&] { client.Prepare({.covariance = Matrix::Ones(5000, 1)}); });
  };
  const Matrix x = RandomMatrix(size, 1, 3);
  const auto result = client.Matvec(model, x, {.on_progress = crowd_out});
  EXPECT_LE(RelativeError(result.y, 9 * x), 1e-12);
  EXPECT_GE(uploads, 3);
}

TEST(Client, AnOperandBeyondTheInlineLimitGoesAsAnUpload) {
  const Loopback server;
  const client::Model model = {.covariance = Matrix{{2, 1}, {1, 3}}};
  const Matrix x = RandomMatrix(2, 4200000, 4);
  EXPECT_LE(RelativeError(server.NewClient().Matvec(model, x).y, model.covariance.values() * x),
            1e-14);
  EXPECT_EQ(server.CountLogged(R"("rpc":"Upload")"), 1);
}

TEST(Client, TakesABlockOfALargerMatrix) {
  const Matrix x = RandomMatrix(1200, 3, 5);
  const Matrix y = Loopback().NewClient().Matvec(LargeModel(), x.topRows(1100)).y;
  EXPECT_LE(RelativeError(y, 2 * x.topRows(1100)), 1e-15);
}

TEST(Client, TakesASparseMatrixThatIsNotCompressed) {
  Scenario scenario("fft");
  client::SparseMatrix h(30, 1280);
  for (Index row = 0; row < 30; ++row) h.insert(row, 41 * row) = 1;
  ASSERT_FALSE(h.isCompressed());
  scenario.survey.measurement = client::SparseArray(h);
  scenario.RunAndCheck(Loopback().NewClient());
}

TEST(Client, ReportsProgress) {
  const Scenario scenario("h2");
  int events = 0;
  const auto on_progress = [&](std::string_view stage, double fraction) {
    ++events;
    EXPECT_FALSE(stage.empty());
    EXPECT_TRUE(fraction >= 0 && fraction <= 1) << fraction;
  };
  Loopback().NewClient().Prepare(scenario.model, scenario.survey, {.on_progress = on_progress});
  EXPECT_GT(events, 0);
}

TEST(Client, CancellingStopsTheServersWork) {
  const Loopback server;
  const client::Model slow = {.grid = {{0, 1, 60}, {0, 1, 60}, {0, 1, 60}},
                              .kernel = "exponential",
                              .method = "h2",
                              .tolerance = 1e-9};
  std::atomic<bool> started = false;
  const client::CallOptions cancel = {.on_progress = [&](auto, auto) { started = true; },
                                      .is_cancelled = [&] { return started.load(); }};
  EXPECT_EQ(ErrorOf([&] { server.NewClient().Prepare(slow, cancel); }).code(),
            ErrorCode::kCancelled);
  while (server.CountLogged(R"("rpc":"Prepare")") == 0) std::this_thread::yield();
  EXPECT_EQ(server.CountLogged(R"("status":"CANCELLED")"), 1);
}

TEST(Client, AnExceptionFromTheCallbackPassesOn) {
  const Loopback server;
  const client::Client client = server.NewClient();
  const client::CallOptions give_up = {.on_progress = [](auto, auto) { throw std::bad_cast(); }};
  EXPECT_THROW(client.Prepare(LargeModel(), give_up), std::bad_cast);
  EXPECT_THROW(client.Prepare(Scenario("h2").model, give_up), std::bad_cast);
  EXPECT_EQ(client.Prepare(LargeModel()).cache, "built");
}

TEST(Client, ErrorsHaveACodeAndACause) {
  std::optional<Loopback> server(std::in_place, 1 << 30);
  const client::Client client(server->address(), {.retry_seconds = 0.1});
  const auto expect = [&](const client::Model& model, ErrorCode code, const std::string& text) {
    const client::Error error = ErrorOf([&] { client.Prepare(model); });
    EXPECT_EQ(error.code(), code) << error.what();
    EXPECT_THAT(error.what(), HasSubstr(text));
  };
  const std::vector<client::GridAxis> grid = {{0, 1, 4}};
  expect({.grid = grid, .kernel = "nugget", .method = "fast"}, ErrorCode::kInvalidArgument,
         "method: 'fast'; it must be one of auto, dense, fft, h2");
  expect({.grid = grid, .kernel = "nugget\xff"}, ErrorCode::kInvalidArgument, "character 7");
  expect({.points = Vector::Ones(2), .grid = grid}, ErrorCode::kInvalidArgument, "both points");
  expect({.grid = grid, .kernel = "nugget", .tolerance = 0}, ErrorCode::kInvalidArgument,
         "tolerance: 0");
  expect({.grid = {{0, 1, 2000000000}}, .kernel = "nugget"}, ErrorCode::kResourceExhausted, "GiB");
  const client::Error row = ErrorOf([&] {
    const Scenario scenario("fft");
    client.PosteriorVariance(scenario.model, scenario.survey, {30});
  });
  EXPECT_THAT(row.what(), HasSubstr("missing_rows: 30"));
  server.reset();
  expect({.grid = grid, .kernel = "nugget"}, ErrorCode::kUnavailable, "unavailable");
}

}  // namespace
}  // namespace hcov::testing
