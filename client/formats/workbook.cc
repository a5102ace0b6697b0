#include "client/formats/workbook.h"

#include <algorithm>
#include <cmath>
#include <map>
#include <pugixml.hpp>

#include "client/formats/date.h"
#include "client/formats/number.h"
#include "client/formats/text.h"
#include "client/formats/zip_file.h"
#include "core/base/error.h"

namespace hcov {
namespace {

using Node = pugi::xml_node;
using Rows = std::vector<std::vector<std::string>>;

constexpr const char* kWorkbook = "xl/workbook.xml";
constexpr Index kMostRows = 1 << 20;
constexpr Index kMostCells = 1 << 27;

enum class Shown : std::uint8_t { kNumber, kDate, kClock };

// Some writers put a prefix before each name.
bool IsNamed(std::string_view name, std::string_view wanted) {
  return name.substr(name.find(':') + 1) == wanted;
}

Node Child(Node parent, std::string_view name) {
  return parent.find_child([&](Node child) { return IsNamed(child.name(), name); });
}

// Of rich text too, but without its phonetic hints.
std::string TextOf(Node string) {
  std::string text = Child(string, "t").child_value();
  for (const Node run : string)
    text += IsNamed(run.name(), "r") ? Child(run, "t").child_value() : "";
  return text;
}

std::string InQuotes(std::string_view text) {
  if (Trim(text).empty()) return "";
  std::string cell = "\"";
  for (const char c : text) cell.append(c == '"' ? 2 : 1, c == '\n' || c == '\r' ? ' ' : c);
  return cell + '"';
}

// A date is a number whose format shows it as one.
Shown ShownBy(int id, std::string_view code) {
  if (code.empty()) {
    if ((id >= 18 && id <= 21) || id == 32 || id == 33 || id == 45 || id == 47)
      return Shown::kClock;
    const bool is_date = (id >= 14 && id <= 22) || (id >= 27 && id <= 36) || (id >= 50 && id <= 58);
    return is_date ? Shown::kDate : Shown::kNumber;
  }
  std::string letters;
  for (std::size_t i = 0; i < code.size(); ++i) {
    if (code[i] == '"' || code[i] == '[') {
      i = std::min(code.find(code[i] == '[' ? ']' : '"', i + 1), code.size());
    } else if (code[i] == '\\' || code[i] == '_' || code[i] == '*') {
      ++i;
    } else {
      letters += code[i];
    }
  }
  letters = Lowercase(letters);
  if (letters.find_first_of("#?") != letters.npos) return Shown::kNumber;
  if (letters.find_first_of("yd") != letters.npos || letters.find("mmm") != letters.npos)
    return Shown::kDate;
  return letters.find('h') != letters.npos ? Shown::kClock : Shown::kNumber;
}

class Workbook {
 public:
  Workbook(const std::string& path, const ZipFile& zip) : path_(path), zip_(zip) {
    std::map<std::string, std::string> parts;
    for (const pugi::xml_document links = Part("xl/_rels/workbook.xml.rels");
         const Node link : links.document_element()) {
      const std::string target = link.attribute("Target").value();
      const std::string part = target.starts_with('/') ? target.substr(1) : "xl/" + target;
      const std::string_view type = link.attribute("Type").value();
      if (type.ends_with("/worksheet")) parts[link.attribute("Id").value()] = part;
      if (type.ends_with("/styles")) ReadStyles(Part(part).document_element());
      if (!type.ends_with("/sharedStrings")) continue;
      for (const pugi::xml_document shared = Part(part);
           const Node item : shared.document_element())
        strings_.push_back(InQuotes(TextOf(item)));
    }
    const pugi::xml_document book = Part(kWorkbook);
    is_from_1904_ = Child(book.document_element(), "workbookPr").attribute("date1904").as_bool();
    for (const Node sheet : Child(book.document_element(), "sheets")) {
      const auto part =
          parts.find(sheet.find_attribute([](auto a) { return IsNamed(a.name(), "id"); }).value());
      if (part != parts.end()) sheets.emplace_back(sheet.attribute("name").value(), part->second);
    }
  }

  /// Up to its last row that holds anything.
  Rows Read(const std::string& part) const {
    Rows rows;
    const pugi::xml_document sheet = Part(part);
    Index number = 0;
    for (const Node row : Child(sheet.document_element(), "sheetData")) {
      number = row.attribute("r").as_llong(number + 1);
      Index column = 0;
      for (const Node cell : row) {
        if (!IsNamed(cell.name(), "c")) continue;
        const std::string_view place = cell.attribute("r").value();
        column = place.empty() ? column + 1 : 0;
        for (const char letter : place.substr(0, 3))
          column = IsDigit(letter) ? column : 26 * column + letter - 'A' + 1;
        std::string text = CellText(cell);
        if (text.empty()) continue;
        Require(number >= 1 && number <= kMostRows && column >= 1 && column <= kMostCells / number,
                "{}: its cell {} lies too far out for a table", path_, Quoted(place));
        rows.resize(std::max(std::ssize(rows), number));
        rows[number - 1].resize(std::max(std::ssize(rows[number - 1]), column));
        rows[number - 1][column - 1] = std::move(text);
      }
    }
    return rows;
  }

