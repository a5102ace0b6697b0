#include "server/store/format.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

#include <algorithm>
#include <cstring>

#include "core/base/archive.h"
#include "core/base/error.h"
#include "core/digest/sha256.h"
#include "hcov/detail/context.h"
#include "proto/wire.h"

namespace hcov::server::store {
namespace {

constexpr std::string_view kMagic = "HCOVSTOR";
constexpr std::uint64_t kFormatVersion = 1;
constexpr std::uint64_t kNumberBytes = 8;
// The magic, the version, two sizes and two checksums.
constexpr std::uint64_t kHeaderBytes = 6 * kNumberBytes;
constexpr std::uint64_t kChunkBytes = 1 << 20;
constexpr std::uint64_t kLongestKey = 1 << 16;

std::uint64_t Checksum(std::string_view bytes, std::uint64_t seed = 0) {
  return XXH3_64bits_withSeed(bytes.data(), bytes.size(), seed);
}

void Append(std::string& bytes, std::uint64_t number) { bytes += AsBytes(&number, 1); }

void Expect(bool intact, std::string_view otherwise) {
  if (!intact) Fail(ErrorCode::kDamaged, "{}", otherwise);
}

// Appends the file's next bytes to `bytes`, and returns them.
std::string_view ReadMore(const File& file, std::size_t size, std::string& bytes) {
  const std::size_t before = bytes.size();
  bytes.resize(before + size);
  Expect(file.Read(bytes.data() + before, size), "it is cut short");
  return std::string_view(bytes).substr(before);
}

std::uint64_t ReadNumber(const File& file, std::string& bytes) {
  std::uint64_t number = 0;
  std::memcpy(&number, ReadMore(file, kNumberBytes, bytes).data(), kNumberBytes);
  return number;
}

// Reads the checksum of the header so far.
std::uint64_t ReadHeaderChecksum(const File& file, std::string& bytes) {
  const std::uint64_t checksum = Checksum(bytes);
  Expect(ReadNumber(file, bytes) == checksum, "its header fails its checksum");
  return checksum;
}

// Each checksum seeds the next, so a chunk passes only in its own place in its own file.
class ChunkWriter final : public Writer {
 public:
  ChunkWriter(const File& file, std::uint64_t seed, const Store::IsCancelled& is_cancelled)
      : file_(file), checksum_(seed), context_{.is_cancelled = is_cancelled} {}

  std::uint64_t count() const { return count_; }

  void EndChunk() {
    context_.ThrowIfCancelled();
    if (chunk_.empty()) return;
    count_ += chunk_.size();
    checksum_ = Checksum(chunk_, checksum_);
    Append(chunk_, checksum_);
    file_.Write(chunk_);
    chunk_.clear();
  }

 private:
  void DoWrite(const void* data, std::size_t bytes) override {
    std::string_view rest(static_cast<const char*>(data), bytes);
    while (!rest.empty()) {
      const std::string_view piece = rest.substr(0, kChunkBytes - chunk_.size());
      chunk_ += piece;
      rest.remove_prefix(piece.size());
      if (chunk_.size() == kChunkBytes) EndChunk();
    }
  }

  const File& file_;
  std::uint64_t checksum_;
  Context context_;
  std::string chunk_;
  std::uint64_t count_ = 0;
};

class ChunkReader final : public Reader {
 public:
  ChunkReader(const File& file, const Header& header, const Store::IsCancelled& is_cancelled)
      : Reader(header.content_bytes),
        file_(file),
        checksum_(header.checksum),
        unread_(header.content_bytes),
        context_{.is_cancelled = is_cancelled} {}

  /// Empty after the last.
  std::string_view NextChunk() {
    const std::size_t size = std::min(kChunkBytes, unread_);
    if (size == 0) return {};
    context_.ThrowIfCancelled();
    buffer_.resize(size + kNumberBytes);
    Expect(file_.Read(buffer_.data(), buffer_.size()), "it is cut short");
    const std::string_view chunk(buffer_.data(), size);
    checksum_ = Checksum(chunk, checksum_);
    Expect(buffer_.ends_with(AsBytes(&checksum_, 1)), "its content fails its checksum");
    unread_ -= size;
    return chunk;
  }

