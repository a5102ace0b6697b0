#include "tests/users/team.h"

#include <fmt/core.h>

#include <cmath>
#include <cstring>
#include <thread>

namespace hcov::testing {
namespace {

using ::testing::DoubleNear;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::Not;
using ::testing::Pointwise;

const std::string kPoints = Bytes({0, 10});
const std::string kDigest = Sha256(kPoints);
const std::string kModel =
    "model { geometry { points { digest: '" + kDigest + "' } } kernel: 'exponential(length=10)' } ";
const std::string kNamed = "model { name: 'site' } ";
const std::string kX = "x { values: [1, 0] }";
const std::string kSurvey =
    "survey { matrix { dense { shape: [2, 2] values: [1, 0, 0, 1] } } noise { variance: 1 } } ";
const std::string kFilter = "name: 'plume' ";
const std::string kSeries = "series { values: [1, 2] } ";

// A request that succeeds, for each RPC that takes a model.
std::map<std::string, std::string> RequestsWith(const std::string& model) {
  return {{"Prepare", model},
          {"Matvec", model + kX},
          {"Project", model + "left { dense { shape: [1, 2] values: [1, 0] } }"},
          {"Eigenmodes", model + "count: 1"},
          {"Solve", model + "rhs { values: [1, 0] }"},
          {"Krige", model + "sites { points { values: [0.5] } } observations { values: [1] }"},
          {"Invert", model + kSurvey + "observations { values: [1, 2] }"},
          {"InvertNonlinear", "problem { transforms { kind: TRANSFORM_KIND_LOG } inversion { " +
                                  model + kSurvey + "observations { values: [1, 2] } } }"},
          {"Fit", model + kSurvey + "observations { values: [1, 2] } " +
                      "fixed: ['variance', 'length', 'noise']"},
          {"Variogram", model + "observations { values: [1, 2] } max_lag: 20"},
          {"PosteriorVariance", model + kSurvey},
          {"InvertPart", model + kSurvey + "parts: 1"},
          {"ScoreSurveys", model + "candidates" + kSurvey.substr(kSurvey.find(' '))},
          {"Sample", model + "draws { count: 1 }"},
          {"TraceRays",
           "model { geometry { grid { axes { upper: 10 cells: 2 } } } } rays { shape: [1, 2] "
           "digest: '" +
               kDigest + "' }"},
          {"RunFilter", model + "setup { " + kSurvey + "} " + kSeries},
          {"FitFilter", model + "setup { " + kSurvey + "} " + kSeries +
                            "fixed: ['variance', 'length', 'noise']"},
          {"CreateFilter", model + "setup { " + kSurvey + "} " + kFilter},
          {"PublishModel", model + "name: 'copy'"}};
}

std::vector<double> Product(const Outcome& outcome) {
  std::string bytes;
  for (const auto& reply : outcome.As<v1::MatvecResponse>()) bytes += reply.y().data();
  std::vector<double> values(bytes.size() / 8);
  std::memcpy(values.data(), bytes.data(), bytes.size());
  return values;
}

v1::CacheOutcome Source(const Outcome& outcome) {
  const auto replies = outcome.As<v1::MatvecResponse>();
  return replies.empty() ? v1::CACHE_OUTCOME_UNSPECIFIED : replies.back().report().cache();
}

auto IsFirstColumn(double length = 10) {
  return Pointwise(DoubleNear(1e-12), std::vector{1.0, std::exp(-10 / length)});
}

class Users : public Team {
 protected:
  void SetUp() override { ASSERT_EQ(Upload("ann", kPoints), grpc::OK); }

  void Publish() { ASSERT_EQ(Call(As("ann"), "PublishModel", kModel + "name: 'site'").code, 0); }

  // Has ann build an operator, and returns the field that names it.
  std::string Build(const Metadata& ann) {
    EXPECT_EQ(Source(Call(ann, "Matvec", kModel + kX)), v1::CACHE_OUTCOME_BUILT);
    return "id: '" + Entries("ann").at(0).id() + "'";
  }

