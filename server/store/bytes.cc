#include "server/store/bytes.h"

namespace hcov::server {
namespace {

class CountingWriter final : public Writer {
 public:
  std::uint64_t count() const { return count_; }

 private:
  void DoWrite(const void* /*data*/, std::size_t bytes) override { count_ += bytes; }

  std::uint64_t count_ = 0;
};

class AppendingWriter final : public Writer {
 public:
  explicit AppendingWriter(std::string& bytes) : bytes_(bytes) {}

 private:
  void DoWrite(const void* data, std::size_t bytes) override {
    bytes_.append(static_cast<const char*>(data), bytes);
  }

  std::string& bytes_;
};

}  // namespace

std::uint64_t MeasureContent(const Store::Saver& save) {
  CountingWriter writer;
  save(writer);
  return writer.count();
}

std::string SaveToBytes(const Store::Saver& save) {
  std::string bytes;
  bytes.reserve(MeasureContent(save));
  AppendingWriter writer(bytes);
  save(writer);
  return bytes;
}

std::string ReadText(Reader& reader) {
  std::string text(reader.ReadCount(1), '\0');
  reader.ReadBytes(text.data(), text.size());
  return text;
}

}  // namespace hcov::server
