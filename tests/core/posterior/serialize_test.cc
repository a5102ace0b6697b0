#include "core/posterior/serialize.h"

#include <gtest/gtest.h>

#include "core/posterior/targets/iterated_mean.h"
#include "tests/core/archives.h"
#include "tests/core/fixtures.h"

namespace hcov {
namespace {

constexpr Index kUnknowns = 200;
constexpr Index kRows = 30;

// The last observation is missing.
class SavedInversion : public testing::Test {
 protected:
  Points points_{LatticePoints(kUnknowns, 2, 1)};
  std::shared_ptr<const Covariance> prior_ = BuildCovariance(
      points_, Kernel::Parse("exponential(length=0.3)"), {Method::kH2, 1e-6, kTestLeafSize}, {});
  std::shared_ptr<const MeasurementMatrix> h_ = std::make_shared<const MeasurementMatrix>(
      std::make_shared<const SparseMatrix>(ToSparse(RandomMeasurement(kRows, kUnknowns, 0.1, 2))));
  Noise noise_ = Noise::Scalar(1e-2);
  Drift drift_ = Drift::Polynomial(points_, 1);
  Indices present_ = AllIndices(kRows - 1);
  Vector y_ = Stack(Centred(kRows - 1, 1, 3), Rows({{std::numeric_limits<double>::quiet_NaN()}}));
};

void ExpectSame(const PosteriorMean& loaded, const PosteriorMean& built) {
  EXPECT_LE(RelativeError(loaded.mean, built.mean), 1e-13);
  EXPECT_LE(RelativeError(loaded.drift, built.drift), 1e-13);
  EXPECT_NEAR(loaded.error_estimate, built.error_estimate, 1e-3 * built.error_estimate);
  EXPECT_EQ(loaded.iterations, built.iterations);
}

TEST_F(SavedInversion, Direct) {
  const auto projection = std::make_shared<const Projection>(prior_, h_, Context{});
  const Posterior built(projection, noise_, drift_, present_, {});
  const std::string archive = Archive([&](Writer& writer) {
    SaveProjection(*projection, writer);
    SavePosterior(built, writer);
  });
  const auto load = [&](Reader& reader) {
    return LoadPosterior(reader, LoadProjection(reader, prior_, h_), noise_, drift_, present_, {});
  };
  MemoryReader whole(archive);
  const auto loaded = load(whole);
  EXPECT_EQ(loaded->projection().signal_covariance(), projection->signal_covariance());
  ExpectSame(loaded->Mean(y_, Vector(), {}), built.Mean(y_, Vector(), {}));
  EXPECT_LE(RelativeError(loaded->Variance({}).variance, built.Variance({}).variance), 1e-13);
  ExpectToSurviveDamage(archive, [&](Reader& reader) { load(reader)->Mean(y_, Vector(), {}); });
}

TEST_F(SavedInversion, Iterative) {
  for (const Index rank : {0, 20}) {
    const WhitenedSurvey built(prior_->exact(), h_, noise_, drift_, present_, rank, {});
    const std::string archive = Archive([&](Writer& writer) { built.Save(writer); });
    const auto load = [&](Reader& reader) {
      return WhitenedSurvey(reader, h_, noise_, drift_, present_);
    };
    MemoryReader whole(archive);
    ExpectSame(IterateMean({load(whole), *prior_}, y_, Vector(), 1e-5, {}),
               IterateMean({built, *prior_}, y_, Vector(), 1e-5, {}));
    ExpectToSurviveDamage(archive, load);
  }
}

}  // namespace
}  // namespace hcov