  void ExpectUnseen(const std::string& user, const std::string& id) {
    for (const char* rpc : {"DescribeEntry", "PinEntry", "EvictEntry"}) {
      EXPECT_EQ(Call(As(user), rpc, id).code, grpc::NOT_FOUND) << user << ' ' << rpc;
    }
  }
};

TEST_P(Users, NoRpcServesAMissingOrWrongToken) {
  Publish();
  const std::string id = Build(As("ann"));
  auto requests = RequestsWith(kModel);
  requests.insert({{"FindMissing", "digests: '" + kDigest + "'"},
                   {"Upload", "digest: '" + Sha256("") + "'"},
                   {"StepFilter", kFilter + kSeries + "step: 1"},
                   {"ReadFilter", kFilter},
                   {"ListFilters", ""},
                   {"DeleteFilter", kFilter},
                   {"ListEntries", ""},
                   {"DescribeEntry", id},
                   {"PinEntry", id},
                   {"EvictEntry", id},
                   {"SubmitJob", R"(name: 'j' rpc: 'Prepare' request: '\n\006\x3a\004site')"},
                   {"ListJobs", ""},
                   {"WaitJob", "name: 'j'"},
                   {"CancelJob", "name: 'j'"},
                   {"ListCalls", ""},
                   {"CancelCall", "id: 'none'"},
                   {"ListModels", ""},
                   {"DeleteModel", "name: 'site'"}});
  const std::string token = tokens_["ann"];
  std::vector<Metadata> strangers = {{}};
  for (const std::string& value :
       {std::string("Bearer"), token, "Basic " + token, "Bearer " + token + "0",
        "Bearer " + token.substr(0, token.size() - 1), "Bearer " + Sha256(token),
        "Bearer " + server::MakeToken("ann", false).token}) {
    strangers.push_back({{"authorization", value}});
  }
  ASSERT_EQ(Service().file()->service_count(), 1);
  for (int i = 0; i < Service().method_count(); ++i) {
    const std::string& rpc = Service().method(i)->name();
    SCOPED_TRACE(rpc);
    ASSERT_TRUE(requests.contains(rpc)) << "a new RPC needs a request here";
    for (const Metadata& stranger : strangers) {
      const Outcome refused = Call(stranger, rpc, requests[rpc]);
      EXPECT_EQ(refused.code, grpc::UNAUTHENTICATED);
      EXPECT_THAT(refused.replies, IsEmpty());
    }
    if (rpc == "SubmitJob") Publish();
    const Outcome served = Call(As("ann"), rpc, requests[rpc]);
    EXPECT_EQ(served.code, rpc == "CancelCall" ? grpc::NOT_FOUND : grpc::OK) << served.error;
  }
  EXPECT_THAT(Log(), Not(HasSubstr(token.substr(5, 20))));
}

TEST_P(Users, HealthNeedsNoTokenAndReflectionIsOff) {
  EXPECT_THAT(Exchange({}, "/grpc.health.v1.Health/Check", "").replies, ElementsAre("\x08\x01"));
  const char* reflection = "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo";
  EXPECT_EQ(Exchange({}, reflection, "\x3a\x01*").code, grpc::UNIMPLEMENTED);
}

TEST_P(Users, NoRpcTakesAnotherUsersDigest) {
  Publish();
  ASSERT_THAT(Product(Call(As("bob"), "Matvec", kNamed + kX)), IsFirstColumn());
  const auto requests = RequestsWith(kModel);
  for (const char* user : {"bob", "root"}) {
    EXPECT_TRUE(Lacks(user, kPoints));
    for (int i = 0; i < Service().method_count(); ++i) {
      const auto& rpc = *Service().method(i);
      if (rpc.input_type()->FindFieldByName("model") == nullptr) continue;
      const Outcome refused = Call(As(user), rpc.name(), requests.at(rpc.name()));
      EXPECT_EQ(refused.code, grpc::FAILED_PRECONDITION) << rpc.name();
      EXPECT_THAT(refused.replies, IsEmpty());
    }
    // Not even beside the published model that holds those bytes.
    EXPECT_EQ(Call(As(user), "Matvec", kNamed + "x { digest: '" + kDigest + "' }").code,
              grpc::FAILED_PRECONDITION);
  }
  EXPECT_EQ(
      Call(As("bob"), "Project",
           kNamed + "left { pieces { pieces { rows: 1 columns: 2 row_offsets { values: [0, 2] } " +
               "column_indices { values: [0, 1] } values { digest: '" + kDigest + "' } } } }")
          .code,
      grpc::FAILED_PRECONDITION);
  // Stating a digest that the server knows is not uploading it.
  EXPECT_EQ(Call(As("bob"), "Upload", "size: 16 digest: '" + kDigest + "'").code,
            grpc::INVALID_ARGUMENT);
  EXPECT_TRUE(Lacks("bob", kPoints));
  EXPECT_FALSE(Lacks("ann", kPoints));
}

TEST_P(Users, TheSameInputsShareABuildThatOnlyAnAdminEvicts) {
  const std::string id = Build(As("ann"));
  EXPECT_THAT(Entries("bob"), IsEmpty());
  ExpectUnseen("bob", id);

  ASSERT_EQ(Upload("bob", kPoints), grpc::OK);
  EXPECT_EQ(Source(Call(As("bob"), "Matvec", kModel + kX)), v1::CACHE_OUTCOME_MEMORY);
  EXPECT_THAT(Entries("bob").at(0).users(), IsEmpty());
  EXPECT_THAT(Entries("root").at(0).users(), ElementsAre("ann", "bob"));
  EXPECT_EQ(Call(As("ann"), "PinEntry", id).code, grpc::OK);
  EXPECT_EQ(Call(As("bob"), "PinEntry", id + " unpin: true").code, grpc::PERMISSION_DENIED);
  EXPECT_EQ(Call(As("bob"), "EvictEntry", id).code, grpc::PERMISSION_DENIED);
  EXPECT_TRUE(Entries("ann").at(0).pinned());
  EXPECT_EQ(Call(As("root"), "EvictEntry", id).code, grpc::OK);
  EXPECT_THAT(Entries("ann"), IsEmpty());
}

TEST_P(Users, APrivateNamespaceHidesEntriesAndHits) {
  const std::string id = Build(Privately("ann"));
  EXPECT_EQ(Source(Call(Privately("ann"), "Matvec", kModel + kX)), v1::CACHE_OUTCOME_MEMORY);
  EXPECT_THAT(Entries("root"), IsEmpty());
  ASSERT_EQ(Upload("bob", kPoints), grpc::OK);
  EXPECT_EQ(Source(Call(Privately("bob"), "Matvec", kModel + kX)), v1::CACHE_OUTCOME_BUILT);
  EXPECT_EQ(Source(Call(As("bob"), "Matvec", kModel + kX)), v1::CACHE_OUTCOME_BUILT);
  ExpectUnseen("bob", id);
  ExpectUnseen("root", id);
  EXPECT_EQ(Call(As("ann"), "EvictEntry", id).code, grpc::OK);

  Metadata misspelt = As("ann");
  misspelt["hcov-cache"] = "privat";
  EXPECT_EQ(Call(misspelt, "Matvec", kModel + kX).code, grpc::INVALID_ARGUMENT);
}

TEST_P(Users, OnlyTheOwnerOrAnAdminChangesAPublishedModel) {
  Publish();
  const std::string other =
      "name: 'site' model { geometry { points { values: [0, 10] } } "
      "kernel: 'exponential(length=5)' }";
  EXPECT_EQ(Call(As("bob"), "PublishModel", other).code, grpc::PERMISSION_DENIED);
  EXPECT_EQ(Call(As("bob"), "DeleteModel", "name: 'site'").code, grpc::PERMISSION_DENIED);
  EXPECT_EQ(Call(As("bob"), "PublishModel", kNamed + "name: 'copy'").code, grpc::INVALID_ARGUMENT);
  EXPECT_THAT(Product(Call(As("bob"), "Matvec", kNamed + kX)), IsFirstColumn());

  EXPECT_EQ(Call(As("root"), "PublishModel", other).code, grpc::OK);
  EXPECT_THAT(Product(Call(As("bob"), "Matvec", kNamed + kX)), IsFirstColumn(5));
  const Outcome listed = Call(As("bob"), "ListModels");
  const v1::PublishedModel model = listed.As<v1::ListModelsResponse>().at(0).model();
  EXPECT_EQ(model.owner(), "ann");
  EXPECT_EQ(model.unknowns(), 2);
  EXPECT_EQ(model.durable(), GetParam());
  EXPECT_THAT(listed.replies, ElementsAre(Not(HasSubstr(kDigest))));

  EXPECT_EQ(Call(As("ann"), "DeleteModel", "name: 'site'").code, grpc::OK);
  EXPECT_EQ(Call(As("bob"), "Matvec", kNamed + kX).code, grpc::NOT_FOUND);
}

TEST_P(Users, APublishedModelKeepsItsLayoutAndScale) {
  ASSERT_EQ(Call(As("ann"), "PublishModel",
                 "name: 'site' model { geometry { points { shape: [2, 2] values: [0, 1, 3, 5] } } "
                 "kernel: 'exponential(length=5)' scale { values: [2, 3] } }")
                .code,
            grpc::OK);
  EXPECT_THAT(Product(Call(As("bob"), "Matvec", kNamed + kX)),
              Pointwise(DoubleNear(1e-12), {4.0, 6 / std::exp(1)}));
  EXPECT_EQ(Call(As("bob"), "Matvec", "model { name: 'site' kernel: 'nugget' }" + kX).code,
            grpc::INVALID_ARGUMENT);
}

TEST_P(Users, AFilterOnAPublishedModelGivesNoRightToItsDigests) {
  Publish();
  ASSERT_EQ(Call(As("bob"), "CreateFilter", RequestsWith(kNamed).at("CreateFilter")).code,
            grpc::OK);
  EXPECT_TRUE(Lacks("bob", kPoints));
  EXPECT_THAT(Call(As("bob"), "ListFilters").replies, ElementsAre(Not(HasSubstr(kDigest))));
  EXPECT_EQ(
      Call(As("bob"), "StepFilter", kFilter + "step: 1 series { digest: '" + kDigest + "' }").code,
      grpc::FAILED_PRECONDITION);
}

TEST_P(Users, AFilterKnowsARepeatHoweverItsArraysTravel) {
  ASSERT_EQ(Call(As("ann"), "CreateFilter", RequestsWith(kModel).at("CreateFilter")).code,
            grpc::OK);
  const std::string in_full =
      "model { geometry { points { values: [0, 10] } } kernel: 'exponential(length=10)' } ";
  EXPECT_EQ(Call(As("ann"), "CreateFilter", RequestsWith(in_full).at("CreateFilter")).code,
            grpc::OK);
  for (const char* series :
       {"values: [1, 2, 3, 4]", "values: [1, 3, 2, 4] layout: LAYOUT_COLUMN_MAJOR"}) {
    const Outcome stepped =
        Call(As("ann"), "StepFilter",
             fmt::format("{} step: 1 series {{ shape: [2, 2] {} }}", kFilter, series));
    EXPECT_EQ(stepped.code, grpc::OK) << stepped.error;
  }
  const Outcome listed = Call(As("ann"), "ListFilters");
  EXPECT_EQ(listed.As<v1::ListFiltersResponse>().at(0).filter().step(), 2);
}

TEST_P(Users, BadFilterRequestsNameTheirField) {
  const auto expect_refused = [&](const char* rpc, const std::string& text, const char* field) {
    const Outcome refused = Call(As("ann"), rpc, text);
    EXPECT_EQ(refused.code, grpc::INVALID_ARGUMENT) << text;
    EXPECT_THAT(refused.error, ::testing::StartsWith(field)) << text;
  };
  const std::string f = "transition { dense { shape: [2, 2] values: [1, 0, 0, 1] } } ";
  for (const auto& [setup, field] : std::map<std::string, const char*>{
           {"", "operator"},
           {"survey { drift { trend: TREND_CONSTANT } }", "drift"},
           {kSurvey + "initial_scale: -1", "initial_scale"},
           {kSurvey + "prior_mean { values { values: [1, nan] } }", "prior_mean"},
           {kSurvey + "transition { dense { values: [1, 1] } }", "transition"},
           {kSurvey + "algorithm: 9", "algorithm"},
           {kSurvey + f + "algorithm: FILTER_ALGORITHM_RANDOM_WALK", "algorithm"}}) {
    expect_refused("CreateFilter", fmt::format("{}{} setup {{ {} }}", kFilter, kModel, setup),
                   field);
  }
  expect_refused("CreateFilter", kModel + "setup { " + kSurvey + R"(} name: 'a\nb')", "name");
  EXPECT_THAT(Call(As("ann"), "ListFilters").replies, IsEmpty());

  ASSERT_EQ(Call(As("ann"), "CreateFilter", RequestsWith(kModel).at("CreateFilter")).code,
            grpc::OK);
  for (const char* series : {"values: [1]", "values: [1, inf]", "shape: [0, 2]"}) {
    expect_refused("StepFilter", fmt::format("{} step: 1 series {{ {} }}", kFilter, series),
                   "series");
  }
  expect_refused("StepFilter", kFilter + kSeries + "step: 1 survey { noise { variance: -1 } }",
                 "noise");
  expect_refused("ReadFilter", kFilter + "ahead: -1", "ahead");
  EXPECT_EQ(Call(As("ann"), "StepFilter", kFilter + kSeries + "step: 1").code, grpc::OK);
}

TEST_P(Users, ABadModelIsNotPublished) {
  for (const char* model :
       {"geometry { points { values: [0, nan] } } kernel: 'nugget'",
        "geometry { points { values: [0, 1] } } kernel: 'gaussian(length=[1,2])'",
        "geometry { points { values: [0, 1] } } kernel: 'nugget' scale { values: [1, -1] }",
        "geometry { points { values: [0, 1] } } kernel: 'nugget' tolerance: 0.1",
        "covariance { shape: [2, 2] values: [1, 2, 3, 4] }"}) {
    EXPECT_EQ(Call(As("ann"), "PublishModel", fmt::format("name: 'a' model {{ {} }}", model)).code,
              grpc::INVALID_ARGUMENT)
        << model;
  }
  EXPECT_THAT(Call(As("ann"), "ListModels").replies, IsEmpty());
}

TEST_P(Users, NamesStayText) {
  ASSERT_EQ(Call(As("ann"), "PublishModel", kModel + R"(name: '../a "b"')").code, grpc::OK);
  EXPECT_THAT(Product(Call(As("bob"), "Matvec", R"(model { name: '../a "b"' })" + kX)),
              IsFirstColumn());
  EXPECT_EQ(Call(As("ann"), "PublishModel", kModel + R"(name: 'a\nb')").code,
            grpc::INVALID_ARGUMENT);
  EXPECT_THAT(Log(), HasSubstr(R"("model":"../a \"b\"")"));
  EXPECT_THAT(Log(), HasSubstr(R"("model":"a\nb")"));
}

TEST_P(Users, OnlyAStoreCarriesUploadsAndModelsOverARestart) {
  const std::string operand = Bytes({7, 8});
  ASSERT_EQ(Upload("ann", operand, true), grpc::OK);
  EXPECT_FALSE(Lacks("ann", operand));
  Publish();
  Restart();
  EXPECT_TRUE(Lacks("ann", operand));
  EXPECT_TRUE(Lacks("bob", kPoints));
  ASSERT_EQ(Lacks("ann", kPoints), !GetParam());
  if (!GetParam()) return;
  EXPECT_THAT(Product(Call(As("ann"), "Matvec", kModel + kX)), IsFirstColumn());
  EXPECT_THAT(Product(Call(As("bob"), "Matvec", kNamed + kX)), IsFirstColumn());
  EXPECT_EQ(Call(As("bob"), "DeleteModel", "name: 'site'").code, grpc::PERMISSION_DENIED);
}

TEST_P(Users, QuotasOfBytes) {
  EXPECT_EQ(Upload("small", std::string(72, 'a')), grpc::RESOURCE_EXHAUSTED);
  const std::string second(48, 'b');
  ASSERT_EQ(Upload("small", kPoints), grpc::OK);
  ASSERT_EQ(Upload("small", second), grpc::OK);
  EXPECT_FALSE(Lacks("small", kPoints));

  // Each takes over 100 of the 300 bytes.
  for (const char* name : {"name: 'a'", "name: 'b'", "name: 'b'"}) {
    EXPECT_EQ(Call(As("small"), "PublishModel", kModel + name).code, grpc::OK);
  }
  EXPECT_EQ(Call(As("small"), "PublishModel", kModel + "name: 'c'").code, grpc::RESOURCE_EXHAUSTED);

  ASSERT_EQ(Upload("small", std::string(64, 'c')), grpc::OK);
  EXPECT_TRUE(Lacks("small", second));
  EXPECT_FALSE(Lacks("ann", kPoints)) << "another user's claim on the same bytes stands";
}

TEST_P(Users, QuotasOfCalls) {
  EXPECT_EQ(Call(As("slow"), "ListModels").code, grpc::OK);
  EXPECT_EQ(Call(As("slow"), "ListModels").code, grpc::UNAVAILABLE);

  // Whichever of two open uploads comes second is refused.
  OpenCall first(*channel_, Path("Upload"), As("single"));
  OpenCall second(*channel_, Path("Upload"), As("single"));
  while (Log().find("too many at once") == std::string::npos) std::this_thread::yield();
  EXPECT_EQ(Call(As("ann"), "ListModels").code, grpc::OK);
  first.Write(UploadOf(kPoints));
  second.Write(UploadOf(kPoints));
  EXPECT_THAT((std::vector{first.Finish().code, second.Finish().code}),
              ::testing::UnorderedElementsAre(grpc::OK, grpc::UNAVAILABLE));
  EXPECT_EQ(Call(As("single"), "ListModels").code, grpc::OK);
}

TEST_P(Users, StoppingFailsHealthAndNewCallsButFinishesRunningOnes) {
  OpenCall first(*channel_, Path("Upload"), As("single"));
  OpenCall second(*channel_, Path("Upload"), As("single"));
  // One has been refused, so the other is running.
  while (Log().find("too many at once") == std::string::npos) std::this_thread::yield();
  const std::jthread stopper([&] { server_->Stop(std::chrono::minutes(5)); });
  while (Call(As("ann"), "ListModels").code == grpc::OK) std::this_thread::yield();
  EXPECT_THAT(Call(As("ann"), "ListModels").error, HasSubstr("stopping"));
  EXPECT_THAT(Exchange({}, "/grpc.health.v1.Health/Check", "").replies, ElementsAre("\x08\x02"));
  first.Write(UploadOf(kPoints));
  second.Write(UploadOf(kPoints));
  EXPECT_THAT((std::vector{first.Finish().code, second.Finish().code}),
              ::testing::Contains(grpc::OK));
}

TEST_P(Users, ReloadingRevokesTokensUnlessTheFileIsBad) {
  std::ofstream(folder_ / "tokens") << "bob user " << tokens_["bob"] << '\n';
  server_->ReloadTokens();
  EXPECT_EQ(Call(As("ann"), "ListModels").code, grpc::OK);
  EXPECT_THAT(Log(), ::testing::AllOf(HasSubstr("line 1"), Not(HasSubstr(tokens_["bob"]))));

  std::ofstream(folder_ / "tokens") << "bob user sha256:" << Sha256(tokens_["bob"]);
  server_->ReloadTokens();
  EXPECT_EQ(Call(As("ann"), "ListModels").code, grpc::UNAUTHENTICATED);
  EXPECT_EQ(Call(As("bob"), "ListModels").code, grpc::OK);
}

INSTANTIATE_TEST_SUITE_P(, Users, ::testing::Bool(),
                         [](const auto& test) { return test.param ? "Store" : "Memory"; });

}  // namespace
}  // namespace hcov::testing
