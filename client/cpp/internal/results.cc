#include "client/cpp/internal/results.h"

#include <algorithm>
#include <cctype>

#include "hcov/detail/client/error.h"
#include "hcov/v1/cache.pb.h"
#include "hcov/v1/published.pb.h"
#include "hcov/v1/report.pb.h"
#include "hcov/v1/solve.pb.h"

namespace hcov::client {
namespace {

void RequireWellFormed(bool holds) {
  if (!holds) throw Error(ErrorCode::kInternal, "a result from the server does not fit its shape");
}

// "CACHE_OUTCOME_BUILT" becomes "built".
std::string LastWord(const std::string& enumerator) {
  std::string word = enumerator.substr(enumerator.rfind('_') + 1);
  for (char& letter : word) letter = static_cast<char>(std::tolower(letter));
  return word;
}

}  // namespace

template <typename Result>
void Assembler<Result>::Add(const v1::ArrayChunk& chunk) {
  if (!started_) {
    RequireWellFormed(chunk.shape_size() == 1 || chunk.shape_size() == 2);
    const Index columns = chunk.shape_size() == 2 ? chunk.shape(1) : 1;
    RequireWellFormed(chunk.shape(0) >= 0 && columns >= 0);
    RequireWellFormed(columns == 1 || !Result::IsVectorAtCompileTime);
    result_.resize(chunk.shape(0), columns);
    started_ = true;
  }
  const std::string& data = chunk.data();
  RequireWellFormed(filled_bytes_ + data.size() <= result_.size() * sizeof(double));
  std::copy(data.begin(), data.end(), reinterpret_cast<char*>(result_.data()) + filled_bytes_);
  filled_bytes_ += data.size();
}

template <typename Result>
Result Assembler<Result>::Take() {
  RequireWellFormed(started_ && filled_bytes_ == result_.size() * sizeof(double));
  return std::move(result_);
}

template class Assembler<Matrix>;
template class Assembler<Vector>;

Report DecodeReport(const v1::Report& message) {
  Report report;
  report.method = MethodName(message.method());
  report.cache = LastWord(v1::CacheOutcome_Name(message.cache()));
  report.bytes = message.bytes();
  report.error_estimate = message.error_estimate();
  report.warnings.assign(message.warnings().begin(), message.warnings().end());
  report.build_seconds = message.build_seconds();
  report.compute_seconds = message.compute_seconds();
  return report;
}

std::optional<Plan> DecodePlan(const v1::Report& message) {
  if (!message.has_plan()) return std::nullopt;
  return Plan{message.plan().route(), message.plan().seconds(), message.plan().bytes()};
}

void DecodeSummary(const v1::SolveSummary& summary, Report& report) {
  if (summary.has_residual()) report.residual = summary.residual();
  if (summary.has_log_determinant()) report.log_determinant = summary.log_determinant();
  report.solver = SolverName(summary.solver());
  report.preconditioner = summary.preconditioner();
  report.iterations = summary.iterations();
}

CacheEntry DecodeEntry(const v1::CacheEntry& message) {
  return {.id = message.id(),
          .kind = message.kind(),
          .description = message.description(),
          .method = message.method() == v1::METHOD_UNSPECIFIED ? "" : MethodName(message.method()),
          .unknowns = message.unknowns(),
          .tolerance = message.tolerance(),
          .bytes = message.bytes(),
          .build_seconds = message.build_seconds(),
          .hits = message.hits(),
          .idle_seconds = message.idle_seconds(),
          .pinned = message.pinned(),
          .users = {message.users().begin(), message.users().end()}};
}

EntryDetails DecodeDetails(const v1::DescribeEntryResponse& message) {
  EntryDetails details;
  details.entry = DecodeEntry(message.entry());
  for (const v1::LevelRanks& at : message.levels()) {
    details.levels.push_back({at.level(), at.nodes(), at.mean_rank(), at.largest_rank()});
  }
  for (const v1::Block& block : message.blocks()) {
    details.blocks.push_back({block.row(), block.column(), block.rows(), block.columns(),
                              block.has_rank() ? std::optional(block.rank()) : std::nullopt});
  }
  return details;
}

std::vector<GridAxis> DecodeGrid(const v1::Grid& message) {
  std::vector<GridAxis> grid;
  for (const v1::GridAxis& axis : message.axes()) {
    grid.push_back({axis.lower(), axis.upper(), axis.cells()});
  }
  return grid;
}

// NOLINTNEXTLINE(misc-no-recursion): as deep as parts nest.
PublishedModel DecodeModel(const v1::PublishedModel& message) {
  std::vector<PublishedModel> parts;
  for (const v1::PublishedModel& part : message.parts()) parts.push_back(DecodeModel(part));
  return {.name = message.name(),
          .owner = message.owner(),
          .unknowns = message.unknowns(),
          .kernel = message.kernel(),
          .grid = DecodeGrid(message.grid()),
          .lonlat = message.lonlat(),
          .bytes = message.bytes(),
          .durable = message.durable(),
          .times = message.times(),
          .parts = std::move(parts),
          .variables = {message.variables().begin(), message.variables().end()}};
}

std::string SolverName(int solver) {
  return solver == v1::SOLVER_UNSPECIFIED ? "auto" : LastWord(v1::Solver_Name(solver));
}

std::string MethodName(int method) {
  return method == v1::METHOD_UNSPECIFIED ? "auto" : LastWord(v1::Method_Name(method));
}

}  // namespace hcov::client
