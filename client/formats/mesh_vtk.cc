#include <fmt/core.h>

#include <cstdint>
#include <type_traits>

#include "client/formats/bytes.h"
#include "client/formats/mesh_parts.h"
#include "client/formats/text.h"

namespace hcov {
namespace {

constexpr Index kTriangle = 5;
constexpr Index kPolygon = 7;
constexpr Index kTetrahedron = 10;

/// Of a VTK cell type. An unknown one counts as a solid, so that it is refused and not skipped.
int DimensionOf(Index type) {
  if (type <= 4 || type == 21 || type == 35 || type == 68) return 1;
  const bool is_surface = type <= 9 || type == 22 || type == 23 || type == 28 || type == 30 ||
                          type == 34 || type == 36 || type == 69 || type == 70;
  return is_surface ? 2 : 3;
}

class VtkReader {
 public:
  explicit VtkReader(WordReader& reader) : reader_(reader) {}

  MeshParts Read() {
    reader_.Line();
    reader_.Line();  // The title.
    is_binary_ = Keyword() == "binary";
    const std::string kind = Keyword() == "dataset" ? Keyword() : "";
    if (kind != "unstructured_grid" && kind != "polydata") {
      reader_.Refuse("the data set must be an UNSTRUCTURED_GRID or POLYDATA");
    }
    for (std::string word = Keyword(); !word.empty() && word != "point_data" && word != "cell_data";
         word = Keyword()) {
      ReadSection(word);
    }
    return std::move(parts_);
  }

 private:
  std::string Keyword() { return Lowercase(reader_.Word()); }
  Index Count() { return reader_.Bounded(reader_.Integer()); }

  void ReadSection(const std::string& word) {
    if (word == "points") {
      const Index count = Count();
      parts_.coordinates = ReadArray<double>(3 * count, Keyword());
    } else if (word == "cells" || word == "vertices" || word == "lines") {
      ReadCells();
    } else if (word == "polygons" || word == "triangle_strips") {
      ReadCells();
      AddCells(Indices(offsets_.size() - 1, word == "polygons" ? kPolygon : 6));
    } else if (word == "cell_types") {
      AddCells(ReadArray<Index>(Count(), "int"));
    } else if (word == "metadata") {
      reader_.Line();
      while (!reader_.Line().empty()) {
      }
    } else if (word == "field") {
      SkipField();
    } else {
      reader_.Refuse(Quoted(word) + " does not start a section of a mesh");
    }
  }

  void SkipField() {
    reader_.Word();
    for (Index arrays = Count(); arrays > 0; --arrays) {
      reader_.Word();
      const Index components = Count();
      const Index tuples = Count();
      ReadArray<double>(components * tuples, Keyword());
    }
  }

  template <typename Stored, typename T>
  void LoadAll(std::vector<T>& values) {
    const char* bytes = reader_.Bytes(values.size() * sizeof(Stored)).data();
    for (std::size_t i = 0; i < values.size(); ++i) {
      values[i] = static_cast<T>(LoadValue<Stored>(bytes + i * sizeof(Stored), true));
    }
  }

  /// The values that follow the current line.
  template <typename T>
  std::vector<T> ReadArray(Index count, const std::string& type) {
    constexpr bool kReal = std::is_floating_point_v<T>;
    std::vector<T> values(reader_.Bounded(count));
    reader_.Line();
    if (!is_binary_) {
      for (T& value : values) {
        if constexpr (kReal) {
          value = reader_.Number();
        } else {
          value = reader_.Integer();
        }
      }
    } else if (type == "int" || type == "vtktypeint32" || type == "vtkidtype") {
      LoadAll<std::int32_t>(values);
    } else if (type == "long" || type == "vtktypeint64") {
      LoadAll<std::int64_t>(values);
    } else if (kReal && type == "float") {
      LoadAll<float>(values);
    } else if (kReal && type == "double") {
      LoadAll<double>(values);
    } else {
      reader_.Refuse(fmt::format("binary values of type {} are not read here", Quoted(type)));
    }
    return values;
  }

  void ReadCells() {
    const Index count = Count();
    const Index size = Count();
    if (Lowercase(reader_.Peek()) == "offsets") {  // Version 5.
      reader_.Word();
      offsets_ = ReadArray<Index>(count, Keyword());
      if (Keyword() != "connectivity") reader_.Refuse("CONNECTIVITY must follow OFFSETS");
      corners_ = ReadArray<Index>(size, Keyword());
      if (offsets_.empty()) offsets_ = {0};
      if (offsets_[0] != 0 || offsets_.back() != size || !std::ranges::is_sorted(offsets_)) {
        reader_.Refuse("the OFFSETS must ascend from 0 to the size of CONNECTIVITY");
      }
      return;
    }
    const Indices list = ReadArray<Index>(size, "int");
    offsets_ = {0};
    corners_.clear();
    for (auto at = list.begin(); at != list.end(); at += *at + 1) {
      if (*at < 0 || *at >= list.end() - at) reader_.Refuse("a cell runs past the end of the list");
      corners_.insert(corners_.end(), at + 1, at + 1 + *at);
      offsets_.push_back(std::ssize(corners_));
    }
  }

  void AddCells(const Indices& types) {
    if (types.size() + 1 != offsets_.size()) {
      reader_.Refuse(fmt::format("{} cell types for {} cells", types.size(), offsets_.size() - 1));
    }
    for (std::size_t cell = 0; cell < types.size(); ++cell) {
      const Index type = types[cell];
      const int dimension = DimensionOf(type);
      const bool is_simplex = (type == kTriangle || type == kPolygon || type == kTetrahedron) &&
                              offsets_[cell + 1] - offsets_[cell] == dimension + 1;
      if (!is_simplex) {
        parts_.other_type[dimension] = type;
        continue;
      }
      Indices& simplices = parts_.simplices[dimension];
      simplices.insert(simplices.end(), corners_.begin() + offsets_[cell],
                       corners_.begin() + offsets_[cell + 1]);
    }
  }

  WordReader& reader_;
  bool is_binary_ = false;
  Indices offsets_ = {0};  ///< Where each cell of the last list starts in `corners_`.
  Indices corners_;
  MeshParts parts_;
};

}  // namespace

MeshParts ReadLegacyVtk(WordReader& reader) { return VtkReader(reader).Read(); }

}  // namespace hcov
