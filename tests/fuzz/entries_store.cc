#define XXH_INLINE_ALL
#include <xxhash.h>

#include <cstring>

#include "server/store/bytes.h"
#include "server/store/records.h"
#include "tests/fuzz/entries.h"
#include "tests/fuzz/scratch.h"

namespace hcov::fuzz {
namespace {

namespace store = server::store;

constexpr std::string_view kName = "model";
// Where docs/store.md puts the fields of a header.
constexpr std::size_t kVersionChecksum = 16;
constexpr std::size_t kKeySize = 24;
constexpr std::size_t kKey = 40;
constexpr std::size_t kNumber = 8;

/// Puts the checksum of the bytes from `begin` to `end` after them, and returns it.
std::uint64_t PutChecksum(std::string& file, std::size_t begin, std::size_t end,
                          std::uint64_t seed = 0) {
  const std::uint64_t checksum = XXH3_64bits_withSeed(&file[begin], end - begin, seed);
  std::memcpy(&file[end], &checksum, kNumber);
  return checksum;
}

/// Mends the checksums of a file of one chunk, which no mutation would pass.
std::string Sealed(std::string file) {
  if (file.size() < kKey + kNumber) return file;
  PutChecksum(file, 0, kVersionChecksum);
  std::uint64_t key_size = 0;
  std::memcpy(&key_size, &file[kKeySize], kNumber);
  if (key_size > file.size() - kKey - kNumber) return file;
  const std::uint64_t checksum = PutChecksum(file, 0, kKey + key_size);
  const std::size_t content = kKey + key_size + kNumber;
  if (file.size() > content + kNumber) PutChecksum(file, content, file.size() - kNumber, checksum);
  return file;
}

std::string Enveloped(std::string_view content) {
  return Sealed(server::SaveToBytes([&](Writer& writer) {
    writer.WriteBytes("HCOVSTOR", kNumber);
    for (const std::uint64_t field : {1UL, 0UL, kName.size(), content.size()}) writer.Write(field);
    writer.WriteBytes(kName.data(), kName.size());
    writer.Write(std::uint64_t{0});
    writer.WriteBytes(content.data(), content.size());
    writer.Write(std::uint64_t{0});
  }));
}

std::string RecordContent() {
  return server::SaveToBytes([](Writer& writer) {
    writer.Write(Index{2});
    for (const std::string_view key : {"array/first", "array/second"}) writer.WriteValues(key);
    writer.Write(1.5);
  });
}

void ReadRecord(std::string_view bytes) {
  const ScratchFile file("records/" + store::FileName(kName), bytes);
  store::Disk disk({.directory = file.folder(), .budget = 1 << 20});
  store::GetRecord(disk, std::string(kName));
}

}  // namespace

std::vector<EntryKind> StoreFileKinds() {
  const auto files = [] { return std::vector{Enveloped(RecordContent())}; };
  return {{ReadRecord, files},
          {[](std::string_view bytes) { ReadRecord(Sealed(std::string(bytes))); }, files},
          {[](std::string_view bytes) { ReadRecord(Enveloped(bytes)); },
           [] { return std::vector{RecordContent()}; }}};
}

}  // namespace hcov::fuzz
