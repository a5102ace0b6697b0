// Lends hcov's product to a peer: product_pipe POINTS KERNEL TOLERANCE.
// POINTS holds three raw doubles per point. Each vector on standard input is answered with Q times
// it on standard output.

#include <cstdio>
#include <exception>
#include <filesystem>
#include <fstream>
#include <string>

#include "core/base/error.h"
#include "core/operator/build.h"
#include "server/allocator.h"

namespace {

void Serve(const std::string& path, const std::string& kernel_text, double tolerance) {
  const auto bytes = static_cast<hcov::Index>(std::filesystem::file_size(path));
  hcov::RowMatrix coordinates(bytes / 24, 3);
  std::ifstream(path, std::ios::binary).read(reinterpret_cast<char*>(coordinates.data()), bytes);
  const hcov::Points points(hcov::Matrix(coordinates), hcov::CoordinateSystem::kCartesian);
  const auto covariance =
      hcov::BuildCovariance(points, hcov::Kernel::Parse(kernel_text), {.tolerance = tolerance}, {});
  hcov::Vector x(coordinates.rows());
  const auto size = static_cast<std::size_t>(x.size());
  while (std::fread(x.data(), sizeof(double), size, stdin) == size) {
    const hcov::Matrix y = covariance->Apply(x, {});
    if (std::fwrite(y.data(), sizeof(double), size, stdout) != size || std::fflush(stdout) != 0) {
      return;
    }
  }
}

}  // namespace

int main(int argc, char** argv) {
  hcov::server::KeepFreedMemory();
  try {
    hcov::Require(argc == 4, "usage: product_pipe POINTS KERNEL TOLERANCE");
    Serve(argv[1], argv[2], std::stod(argv[3]));
    return 0;
  } catch (const std::exception& error) {
    static_cast<void>(std::fprintf(stderr, "%s\n", error.what()));
    return 1;
  }
}
