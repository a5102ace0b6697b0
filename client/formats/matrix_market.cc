#include "client/formats/matrix_market.h"

#include <fmt/compile.h>
#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>

#include "client/formats/entries.h"
#include "client/formats/file.h"
#include "client/formats/number.h"
#include "client/formats/records.h"
#include "client/formats/text.h"
#include "core/base/error.h"

namespace hcov {
namespace {

class MatrixMarketParser {
 public:
  MatrixMarketParser(const std::string& path, std::string_view text)
      : path_(path), bytes_(std::ssize(text)), reader_(text, kWhitespace) {}

  Table Parse() {
    ReadBanner();
    ReadSizes();
    Table table;
    table.is_sparse = is_coordinate_;
    if (is_coordinate_) {
      table.sparse = Compress(rows_, cols_, ReadEntries());
    } else {
      table.dense = ReadArray();
    }
    if (NextRow()) Refuse(fmt::format("more entries than the {} in the header", count_));
    return table;
  }

 private:
  [[noreturn]] void Refuse(const std::string& cause) const {
    Fail(ErrorCode::kInvalidArgument, "{}, line {}: {}", path_, std::max<Index>(row_.line, 1),
         cause);
  }

  bool NextRow() {
    while (reader_.Next(row_)) {
      if (!row_.is_comment && !row_.is_empty()) return true;
    }
    return false;
  }

  void TakeRow(Index width) {
    if (!NextRow()) Refuse("the file ends before all that its header announces");
    if (row_.width() != width) {
      Refuse(fmt::format("{} must be {} numbers", Quoted(Trim(row_.text)), width));
    }
  }

  Index Integer(int cell, std::string_view what, Index lowest, Index highest) const {
    const Index value = ParseInteger(row_.cells[cell]).value_or(-1);
    if (value < lowest || value > highest) {
      Refuse(fmt::format("{} {}; it must be an integer from {} to {}", what,
                         Quoted(row_.cells[cell]), lowest, highest));
    }
    return value;
  }

  double Value(int cell) const {
    const std::optional<double> value = ParseNumber(row_.cells[cell]);
    if (!value || (is_coordinate_ && !std::isfinite(*value))) {
      Refuse(Quoted(row_.cells[cell]) + " is not a finite number");
    }
    return *value;
  }

  std::string BannerWord(int cell, std::initializer_list<std::string_view> allowed) const {
    std::string word = Lowercase(row_.cells[cell]);
    if (std::ranges::find(allowed, word) == allowed.end()) {
      Refuse(fmt::format("{}; it must be one of {}", Quoted(word), fmt::join(allowed, ", ")));
    }
    return word;
  }

  void ReadBanner() {
    while (reader_.Next(row_) && row_.is_empty()) {
    }
    if (row_.width() != 5 || Lowercase(row_.cells[0]) != "matrixmarket") {
      Refuse("the file must start like '%%MatrixMarket matrix coordinate real general'");
    }
    BannerWord(1, {"matrix"});
    is_coordinate_ = BannerWord(2, {"coordinate", "array"}) == "coordinate";
    is_pattern_ =
        BannerWord(3, {"real", "double", "integer", "unsigned-integer", "pattern"}) == "pattern";
    if (is_pattern_ && !is_coordinate_) Refuse("a pattern must be in coordinate format");
    const std::string symmetry =
        BannerWord(4, {"general", "symmetric", "skew-symmetric", "hermitian"});
    if (symmetry != "general") mirror_ = symmetry == "skew-symmetric" ? -1 : 1;
  }

  /// The size of the file bounds every allocation, whatever the header claims.
  void ReadSizes() {
    constexpr Index kMaxSize = std::numeric_limits<std::int32_t>::max();
    constexpr Index kMaxEmptyRows = Index{1} << 24;
    TakeRow(is_coordinate_ ? 3 : 2);
    rows_ = Integer(0, "row count", 1, std::min(kMaxSize, kMaxEmptyRows + bytes_));
    cols_ = Integer(1, "column count", 1, kMaxSize);
    if (mirror_ != 0 && rows_ != cols_) {
      Refuse(fmt::format("{} x {}; a symmetric matrix must be square", rows_, cols_));
    }
    if (is_coordinate_) {
      count_ = Integer(2, "entry count", 0, std::numeric_limits<Index>::max());
    } else {
      count_ = mirror_ == 0 ? rows_ * cols_ : rows_ * (rows_ + mirror_) / 2;
    }
    if (count_ > bytes_ / 2) {
      Refuse(fmt::format("{} entries cannot fit in a file of {} bytes", count_, bytes_));
    }
  }

  std::vector<SparseEntry> ReadEntries() {
    std::vector<SparseEntry> entries;
    entries.reserve(mirror_ == 0 ? count_ : 2 * count_);
    bool has_lower = false;
    bool has_upper = false;
    for (Index i = 0; i < count_; ++i) {
      TakeRow(is_pattern_ ? 2 : 3);
      const auto row = static_cast<std::int32_t>(Integer(0, "row", 1, rows_) - 1);
      const auto column = static_cast<std::int32_t>(Integer(1, "column", 1, cols_) - 1);
      const double value = is_pattern_ ? 1 : Value(2);
      entries.push_back({row, column, value});
      if (mirror_ < 0 && row == column && value != 0) Refuse("a skew matrix has a zero diagonal");
      if (mirror_ == 0 || row == column) continue;
      entries.push_back({column, row, mirror_ * value});
      (row > column ? has_lower : has_upper) = true;
      if (has_lower && has_upper) {
        Refuse("entries on both sides of the diagonal; list one triangle, or declare it general");
      }
    }
    return entries;
  }

  Matrix ReadArray() {
    Matrix matrix = Matrix::Zero(rows_, cols_);
    for (Index j = 0; j < cols_; ++j) {
      const Index first = mirror_ == 0 ? 0 : j + (mirror_ < 0 ? 1 : 0);
      for (Index i = first; i < rows_; ++i) {
        TakeRow(1);
        matrix(i, j) = Value(0);
        if (mirror_ != 0) matrix(j, i) = mirror_ * matrix(i, j);
      }
    }
    return matrix;
  }

  const std::string& path_;
  Index bytes_;
  RecordReader reader_;
  Record row_;
  bool is_coordinate_ = false;
  bool is_pattern_ = false;
  int mirror_ = 0;  ///< The factor between an entry and its mirror image; 0 for a general matrix.
  Index rows_ = 0;
  Index cols_ = 0;
  Index count_ = 0;
};

}  // namespace

bool IsMatrixMarket(std::string_view text) {
  const std::size_t start = text.find_first_not_of("% \t\r\n");
  return start != std::string_view::npos && Lowercase(text.substr(start, 12)) == "matrixmarket";
}

Table ParseMatrixMarket(const std::string& path, std::string_view text) {
  return MatrixMarketParser(path, text).Parse();
}

void WriteMatrixMarket(const std::string& path, const SparseMatrix& matrix) {
  OutputFile file(path);
  file.Write(fmt::format("%%MatrixMarket matrix coordinate real general\n{} {} {}\n", matrix.rows(),
                         matrix.cols(), matrix.nonZeros()));
  fmt::memory_buffer text;
  for (Index row = 0; row < matrix.rows(); ++row) {
    text.clear();
    for (SparseMatrix::InnerIterator entry(matrix, row); entry; ++entry) {
      fmt::format_to(fmt::appender(text), FMT_COMPILE("{} {} {}\n"), row + 1, entry.col() + 1,
                     entry.value());
    }
    file.Write({text.data(), text.size()});
  }
  file.Close();
}

}  // namespace hcov
