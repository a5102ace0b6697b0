// write_seeds entries|requests: writes that target's seeds into the current folder.

#include <fstream>
#include <string>

#include "tests/fuzz/targets.h"

int main(int argc, char** argv) {
  const bool of_entries = argc > 1 && std::string(argv[1]) == "entries";
  int number = 0;
  for (const std::string& seed :
       of_entries ? hcov::fuzz::EntrySeeds() : hcov::fuzz::RequestSeeds()) {
    std::ofstream("seed" + std::to_string(number++), std::ios::binary) << seed;
  }
}
