#include <fmt/format.h>

#include "client/cli/calling.h"
#include "client/cli/connection.h"
#include "client/cli/display.h"
#include "client/cli/model_options.h"
#include "client/cli/report.h"
#include "client/formats/file.h"
#include "client/formats/plot/blocks.h"
#include "client/formats/result_folder.h"
#include "hcov/detail/client/text.h"

namespace hcov::cli {
namespace {

using client::Printable;
using Rows = std::vector<std::vector<std::string>>;
using Action = std::function<void(const Arguments&, const Connection&)>;

constexpr std::size_t kShownDigits = 12;

std::string Tolerance(const client::CacheEntry& entry) {
  return entry.tolerance > 0 ? fmt::format("{:.0e}", entry.tolerance) : "exact";
}

std::string Users(const client::CacheEntry& entry) {
  return fmt::format("{}", fmt::join(entry.users, " "));
}

void List(const Arguments& arguments, const Connection& service) {
  const std::vector<client::CacheEntry> entries = service->ListEntries();
  if (arguments.Has("--json")) return fmt::print("{}", EntriesJson(entries));
  Rows rows = {{"ENTRY", "KIND", "METHOD", "UNKNOWNS", "TOL", "MEMORY", "BUILD", "HITS", "IDLE",
                "PINNED", "USERS", "DESCRIPTION"}};
  for (const client::CacheEntry& entry : entries) {
    rows.push_back({entry.id.substr(0, kShownDigits), entry.kind, entry.method,
                    std::to_string(entry.unknowns), Tolerance(entry), ReadableBytes(entry.bytes),
                    ReadableSeconds(entry.build_seconds), std::to_string(entry.hits),
                    ReadableSeconds(entry.idle_seconds), entry.pinned ? "yes" : "no", Users(entry),
                    entry.description});
  }
  PrintTable(std::move(rows));
}

void PrintDetails(const client::EntryDetails& details) {
  const client::CacheEntry& entry = details.entry;
  PrintTable({{"entry", entry.id},
              {"kind", entry.kind},
              {"description", entry.description},
              {"method", entry.method},
              {"unknowns", std::to_string(entry.unknowns)},
              {"tolerance", Tolerance(entry)},
              {"memory", ReadableBytes(entry.bytes)},
              {"build", ReadableSeconds(entry.build_seconds)},
              {"hits", std::to_string(entry.hits)},
              {"idle", ReadableSeconds(entry.idle_seconds)},
              {"pinned", entry.pinned ? "yes" : "no"},
              {"users", Users(entry)}});
  if (details.levels.empty()) return;
  Rows rows = {{"LEVEL", "NODES", "MEAN RANK", "LARGEST RANK"}};
  for (const client::LevelRanks& at : details.levels) {
    rows.push_back({std::to_string(at.level), std::to_string(at.nodes),
                    fmt::format("{:.1f}", at.mean_rank), std::to_string(at.largest_rank)});
  }
  fmt::print("\n");
  PrintTable(std::move(rows));
}

void DrawBlocks(const client::EntryDetails& details, ResultFolder& folder) {
  const client::CacheEntry& entry = details.entry;
  if (details.blocks.empty()) {
    return PrintWarnings({"this entry has no blocks to draw"});
  }
  std::vector<plot::MatrixBlock> blocks;
  for (const client::Block& block : details.blocks) {
    blocks.push_back({block.row, block.column, block.rows, block.columns, block.rank});
  }
  const std::string title = fmt::format("Blocks of Q: {}, {} unknowns, {}", entry.method,
                                        entry.unknowns, ReadableBytes(entry.bytes));
  WriteFile(folder.Stage("blocks.png"), plot::PlotBlocks(blocks, title));
  folder.Commit();
}

void Describe(const Arguments& arguments, const Connection& service) {
  std::optional<ResultFolder> folder;
  if (arguments.Has("--out")) folder.emplace(arguments.Text("--out"));
  const client::EntryDetails details = service->DescribeEntry(arguments.Text("--entry"));
  if (folder) DrawBlocks(details, *folder);
  if (arguments.Has("--json")) return fmt::print("{}", DetailsJson(details));
  PrintDetails(details);
}

/// Calls `change` with the value of `option`, and then says `done`.
Action Change(void (client::Client::*change)(const std::string&) const, const char* option,
              const char* done) {
  return [=](const Arguments& arguments, const Connection& service) {
    ((*service).*change)(arguments.Text(option));
    fmt::print("{} {}\n", done, Printable(arguments.Text(option)));
  };
}

void Publish(const Arguments& arguments, const Connection& service) {
  Inputs inputs(arguments);
  const Prior prior = ReadPrior(inputs, service);
  const client::PublishedModel model =
      service->PublishModel(arguments.Text("--name"), prior.model, Calling(arguments).plain());
  std::vector<std::string> warnings = inputs.warnings();
  if (!model.durable) warnings.emplace_back("the server has no store, so the model ends with it");
  PrintWarnings(warnings);
  fmt::print("published {}: {} unknowns, {}\n", Printable(model.name), model.unknowns,
             ReadableBytes(model.bytes));
}

void ListModels(const Arguments& arguments, const Connection& service) {
  const std::vector<client::PublishedModel> models = service->ListModels();
  if (arguments.Has("--json")) return fmt::print("{}", ModelsJson(models));
  Rows rows = {{"NAME", "OWNER", "UNKNOWNS", "SIZE", "DURABLE", "KERNEL"}};
  for (const client::PublishedModel& model : models) {
    rows.push_back({model.name, model.owner, std::to_string(model.unknowns),
                    ReadableBytes(model.bytes), model.durable ? "yes" : "no", model.kernel});
  }
  PrintTable(std::move(rows));
}

Command Subcommand(const std::string& name, const std::string& summary, std::vector<Option> options,
                   const std::string& example, const Action& action) {
  return ServerCommand("cache", name, summary, {{"Options", std::move(options)}}, example, action);
}

}  // namespace

Command CacheCommand() {
  using client::Client;
  const Option json = {"--json", "", "Print JSON rather than a table"};
  const Option entry = {"--entry", "ID", "As 'hcov cache list' shows it; 8 digits will do", true};
  const Option name = {"--name", "NAME", "The name of the published model", true};
  const Option out = {"--out", "DIR", "Draw an operator's blocks as DIR/blocks.png"};
  const std::string an_entry = "--entry 3fa85f64";

  Command publish = Subcommand(
      "publish", "Let every user of the server use a model by name", {name, MissingOption()},
      "--name aquifer \\\n    --points wells.csv:x,y --kernel 'exponential(length=200)'", Publish);
  publish.groups.insert(publish.groups.begin() + 1, OwnPriorOptions());

  Command cache = {.name = "cache", .summary = "Look after a server's cache and published models"};
  cache.subcommands = {
      Subcommand("list", "List the entries in memory that you can see", {json}, "--json", List),
      Subcommand("describe", "Show an entry, with its ranks and blocks", {entry, out, json},
                 an_entry + " --out out", Describe),
      Subcommand("pin", "Keep an entry in memory", {entry}, an_entry,
                 Change(&Client::PinEntry, "--entry", "pinned")),
      Subcommand("unpin", "Let an entry make room for others again", {entry}, an_entry,
                 Change(&Client::UnpinEntry, "--entry", "unpinned")),
      Subcommand("evict", "Drop an entry from memory and from the store", {entry}, an_entry,
                 Change(&Client::EvictEntry, "--entry", "evicted")),
      publish,
      Subcommand("models", "List the published models", {json}, "--json", ListModels),
      Subcommand("unpublish", "Withdraw a published model", {name}, "--name aquifer",
                 Change(&Client::DeleteModel, "--name", "unpublished"))};
  return cache;
}

}  // namespace hcov::cli
