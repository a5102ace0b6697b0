#include <cstddef>
#include <cstdint>

#include "tests/fuzz/targets.h"

namespace {

std::string_view Text(const std::uint8_t* data, std::size_t size) {
  return {reinterpret_cast<const char*>(data), size};
}

// Returns 0, for no input, if it does not fit.
std::size_t Put(const std::string& text, std::uint8_t* data, std::size_t room) {
  return text.size() <= room ? text.copy(reinterpret_cast<char*>(data), room) : 0;
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  hcov::fuzz::ServesRequest(Text(data, size), 0.3);
  return 0;
}

extern "C" std::size_t LLVMFuzzerCustomMutator(std::uint8_t* data, std::size_t size,
                                               std::size_t room, unsigned seed) {
  static const std::vector<std::string> donors = hcov::fuzz::RequestSeeds();
  return Put(hcov::fuzz::MutateRequest(Text(data, size), donors[seed % donors.size()], seed), data,
             room);
}

extern "C" std::size_t LLVMFuzzerCustomCrossOver(const std::uint8_t* data, std::size_t size,
                                                 const std::uint8_t* other, std::size_t other_size,
                                                 std::uint8_t* out, std::size_t room,
                                                 unsigned seed) {
  return Put(hcov::fuzz::MutateRequest(Text(data, size), Text(other, other_size), seed), out, room);
}
