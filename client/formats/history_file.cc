#include "client/formats/history_file.h"

#include <algorithm>
#include <stdexcept>
#include <utility>

#include "client/formats/npy.h"

namespace hcov {

HistoryFile::HistoryFile(ResultFolder& folder, std::string name, bool as_array)
    : folder_(folder), name_(std::move(name)), as_array_(as_array) {}

void HistoryFile::Put(Index first, const Matrix& block) {
  if (!file_) {
    path_ = as_array_ ? folder_.Stage(name_ + ".npy") : folder_.Scratch(name_ + ".part");
    file_.emplace(path_);
  }
  unknowns_ = block.rows();
  times_ = std::max(times_, first + block.cols());
  file_->Seek(NpyHeader(0, 0).size() + sizeof(double) * first * unknowns_);
  file_->Write({reinterpret_cast<const char*>(block.data()), BytesOf(block)});
}

void HistoryFile::Finish(ResultFiles& files, const std::string& title, const Domain& domain) {
  if (!file_) throw std::runtime_error("the server sent no " + name_);
  const std::string header = NpyHeader(times_, unknowns_);
  file_->Seek(0);
  file_->Write(header);
  file_->Close();
  if (as_array_) return;
  const InputFile stored(path_);
  const Eigen::Map<const Vector> values(
      reinterpret_cast<const double*>(stored.bytes().substr(header.size()).data()),
      times_ * unknowns_);
  files.WriteField(name_, {name_, title, values, "", [&] { stored.Release(); }}, domain);
}

}  // namespace hcov
