#include <fmt/core.h>

#include <cstdint>
#include <unordered_map>

#include "client/formats/bytes.h"
#include "client/formats/mesh_parts.h"
#include "client/formats/text.h"

namespace hcov {
namespace {

struct ElementType {
  int dimension;
  int nodes;
};

// Types 1 to 31, which include all of the first and second order.
constexpr std::array<ElementType, 31> kTypes = {
    {{1, 2},  {2, 3},  {2, 4},  {3, 4}, {3, 8}, {3, 6},  {3, 5},  {1, 3},  {2, 6}, {2, 9},  {3, 10},
     {3, 27}, {3, 18}, {3, 14}, {0, 1}, {2, 8}, {3, 20}, {3, 15}, {3, 13}, {2, 9}, {2, 10}, {2, 12},
     {2, 15}, {2, 15}, {2, 21}, {1, 4}, {1, 5}, {1, 6},  {3, 20}, {3, 35}, {3, 56}}};

class GmshReader {
 public:
  explicit GmshReader(WordReader& reader) : reader_(reader) {}

  MeshParts Read() {
    ReadFormat();
    while (true) {
      const std::string name(reader_.Word());
      if (name.empty()) return std::move(parts_);
      if (!name.starts_with('$')) reader_.Refuse(Quoted(name) + " does not start a section");
      const std::string end = "$End" + name.substr(1);
      reader_.Line();
      if (name == "$Nodes") {
        is_version_4_ ? ReadNodeBlocks() : ReadNodeList();
      } else if (name == "$Elements") {
        is_version_4_ ? ReadElementBlocks() : ReadElementList();
      } else {
        reader_.SkipTo(end);
      }
      if (reader_.Word() != end) reader_.Refuse(fmt::format("{} is missing", Quoted(end)));
    }
  }

 private:
  template <typename T>
  T Load() {
    return LoadValue<T>(&reader_.Bytes(sizeof(T)).front(), big_endian_);
  }
  Index Int() { return is_binary_ ? Load<std::int32_t>() : reader_.Integer(); }
  Index Size() { return is_binary_ && size_bytes_ == 8 ? Load<std::int64_t>() : Int(); }
  double Real() { return is_binary_ ? Load<double>() : reader_.Number(); }

  void ReadFormat() {
    reader_.SkipTo("$MeshFormat");
    reader_.Word();
    const std::string_view version = reader_.Word();
    is_version_4_ = version == "4.1";
    if (!is_version_4_ && !version.starts_with('2')) {
      reader_.Refuse(fmt::format("Gmsh format {}; save it as 4.1 or 2.2", Quoted(version)));
    }
    is_binary_ = reader_.Integer() != 0;
    size_bytes_ = reader_.Integer();
    reader_.Line();
    if (is_binary_) big_endian_ = Int() != 1;
    if (reader_.Word() != "$EndMeshFormat") reader_.Refuse("'$EndMeshFormat' is missing");
  }

  // In version 2 a count is a line of text, even in a binary file.
  Index CountLine() {
    const Index count = reader_.Bounded(reader_.Integer());
    reader_.Line();
    return count;
  }

  // In version 4 the number of blocks is followed by the number of items and their range of tags.
  Index BlockCount() {
    const Index blocks = reader_.Bounded(Size());
    for (int i = 0; i < 3; ++i) Size();
    return blocks;
  }

  void AddTag(Index tag) {
    if (!rows_.emplace(tag, std::ssize(rows_)).second) {
      reader_.Refuse(fmt::format("node {} is listed twice", tag));
    }
  }

  void ReadPosition() {
    for (int axis = 0; axis < 3; ++axis) parts_.coordinates.push_back(Real());
  }

  void ReadNodeList() {
    for (Index left = CountLine(); left > 0; --left) {
      AddTag(Int());
      ReadPosition();
    }
  }

  void ReadNodeBlocks() {
    for (Index blocks = BlockCount(); blocks > 0; --blocks) {
      const Index dimension = Int();
      Int();  // The entity.
      const Index parameters = Int() != 0 ? dimension : 0;
      const Index count = reader_.Bounded(Size());
      for (Index i = 0; i < count; ++i) AddTag(Size());
      for (Index i = 0; i < count; ++i) {
        ReadPosition();
        for (Index j = 0; j < parameters; ++j) Real();
      }
    }
  }

  void ReadElement(Index type) {
    if (type < 1 || type > std::ssize(kTypes)) {
      reader_.Refuse(
          fmt::format("element type {}; the cells must be linear triangles or tetrahedra", type));
    }
    const auto [dimension, nodes] = kTypes[type - 1];
    const bool is_simplex = nodes == dimension + 1;
    if (!is_simplex) parts_.other_type[dimension] = type;
    for (int i = 0; i < nodes; ++i) {
      const Index tag = is_version_4_ ? Size() : Int();
      if (dimension < 2 || !is_simplex) continue;
      const auto row = rows_.find(tag);
      if (row == rows_.end()) reader_.Refuse(fmt::format("node {} is not in the file", tag));
      parts_.simplices[dimension].push_back(row->second);
    }
  }

  void ReadElementList() {
    for (Index left = CountLine(); left > 0;) {
      // A binary file gives the type and the number of tags once for a run of elements.
      if (!is_binary_) Int();
      const Index type = Int();
      const Index run = is_binary_ ? reader_.Bounded(Int()) : 1;
      const Index tags = reader_.Bounded(Int()) + (is_binary_ ? 1 : 0);
      for (Index i = 0; i < run; ++i, --left) {
        for (Index j = 0; j < tags; ++j) Int();
        ReadElement(type);
      }
    }
  }

  void ReadElementBlocks() {
    for (Index blocks = BlockCount(); blocks > 0; --blocks) {
      Int();  // The dimension.
      Int();  // The entity.
      const Index type = Int();
      for (Index left = reader_.Bounded(Size()); left > 0; --left) {
        Size();  // The tag.
        ReadElement(type);
      }
    }
  }

  WordReader& reader_;
  bool is_version_4_ = false;
  bool is_binary_ = false;
  bool big_endian_ = false;
  Index size_bytes_ = 8;
  std::unordered_map<Index, Index> rows_;  ///< Of the nodes, by tag.
  MeshParts parts_;
};

}  // namespace

MeshParts ReadGmsh(WordReader& reader) { return GmshReader(reader).Read(); }

}  // namespace hcov
