#include "client/formats/file.h"

#include <sys/mman.h>
#include <sys/stat.h>

#include <array>
#include <cerrno>
#include <memory>
#include <system_error>
#include <utility>

#include "core/base/error.h"

namespace hcov {
namespace {

[[noreturn]] void FailToRead(const std::string& path) {
  Fail(ErrorCode::kInvalidArgument, "{}: cannot be read: {}", path,
       std::generic_category().message(errno));
}

}  // namespace

InputFile::InputFile(const std::string& path) {
  const std::unique_ptr<std::FILE, int (*)(std::FILE*)> file(std::fopen(path.c_str(), "rb"),
                                                             &std::fclose);
  struct stat status = {};
  if (!file || fstat(fileno(file.get()), &status) != 0) FailToRead(path);
  Require(S_ISREG(status.st_mode) || S_ISFIFO(status.st_mode),
          "{}: this is a folder or a device; it must be a file", path);
  if (status.st_size > 0) {
    const auto size = static_cast<std::size_t>(status.st_size);
    void* start = mmap(nullptr, size, PROT_READ, MAP_PRIVATE, fileno(file.get()), 0);
    if (start != MAP_FAILED) {
      mapped_ = {static_cast<const char*>(start), size};
      return;
    }
  }
  std::array<char, 1 << 16> buffer;
  while (const std::size_t count = std::fread(buffer.data(), 1, buffer.size(), file.get())) {
    copied_.append(buffer.data(), count);
  }
  if (std::ferror(file.get()) != 0) FailToRead(path);
}

InputFile::~InputFile() {
  if (!mapped_.empty()) munmap(const_cast<char*>(mapped_.data()), mapped_.size());
}

void InputFile::Release() const {
  if (!mapped_.empty()) madvise(const_cast<char*>(mapped_.data()), mapped_.size(), MADV_DONTNEED);
}

OutputFile::OutputFile(std::string path)
    : path_(std::move(path)), file_(std::fopen(path_.c_str(), "wb")) {
  if (file_ == nullptr) ThrowLastError();
}

OutputFile::~OutputFile() {
  if (file_ != nullptr) static_cast<void>(std::fclose(file_));
}

void OutputFile::Write(std::string_view bytes) {
  if (bytes.empty()) return;
  if (std::fwrite(bytes.data(), 1, bytes.size(), file_) != bytes.size()) ThrowLastError();
}

void OutputFile::Seek(std::size_t offset) {
  if (fseeko(file_, static_cast<off_t>(offset), SEEK_SET) != 0) ThrowLastError();
}

void OutputFile::Close() {
  if (std::fclose(std::exchange(file_, nullptr)) != 0) ThrowLastError();
}

void OutputFile::ThrowLastError() const {
  throw std::system_error(errno, std::generic_category(), path_ + ": cannot be written");
}

void WriteFile(const std::string& path, std::string_view bytes) {
  OutputFile file(path);
  file.Write(bytes);
  file.Close();
}

}  // namespace hcov
