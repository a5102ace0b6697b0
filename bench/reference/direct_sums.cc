// Exact covariances between weighted sums of points in the plane, under the kernel exp(-r).
//
//   direct_sums COLUMNS INPUT OUTPUT
//
// INPUT holds four doubles per point: group number, x, y, weight. OUTPUT gets a row of COLUMNS
// doubles per group: its covariance with each of the first groups, and zero above the diagonal.

#include <algorithm>
#include <array>
#include <cmath>
#include <cstddef>
#include <fstream>
#include <iostream>
#include <string>
#include <vector>

namespace {

struct Group {
  std::vector<double> x;
  std::vector<double> y;
  std::vector<double> weight;
};

std::vector<Group> ReadGroups(const char* path) {
  std::ifstream file(path, std::ios::binary);
  std::vector<Group> groups;
  std::array<double, 4> record{};
  while (file.read(reinterpret_cast<char*>(record.data()), sizeof(record))) {
    const auto number = static_cast<std::size_t>(record[0]);
    groups.resize(std::max(groups.size(), number + 1));
    groups[number].x.push_back(record[1]);
    groups[number].y.push_back(record[2]);
    groups[number].weight.push_back(record[3]);
  }
  return groups;
}

// The program takes the widest of these that the processor has.
[[gnu::target_clones("avx512f", "avx2", "default")]]
double Covariance(const Group& a, const Group& b) {
  double total = 0.0;
  for (std::size_t i = 0; i < a.x.size(); ++i) {
    double sum = 0.0;
    for (std::size_t j = 0; j < b.x.size(); ++j) {
      const double dx = a.x[i] - b.x[j];
      const double dy = a.y[i] - b.y[j];
      sum += b.weight[j] * std::exp(-std::sqrt(dx * dx + dy * dy));
    }
    total += a.weight[i] * sum;
  }
  return total;
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 4) {
    std::cerr << "usage: direct_sums COLUMNS INPUT OUTPUT\n";
    return 2;
  }
  const std::size_t columns = std::stoul(argv[1]);
  const std::vector<Group> groups = ReadGroups(argv[2]);
  if (groups.size() < columns) {
    std::cerr << argv[2] << " has " << groups.size() << " groups; it needs " << columns << "\n";
    return 2;
  }

  std::vector<double> sums(groups.size() * columns);
#pragma omp parallel for schedule(dynamic)
  for (std::size_t row = 0; row < groups.size(); ++row) {
    for (std::size_t column = 0; column < std::min(row + 1, columns); ++column) {
      sums[row * columns + column] = Covariance(groups[row], groups[column]);
    }
  }

  std::ofstream file(argv[3], std::ios::binary);
  file.write(reinterpret_cast<const char*>(sums.data()), sums.size() * sizeof(double));
  if (!file.flush()) {
    std::cerr << "cannot write " << argv[3] << "\n";
    return 1;
  }
  return 0;
}