 private:
  void DoRead(void* data, std::size_t bytes) override {
    for (std::size_t done = 0; done < bytes;) {
      if (verified_.empty()) verified_ = NextChunk();
      const std::size_t count = verified_.copy(static_cast<char*>(data) + done, bytes - done);
      verified_.remove_prefix(count);
      done += count;
    }
  }

  const File& file_;
  std::uint64_t checksum_;
  std::uint64_t unread_;
  Context context_;
  std::string buffer_;
  std::string_view verified_;
};

}  // namespace

std::optional<Header> ReadHeader(const File& file) {
  std::string bytes;
  Expect(ReadMore(file, kMagic.size(), bytes) == kMagic, "it lacks the magic number");
  const std::uint64_t version = ReadNumber(file, bytes);
  // The version has a checksum of its own, so that damage to it does not pass for a newer one.
  ReadHeaderChecksum(file, bytes);
  if (version > kFormatVersion) return std::nullopt;
  const std::uint64_t key_bytes = ReadNumber(file, bytes);
  Expect(key_bytes <= kLongestKey, "its key is too long");
  Header header;
  header.content_bytes = ReadNumber(file, bytes);
  header.key = ReadMore(file, key_bytes, bytes);
  header.checksum = ReadHeaderChecksum(file, bytes);
  const FileStatus status = file.Status();
  Expect(header.content_bytes <= status.size &&
             FileBytes(header.key, header.content_bytes) == status.size,
         "its size is not the one in its header");
  Expect(status.path.ends_with(FileName(header.key)), "it holds another key");
  return header;
}

bool IsFromNewerVersion(const std::string& path) {
  try {
    const std::optional<File> file = File::Open(path);
    return file && !ReadHeader(*file);
  } catch (const std::runtime_error&) {
    return false;
  }
}

void ReadContent(const File& file, const Header& header, const Store::Loader& load,
                 const Store::IsCancelled& is_cancelled) {
  ChunkReader reader(file, header, is_cancelled);
  load(reader);
}

void VerifyContent(const File& file, const Header& header) {
  ChunkReader reader(file, header, nullptr);
  while (!reader.NextChunk().empty()) {
  }
}

std::uint64_t FileBytes(std::string_view key, std::uint64_t content_bytes) {
  const std::uint64_t chunks = (content_bytes + kChunkBytes - 1) / kChunkBytes;
  return kHeaderBytes + key.size() + content_bytes + chunks * kNumberBytes;
}

void WriteFile(const File& file, std::string_view key, std::uint64_t content_bytes,
               const Store::Saver& save, const Store::IsCancelled& is_cancelled) {
  if (key.size() > kLongestKey) {
    throw StoreError(fmt::format("key: {} bytes; the limit is {}", key.size(), kLongestKey));
  }
  std::string header(kMagic);
  Append(header, kFormatVersion);
  Append(header, Checksum(header));
  Append(header, key.size());
  Append(header, content_bytes);
  header += key;
  const std::uint64_t checksum = Checksum(header);
  Append(header, checksum);
  file.Write(header);

  ChunkWriter writer(file, checksum, is_cancelled);
  save(writer);
  writer.EndChunk();
  if (writer.count() != content_bytes) throw StoreError("the content changed while it was saved");
}

Store::Saver SaveBytes(std::string_view bytes) {
  return [bytes](Writer& writer) { writer.WriteBytes(bytes.data(), bytes.size()); };
}

std::string ReadRemainingBytes(Reader& reader) {
  std::string bytes(reader.remaining(), '\0');
  reader.ReadBytes(bytes.data(), bytes.size());
  return bytes;
}

}  // namespace hcov::server::store
