#include <fstream>

#include "tests/fuzz/targets.h"

// Writes into the working directory. Unlike committed seeds, these keep up with the formats.
int main() {
  int number = 0;
  for (const std::string& seed : hcov::fuzz::EntrySeeds()) {
    std::ofstream file("seed-" + std::to_string(++number), std::ios::binary);
    if (!(file << seed).flush()) return 1;
  }
  return 0;
}
