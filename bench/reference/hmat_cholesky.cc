// Solves (exp(-r) + noise I) x = b in the plane with hmat-oss's H-Cholesky, and finds the
// log-determinant.
//
//   hmat_cholesky NOISE INPUT OUTPUT
//
// INPUT holds rows of three doubles: the two coordinates and b. OUTPUT gets x.

#include <hmat/hmat.h>

#include <array>
#include <cmath>
#include <fstream>
#include <iostream>
#include <stdexcept>
#include <string>
#include <vector>

namespace {

constexpr double kTolerance = 1e-8;
constexpr int kLeafSize = 100;
constexpr double kAdmissibility = 2;

struct System {
  std::vector<double> points;  // hmat-oss wants three coordinates each.
  std::vector<double> b;
  double noise = 0;
};

void Check(bool succeeded, const std::string& step) {
  if (!succeeded) throw std::runtime_error(step + " failed");
}

System Read(const char* path, double noise) {
  System system = {.points = {}, .b = {}, .noise = noise};
  std::ifstream file(path, std::ios::binary);
  for (std::array<double, 3> row{}; file.read(reinterpret_cast<char*>(row.data()), sizeof row);) {
    system.points.insert(system.points.end(), {row[0], row[1], 0});
    system.b.push_back(row[2]);
  }
  Check(!system.b.empty(), "reading");
  return system;
}

void Entry(void* context, int row, int column, void* entry) {
  const System& system = *static_cast<const System*>(context);
  const double* p = &system.points[std::size_t{3} * row];
  const double* q = &system.points[std::size_t{3} * column];
  const double distance = std::sqrt((p[0] - q[0]) * (p[0] - q[0]) + (p[1] - q[1]) * (p[1] - q[1]));
  *static_cast<double*>(entry) = std::exp(-distance) + (row == column ? system.noise : 0);
}

// Leaves x in place of b. Nothing is freed, since that would only add to the peer's time.
void Solve(System& system) {
  hmat_interface_t hmat;
  hmat_init_default_interface(&hmat, HMAT_DOUBLE_PRECISION);
  Check(hmat.init() == 0, "starting");
  auto* tree = hmat_create_cluster_tree(
      system.points.data(), 3, static_cast<int>(system.b.size()),
      hmat_create_clustering_max_dof(hmat_create_clustering_median(), kLeafSize));
  auto* matrix = hmat.create_empty_hmatrix_admissibility(
      tree, tree, 1, hmat_create_admissibility_standard(kAdmissibility));
  hmat.set_low_rank_epsilon(matrix, kTolerance);

  hmat_assemble_context_t assembly;
  hmat_assemble_context_init(&assembly);
  assembly.compression = hmat_create_compression_aca_plus(kTolerance);
  assembly.simple_compute = Entry;
  assembly.user_context = &system;
  assembly.lower_symmetric = 1;
  assembly.progress = nullptr;
  Check(hmat.assemble_generic(matrix, &assembly) == 0, "assembling");

  hmat_factorization_context_t factorization;
  hmat_factorization_context_init(&factorization);
  factorization.factorization = hmat_factorization_llt;
  factorization.progress = nullptr;
  Check(hmat.factorize_generic(matrix, &factorization) == 0, "factoring");
  double of_factor = 0;
  Check(hmat.logdet(matrix, &of_factor) == 0, "the log-determinant");
  std::cout << 2 * of_factor << '\n';

  hmat.vector_reorder(system.b.data(), tree, 0, nullptr, 1);
  Check(hmat.solve_dense(matrix, system.b.data(), 1) == 0, "solving");
  hmat.vector_restore(system.b.data(), tree, 0, nullptr, 1);
}

}  // namespace

int main(int argc, char** argv) {
  try {
    if (argc != 4) throw std::runtime_error("usage: hmat_cholesky NOISE INPUT OUTPUT");
    System system = Read(argv[2], std::stod(argv[1]));
    Solve(system);
    std::ofstream file(argv[3], std::ios::binary);
    file.write(reinterpret_cast<const char*>(system.b.data()),
               static_cast<std::streamsize>(sizeof(double) * system.b.size()));
    Check(file.flush().good(), "writing");
    return 0;
  } catch (const std::exception& error) {
    std::cerr << error.what() << '\n';
    return 1;
  }
}
