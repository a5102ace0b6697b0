#pragma once

#include <string>

#include "hcov/detail/client/array.h"
#include "hcov/detail/client/cache.h"
#include "hcov/detail/client/options.h"
#include "hcov/detail/client/report.h"

namespace hcov::v1 {
class ArrayChunk;
class CacheEntry;
class DescribeEntryResponse;
class Grid;
class PublishedModel;
class Report;
class SolveSummary;
}  // namespace hcov::v1

namespace hcov::client {

/// Joins the chunks of one result, straight into the matrix or vector that is returned.
template <typename Result>
class Assembler {
 public:
  void Add(const v1::ArrayChunk& chunk);
  /// Throws unless all of it has come.
  Result Take();
  /// The same, but empty if none of it has.
  Result TakeIfSent() { return started_ ? Take() : Result(); }

 private:
  Result result_;
  bool started_ = false;
  std::size_t filled_bytes_ = 0;
};

Report DecodeReport(const v1::Report& message);
std::optional<Plan> DecodePlan(const v1::Report& message);
void DecodeSummary(const v1::SolveSummary& summary, Report& report);
CacheEntry DecodeEntry(const v1::CacheEntry& message);
EntryDetails DecodeDetails(const v1::DescribeEntryResponse& message);
std::vector<GridAxis> DecodeGrid(const v1::Grid& message);
PublishedModel DecodeModel(const v1::PublishedModel& message);

/// The names that users know values of v1::Method and v1::Solver by.
std::string MethodName(int method);
std::string SolverName(int solver);

}  // namespace hcov::client
