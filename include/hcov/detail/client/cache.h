#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "hcov/detail/client/model.h"

// Text in these comes from other users: pass it through Printable before it reaches a terminal.

namespace hcov::client {

/// An object in the server's memory.
struct CacheEntry {
  std::string id;
  std::string kind;         ///< Such as "operator". For display only.
  std::string description;  ///< Such as the kernel. For display only.
  std::string method;       ///< Empty if it has none.
  Index unknowns = 0;
  double tolerance = 0;  ///< The inner one that it was built to; 0 if it is exact.
  std::uint64_t bytes = 0;
  double build_seconds = 0;
  std::uint64_t hits = 0;
  double idle_seconds = 0;
  bool pinned = false;
  std::vector<std::string> users;  ///< Only admins are told.
};

/// The ranks at one depth of an operator's tree, whose root is level 0.
struct LevelRanks {
  int level = 0;
  Index nodes = 0;
  double mean_rank = 0;
  Index largest_rank = 0;
};

/// A rectangle of an operator in the order of its tree. It also stands for its mirror image.
struct Block {
  Index row = 0;
  Index column = 0;
  Index rows = 0;
  Index columns = 0;
  std::optional<Index> rank;  ///< Absent if it is dense.
};

struct EntryDetails {
  CacheEntry entry;
  std::vector<LevelRanks> levels;  ///< Only for an operator in a hierarchical format.
  std::vector<Block> blocks;       ///< Only for an operator, and of a large one only some.
};

/// What every user may know of a published model.
struct PublishedModel {
  std::string name;
  std::string owner;
  Index unknowns = 0;
  std::string kernel;          ///< Empty for an explicit covariance.
  std::vector<GridAxis> grid;  ///< Empty unless the geometry is a grid.
  bool lonlat = false;
  std::uint64_t bytes = 0;                  ///< What it counts against its owner's quota.
  bool durable = false;                     ///< It outlives the server's process.
  Index times = 0;                          ///< 0 unless it is a space-time model.
  std::vector<PublishedModel> parts = {};   ///< Its blocks, each under its own name.
  std::vector<std::string> variables = {};  ///< If it has several, `times` is their number.
};

}  // namespace hcov::client
