// Times the H² build and products in the library, and the machine's own rates between them:
// roofline POINTS DIMENSION COLUMNS RESULTS
// POINTS holds raw doubles, a point after another. RESULTS gets a JSON object.

#include <hwy/targets.h>
#include <oneapi/tbb/task_arena.h>

#include <algorithm>
#include <chrono>
#include <filesystem>
#include <fstream>
#include <iostream>
#include <limits>
#include <nlohmann/json.hpp>

#include "core/base/error.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/simd.h"
#include "core/operator/build.h"
#include "core/operator/nested/nested.h"
#include "server/allocator.h"

namespace hcov {
namespace {

using Json = nlohmann::json;

constexpr Index kCheckedRows = 200;

double Seconds(const std::function<void()>& action) {
  const auto start = std::chrono::steady_clock::now();
  action();
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

// Of up to 5 runs, and of fewer once 8 seconds are spent.
double Fastest(const std::function<void()>& action) {
  double best = std::numeric_limits<double>::infinity();
  double spent = 0;
  for (int run = 0; run < 5 && spent < 8; ++run) {
    const double seconds = Seconds(action);
    best = std::min(best, seconds);
    spent += seconds;
  }
  return best;
}

double BytesPerSecond() {
  constexpr Index kPiece = 1 << 20;
  auto values = LargeMatrix<Vector>(64 * kPiece, 1);
  values.setOnes();
  Vector sums(values.size() / kPiece);
  return static_cast<double>(BytesOf(values)) / Fastest([&] {
           ParallelFor(sums.size(), [&](Index i) {
             // Through BLAS, which reads several columns at once, and so fastest.
             const Eigen::Map<const Matrix> piece(values.data() + i * kPiece, kPiece / 64, 64);
             sums[i] = (piece.transpose() * piece.col(0)).eval().sum();
           });
         });
}

double FlopsPerSecond() {
  constexpr Index kSize = 960;
  const Matrix a = Matrix::Random(kSize, kSize);
  std::vector<Matrix> products(ThreadCount(), a);
  return 2.0 * kSize * kSize * kSize * ThreadCount() / Fastest([&] {
           ParallelFor(ThreadCount(), [&](Index i) { products[i].noalias() = a * a; });
         });
}

double EvaluationsPerSecond(const KernelEvaluator& kernel) {
  constexpr Index kSide = 128;
  constexpr Index kRepeats = 500;
  const Matrix points = Matrix::Random(kSide, kernel.dimension());
  return 1.0 * kSide * kSide * kRepeats * ThreadCount() / Fastest([&] {
           ParallelFor(ThreadCount(), [&](Index) {
             RowMatrix block(kSide, kSide);
             for (Index i = 0; i < kRepeats; ++i) kernel.Fill(points, points, block.data(), kSide);
           });
         });
}

Json ToJson(const Work& work) {
  return {{"bytes", work.bytes}, {"flops", work.flops}, {"evaluations", work.evaluations}};
}

class Roofline {
 public:
  Roofline(const Matrix& coordinates, Index columns)
      : points_(coordinates),
        x_(Matrix::Random(coordinates.rows(), columns)),
        exact_(std::min(kCheckedRows, coordinates.rows()), columns) {
    ParallelFor(exact_.rows(), [&](Index i) {
      const Vector distances = (coordinates.rowwise() - coordinates.row(i)).rowwise().norm();
      const Vector row = (-distances).array().exp();
      exact_.row(i) = row.transpose() * x_;
    });
  }

  Json OnThreads(int threads) {
    Json result = {{"threads", threads}};
    tbb::task_arena(threads).execute([&] {
      // A shared machine's rates come and go, so each is the best of several moments.
      Work rates;
      const auto measure_rates = [&] {
        rates = {std::max(rates.bytes, BytesPerSecond()), std::max(rates.flops, FlopsPerSecond()),
                 std::max(rates.evaluations, EvaluationsPerSecond({kernel_, points_}))};
      };
      measure_rates();
      const double build_seconds = Fastest([&] { Build(); });
      measure_rates();
      const Work build = BuildWork(*covariance_);
      const Json single = Product(1);
      measure_rates();
      result["steps"] = Json::array({Step("build", build_seconds, build, single["error"]), single});
      if (x_.cols() > 1) result["steps"].push_back(Product(x_.cols()));
      result["rates"] = ToJson(rates);
    });
    return result;
  }

  // Each builds its own matrix.
  Json OnSimdPaths() {
    Json paths = Json::array();
    Matrix first;
    for (const auto target : hwy::SupportedAndGeneratedTargets()) {
      hwy::SetSupportedTargetsForTest(target);
      Matrix y;
      const double seconds = Seconds([&] {
        Build();
        y = covariance_->Apply(x_.leftCols(1), {});
      });
      if (first.size() == 0) first = y;
      paths.push_back({{"taken", SimdPath()},
                       {"seconds", seconds},
                       {"error", ErrorOf(y)},
                       {"difference", (y - first).norm() / first.norm()}});
    }
    hwy::SetSupportedTargetsForTest(0);
    return paths;
  }

 private:
  void Build() {
    covariance_.reset();
    covariance_ = BuildCovariance(points_, kernel_, {.method = Method::kH2}, {});
  }

  double ErrorOf(const Matrix& y) const {
    const auto exact = exact_.leftCols(y.cols());
    return (y.topRows(exact.rows()) - exact).norm() / exact.norm();
  }

  Json Product(Index columns) const {
    Matrix y;
    const double seconds = Fastest([&] {
      y.resize(0, 0);
      y = covariance_->Apply(x_.leftCols(columns), {});
    });
    return Step(columns == 1 ? "product" : std::to_string(columns) + " vectors", seconds,
                ProductWork(*covariance_, columns), ErrorOf(y));
  }

  Json Step(const std::string& name, double seconds, const Work& work, double error) const {
    return {{"name", name},
            {"seconds", seconds},
            {"error", error},
            {"held", covariance_->bytes()},
            {"work", ToJson(work)}};
  }

  Points points_;
  Kernel kernel_ = Kernel::Parse("exponential(length=1)");
  Matrix x_;
  Matrix exact_;
  std::shared_ptr<const Covariance> covariance_;
};

Matrix ReadPoints(const std::string& path, Index dimension) {
  const auto bytes = static_cast<Index>(std::filesystem::file_size(path));
  RowMatrix coordinates(bytes / 8 / dimension, dimension);
  std::ifstream(path, std::ios::binary)
      .read(reinterpret_cast<char*>(coordinates.data()), 8 * coordinates.size());
  return coordinates;
}

}  // namespace
}  // namespace hcov

int main(int argc, char** argv) {
  hcov::server::KeepFreedMemory();
  try {
    hcov::Require(argc == 5, "usage: roofline POINTS DIMENSION COLUMNS RESULTS");
    const int dimension = std::stoi(argv[2]);
    hcov::Roofline roofline(hcov::ReadPoints(argv[1], dimension), std::stoi(argv[3]));
    hcov::Json results = {{"one", roofline.OnThreads(1)},
                          {"all", roofline.OnThreads(hcov::ThreadCount())}};
    if (dimension == 2) results["paths"] = roofline.OnSimdPaths();
    std::ofstream(argv[4]) << results;
    return 0;
  } catch (const std::exception& error) {
    std::cerr << error.what() << '\n';
    return 1;
  }
}
