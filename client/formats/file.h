#pragma once

#include <cstdio>
#include <string>
#include <string_view>

namespace hcov {

/// The whole contents of a file or pipe.
class InputFile {
 public:
  /// A file that cannot be read is bad input.
  explicit InputFile(const std::string& path);
  ~InputFile();
  InputFile(const InputFile&) = delete;
  InputFile& operator=(const InputFile&) = delete;

  /// Gives back the memory of what has been read. It is read again when it is needed.
  void Release() const;
  std::string_view bytes() const { return mapped_.empty() ? copied_ : mapped_; }

 private:
  std::string_view mapped_;
  std::string copied_;
};

/// A new file. Failures throw std::system_error; only Close() shows that all was written.
class OutputFile {
 public:
  explicit OutputFile(std::string path);
  ~OutputFile();
  OutputFile(const OutputFile&) = delete;
  OutputFile& operator=(const OutputFile&) = delete;

  void Write(std::string_view bytes);
  /// The next Write goes there.
  void Seek(std::size_t offset);
  void Close();

 private:
  [[noreturn]] void ThrowLastError() const;

  std::string path_;
  std::FILE* file_;
};

void WriteFile(const std::string& path, std::string_view bytes);

}  // namespace hcov