  std::vector<std::pair<std::string, std::string>> sheets;  ///< Names and parts.

 private:
  pugi::xml_document Part(const std::string& name) const {
    const std::string what = fmt::format("{}: its part {}", path_, Quoted(name));
    const std::string bytes = zip_.Read(name, what);
    pugi::xml_document document;
    const pugi::xml_parse_result result = document.load_buffer(
        bytes.data(), bytes.size(), pugi::parse_default | pugi::parse_ws_pcdata_single);
    Require(static_cast<bool>(result), "{} is damaged: {}", what, result.description());
    return document;
  }

  void ReadStyles(Node styles) {
    std::map<int, std::string> codes;
    for (const Node format : Child(styles, "numFmts"))
      codes[format.attribute("numFmtId").as_int()] = format.attribute("formatCode").value();
    for (const Node style : Child(styles, "cellXfs")) {
      const int id = style.attribute("numFmtId").as_int();
      styles_.push_back(ShownBy(id, codes[id]));
    }
  }

  std::string CellText(Node cell) const {
    const std::string_view type = cell.attribute("t").value();
    const std::string_view place = cell.attribute("r").value();
    const std::string_view value = Child(cell, "v").child_value();
    if (type == "inlineStr") return InQuotes(TextOf(Child(cell, "is")));
    Require(!value.empty() || !Child(cell, "f") || type == "str",
            "{}: the formula in {} has no stored value; open the workbook in a spreadsheet, and "
            "save it",
            path_, place);
    if (type == "s") {
      const Index index = ParseInteger(value).value_or(-1);
      Require(index >= 0 && index < std::ssize(strings_), "{}: the text of {} is lost", path_,
              place);
      return strings_[index];
    }
    const std::optional<double> number =
        type.empty() || type == "n" || type == "b" ? ParseNumber(value) : std::nullopt;
    if (!number || !std::isfinite(*number)) return InQuotes(value);
    const std::size_t style = cell.attribute("s").as_uint();
    const Shown shown = style < styles_.size() ? styles_[style] : Shown::kNumber;
    if (shown == Shown::kNumber) return std::string(value);
    // The calendar of 1900 has a 29 February.
    const double origin = is_from_1904_ ? 24107 : 25568 + (*number > 60 ? 1 : 0);
    const std::string date = FormatDate(*number - origin, Calendar::kGregorian);
    if (*number >= 0 && *number < 1 && shown == Shown::kClock) return date.substr(11);
    return date.ends_with("T00:00:00.000") ? date.substr(0, 10) : date;
  }

  const std::string& path_;
  const ZipFile& zip_;
  std::vector<std::string> strings_;
  std::vector<Shown> styles_;
  bool is_from_1904_ = false;
};

}  // namespace

std::optional<std::string> ReadSheet(TableSource& source, std::string_view bytes) {
  if (!IsZip(bytes)) return std::nullopt;
  const ZipFile zip(bytes);
  if (std::ranges::count(zip.names(), kWorkbook) == 0) return std::nullopt;
  const Workbook book(source.path, zip);
  std::string wanted;
  if (const std::size_t mark = source.columns.find('!'); mark != std::string::npos) {
    wanted = source.columns.substr(0, mark);
    source.columns.erase(0, mark + 1);
  }
  Rows rows;
  std::vector<std::string> names;
  int filled = 0;
  for (const auto& [name, part] : book.sheets) {
    names.push_back(name);
    if (!wanted.empty() && Lowercase(name) != Lowercase(wanted)) continue;
    Rows read = book.Read(part);
    if (!read.empty() && filled++ == 0) rows = std::move(read);
  }
  Require(filled == 1,
          "{}: choose a sheet that holds data, with FILE:SHEET!COLUMNS; the sheets are {}",
          source.path, QuotedList(names));
  const Index width = std::ssize(std::ranges::max(rows, {}, &Rows::value_type::size));
  Require(width <= kMostCells / std::ssize(rows), "{}: its cells lie too far apart for a table",
          source.path);
  std::string text;
  for (const std::vector<std::string>& row : rows) {
    for (Index i = 0; i < width; ++i)
      (text += i < std::ssize(row) ? row[i] : "") += i + 1 < width ? '|' : '\n';
  }
  return text;
}

}  // namespace hcov
