// Multiplies through a running hcovd once for each line of input, and prints the seconds it took:
//   timed_products HOST:PORT KERNEL TABLE PRODUCT
// TABLE holds three columns of raw doubles: two coordinates, and x. The last product goes to
// PRODUCT.

#include <chrono>
#include <filesystem>
#include <fstream>
#include <iostream>
#include <stdexcept>
#include <string>

#include "hcov/detail/client/client.h"

namespace hcov::client {
namespace {

std::streamsize BytesOf(const Matrix& matrix) {
  return matrix.size() * static_cast<std::streamsize>(sizeof(double));
}

Matrix ReadTable(const std::string& path) {
  Matrix table(static_cast<Index>(std::filesystem::file_size(path) / (3 * sizeof(double))), 3);
  std::ifstream file(path, std::ios::binary);
  if (!file.read(reinterpret_cast<char*>(table.data()), BytesOf(table))) {
    throw std::runtime_error("cannot read " + path);
  }
  return table;
}

Matrix MultiplyOnDemand(const Client& server, const std::string& kernel, const Matrix& table) {
  const Model model = {.points = Matrix(table.leftCols(2)), .kernel = kernel};
  Matrix product;
  for (std::string line; std::getline(std::cin, line);) {
    const auto start = std::chrono::steady_clock::now();
    product = server.Matvec(model, table.col(2)).y;
    const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
    std::cout << elapsed.count() << '\n' << std::flush;
  }
  return product;
}

}  // namespace
}  // namespace hcov::client

int main(int argc, char** argv) {
  namespace hc = hcov::client;
  try {
    if (argc != 5) {
      throw std::invalid_argument("usage: timed_products HOST:PORT KERNEL TABLE PRODUCT");
    }
    const auto product = hc::MultiplyOnDemand(hc::Client(argv[1]), argv[2], hc::ReadTable(argv[3]));
    std::ofstream(argv[4], std::ios::binary)
        .write(reinterpret_cast<const char*>(product.data()), hc::BytesOf(product));
    return 0;
  } catch (const std::exception& error) {
    std::cerr << "timed_products: " << error.what() << '\n';
    return 1;
  }
}
