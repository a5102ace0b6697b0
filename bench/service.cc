// Times products through a running hcovd: service_bench HOST:PORT POINTS RESULTS
// Writes a line for each figure: its name, seconds, and the error against direct sums.

#include <fmt/core.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <cstdio>
#include <future>
#include <iostream>
#include <thread>
#include <vector>

#include "core/base/parallel.h"
#include "core/operator/build.h"
#include "hcov/detail/client/client.h"
#include "server/allocator.h"

namespace hcov {
namespace {

constexpr int kClients = 16;
constexpr int kProductsPerClient = 6;
constexpr int kTimedProducts = 25;
constexpr Index kSmallPoints = 1000;
constexpr Index kCheckedRows = 200;
constexpr double kLength = 0.1;

// Points in the unit square or cube, vectors to multiply, and the first rows of their products.
class Problem {
 public:
  Problem(Index size, int dimension, int vectors)
      : model_{.points = Matrix(0.5 * Matrix::Random(size, dimension)),
               .kernel = fmt::format("exponential(length={})", kLength)},
        x_(Matrix::Random(size, vectors)),
        exact_(kCheckedRows, vectors) {
    const Matrix& points = model_.points.values();
    ParallelFor(vectors > 0 ? kCheckedRows : 0, [&](Index i) {
      const Vector distances = (points.rowwise() - points.row(i)).rowwise().norm();
      const Vector row = (-distances / kLength).array().exp();
      exact_.row(i) = row.transpose() * x_;
    });
  }

  const client::Model& model() const { return model_; }
  auto x(int column) const { return x_.col(column); }

  double ErrorOf(const Matrix& y, int column) const {
    return (y.col(0).head(kCheckedRows) - exact_.col(column)).norm() / exact_.col(column).norm();
  }

  double MultiplyAndCheck(const client::Client& server, int column) const {
    return ErrorOf(server.Matvec(model_, x(column)).y, column);
  }

 private:
  client::Model model_;
  Matrix x_;
  Matrix exact_;
};

// Times calls that return their error.
class Samples {
 public:
  void Take(const std::function<double()>& call) {
    const auto start = std::chrono::steady_clock::now();
    const double error = call();
    const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
    seconds_.push_back(elapsed.count());
    if (std::isnan(error) || error > error_) error_ = error;
  }

  void Print(std::string_view name, double quantile, int products = 1) {
    std::ranges::sort(seconds_);
    const auto rank = static_cast<std::size_t>(quantile * static_cast<double>(seconds_.size()));
    fmt::print("{} {} {}\n", name, seconds_[rank] / products, error_);
  }

 private:
  std::vector<double> seconds_;
  double error_ = 0;
};

// The two alternate, so that both meet the same state of the machine.
void TimeOneClient(const Problem& problem, const client::Client& server) {
  const auto covariance = BuildCovariance(Points(problem.model().points.values()),
                                          Kernel::Parse(problem.model().kernel), {}, {});
  problem.MultiplyAndCheck(server, 0);
  Samples library;
  Samples served;
  for (int i = 0; i < kTimedProducts; ++i) {
    library.Take([&] { return problem.ErrorOf(covariance->Apply(problem.x(0), {}), 0); });
    served.Take([&] { return problem.MultiplyAndCheck(server, 0); });
  }
  library.Print("library", 0.5);
  served.Print("one", 0.5);
}

void TimeManyClients(const Problem& problem, const std::string& address) {
  const auto be_client = [&](int column, int products) {
    const client::Client server(address);
    Vector errors(products);
    for (double& error : errors) error = problem.MultiplyAndCheck(server, column);
    return errors.maxCoeff<Eigen::PropagateNaN>();
  };
  const auto be_all_clients = [&](int products) {
    std::vector<std::future<double>> clients(kClients);
    for (int i = 0; i < kClients; ++i) {
      clients[i] = std::async(std::launch::async, be_client, i, products);
    }
    Vector errors(kClients);
    for (int i = 0; i < kClients; ++i) errors[i] = clients[i].get();
    return errors.maxCoeff<Eigen::PropagateNaN>();
  };
  be_all_clients(2);  // To warm up.
  Samples all;
  all.Take([&] { return be_all_clients(kProductsPerClient); });
  all.Print("many", 0, kClients * kProductsPerClient);
}

void TimeSmallRequests(Index size, const client::Client& server) {
  const Problem small(kSmallPoints, 2, 1);
  const auto time_until = [&](std::string_view name, const std::function<bool(int)>& done) {
    Samples samples;
    int count = 0;
    do {
      samples.Take([&] { return small.MultiplyAndCheck(server, 0); });
      std::this_thread::sleep_for(std::chrono::milliseconds(2));
    } while (!done(++count));
    samples.Print(name, 0.99);
  };
  small.MultiplyAndCheck(server, 0);
  time_until("idle", [](int count) { return count == 300; });

  // The build is cancelled once there are enough samples.
  const Problem large(size, 3, 0);
  std::atomic<bool> enough = false;
  auto build = std::async(std::launch::async, [&] {
    try {
      server.Prepare(large.model(), {.is_cancelled = [&] { return enough.load(); }});
    } catch (const client::Error&) {
      if (!enough) throw;
    }
  });
  time_until("building", [&](int count) {
    return count == 1000 || build.wait_for(std::chrono::seconds(0)) == std::future_status::ready;
  });
  enough = true;
  build.get();
}

}  // namespace
}  // namespace hcov

int main(int argc, char** argv) {
  hcov::server::KeepFreedMemory();
  try {
    if (argc != 4) throw std::invalid_argument("usage: service_bench HOST:PORT POINTS RESULTS");
    if (std::freopen(argv[3], "w", stdout) == nullptr) throw std::runtime_error("cannot write");
    const std::string address = argv[1];
    const hcov::Index size = std::max<hcov::Index>(std::stol(argv[2]), hcov::kSmallPoints);
    const hcov::client::Client server(address);
    const hcov::Problem problem(size, 2, hcov::kClients);
    hcov::TimeOneClient(problem, server);
    hcov::TimeManyClients(problem, address);
    hcov::TimeSmallRequests(size, server);
    return 0;
  } catch (const std::exception& error) {
    std::cerr << "service_bench: " << error.what() << '\n';
    return 1;
  }
}
