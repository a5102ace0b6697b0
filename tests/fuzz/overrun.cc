// overrun N: lets LAPACK write number N of 10. The heap guard must stop it at -1 and at 10.

#include <string>

#include "core/base/lapack.h"

int main(int argc, char** argv) {
  if (argc != 2) return 2;
  hcov::Vector values(10);
  return LAPACKE_dlaset_work(LAPACK_COL_MAJOR, 'A', 1, 1, 1, 1, values.data() + std::stoi(argv[1]),
                             1);
}
