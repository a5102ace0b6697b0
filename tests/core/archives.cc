#include "tests/core/archives.h"

#include <cstring>
#include <set>

#include "tests/core/fixtures.h"

namespace hcov {
namespace {

class MemoryWriter final : public Writer {
 public:
  std::string bytes;

 private:
  void DoWrite(const void* data, std::size_t count) override {
    bytes.append(static_cast<const char*>(data), count);
  }
};

// Notes where each piece of an archive begins.
class PieceFinder final : public Reader {
 public:
  explicit PieceFinder(const std::string& archive) : Reader(archive.size()), archive_(archive) {}

  std::vector<std::size_t> offsets;

 private:
  void DoRead(void* data, std::size_t bytes) override {
    offsets.push_back(archive_.size() - remaining());
    archive_.copy(static_cast<char*>(data), bytes, offsets.back());
  }

  const std::string& archive_;
};

// The first pieces, which are of every kind, the last, and a spread of the rest.
std::set<std::size_t> SomePieces(const std::string& archive,
                                 const std::function<void(Reader&)>& use) {
  PieceFinder finder(archive);
  use(finder);
  EXPECT_EQ(finder.remaining(), 0);
  const std::vector<std::size_t>& all = finder.offsets;
  std::set<std::size_t> some = {all.back(), archive.size() - 1};
  for (std::size_t i = 0; i < all.size(); i += i < 60 ? 1 : all.size() / 41 + 1)
    some.insert(all[i]);
  return some;
}

}  // namespace

std::string Archive(const std::function<void(Writer&)>& save) {
  MemoryWriter writer;
  save(writer);
  return writer.bytes;
}

void MemoryReader::DoRead(void* data, std::size_t bytes) {
  rest_.remove_prefix(rest_.copy(static_cast<char*>(data), bytes));
}

void ExpectToSurviveDamage(const std::string& archive, const std::function<void(Reader&)>& use) {
  int noticed = 0;
  for (const std::size_t offset : SomePieces(archive, use)) {
    for (const std::size_t length : {offset, std::min(offset + 3, archive.size() - 1)}) {
      MemoryReader cut(std::string_view(archive).substr(0, length));
      EXPECT_TRUE(FailsWith(ErrorCode::kDamaged, [&] { use(cut); }, {})) << "cut at " << length;
    }
    if (offset + sizeof(std::uint64_t) > archive.size()) continue;
    std::uint64_t original = 0;
    std::memcpy(&original, &archive[offset], sizeof(original));
    for (const std::uint64_t value : {original + 1, ~std::uint64_t{0}, std::uint64_t{1} << 62}) {
      std::string changed = archive;
      std::memcpy(&changed[offset], &value, sizeof(value));
      MemoryReader reader(changed);
      try {
        use(reader);
      } catch (const Error& error) {
        noticed += error.code() == ErrorCode::kDamaged ? 1 : 0;
      }
    }
  }
  EXPECT_GT(noticed, 5);
}

}  // namespace hcov
