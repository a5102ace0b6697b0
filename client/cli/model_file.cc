#include "client/cli/model_file.h"

#include <fmt/format.h>
#include <toml++/toml.h>

#include <algorithm>
#include <filesystem>
#include <map>
#include <set>

#include "client/formats/file.h"
#include "client/formats/number.h"
#include "client/formats/text.h"
#include "core/base/error.h"
#include "core/base/spelling.h"

namespace hcov::cli {
namespace {

using Keys = std::map<std::string, Option>;

// NOLINTNEXTLINE(misc-no-recursion): commands nest once.
void AddKeys(const Command& command, Keys& keys) {
  for (const OptionGroup& group : command.groups) {
    for (const Option& option : group.options) keys.emplace(option.name.substr(2), option);
  }
  for (const Command& inner : command.subcommands) AddKeys(inner, keys);
}

/// What a kind of section may hold, sections included.
std::vector<std::string_view> KeysOf(const std::string& kind) {
  if (kind == "tables") return {"file", "crop", "fill", "minus", "least", "factor"};
  if (kind == "survey") {
    return {"operator",        "rays",         "sites",        "site-scale", "site-drift",
            "site-prior-mean", "baseline",     "obs",          "obs-times",  "noise",
            "noise-sd",        "noise-kernel", "noise-points", "site-times", "site-zones",
            "site-lengths",    "site-angles"};
  }
  std::vector<std::string_view> keys = {
      "grid",       "points",      "mask",        "lonlat",           "kernel",
      "covariance", "times",       "time-kernel", "time-covariance",  "scale",
      "model",      "method",      "multiple",    "lengths",          "angles",
      "zones",      "zone-kernel", "variables",   "coregionalization"};
  if (kind == "part") {
    keys.insert(keys.end(), {"name", "term", "drift", "prior-mean", "aggregate", "regions", "areas",
                             "area-factor", "windows", "durations", "transform"});
  }
  return keys;
}

bool IsPlainName(std::string_view name) {
  return !name.empty() && std::ranges::all_of(name, [](unsigned char c) {
    return std::isalnum(c) != 0 || c == '_' || c == '-';
  });
}

class Reader {
 public:
  Reader(std::string path, const Command& command, const std::vector<Command>& all)
      : path_(std::move(path)) {
    AddKeys(command, own_);
    known_ = own_;
    for (const Command& other : all) AddKeys(other, known_);
    known_.erase("config");
    for (const char* key : {"file", "minus"}) known_.emplace(key, Option{key, "T", ""});
    for (const char* key : {"fill", "least", "factor", "multiple"}) {
      known_.emplace(key, Option{key, "V", ""});
    }
    known_.emplace("crop", Option{"crop", "", ""});
  }

  Arguments Read(Arguments typed) {
    toml::table root;
    try {
      root = toml::parse(InputFile(path_).bytes());
    } catch (const toml::parse_error& error) {
      Fail(ErrorCode::kInvalidArgument, "{}: line {}: {}", path_, error.source().begin.line,
           error.description());
    }
    if (const toml::table* tables = root["tables"].as_table()) {
      for (const auto& [name, table] : *tables) tables_.emplace(name.str());
    }
    std::vector<std::string_view> keys = {"part", "term", "survey", "tables"};
    for (const auto& [key, option] : known_) {
      if (option.name.starts_with("--") || key == "multiple") keys.push_back(key);
    }
    Arguments from_file;
    for (const auto& [key, node] : root) {
      const std::string name(key.str());
      CheckKey(name, node, keys);
      const bool is_section = !known_.contains(name);
      if (is_section || own_.contains(name) || name == "multiple") {
        AddEntry(name, node, is_section ? typed : from_file);
      }
    }
    const Arguments flags = typed;
    for (const auto& [name, value] : from_file.values()) {
      if (!flags.Has(name.substr(0, name.find('.')))) typed.Add(name, value);
    }
    return typed;
  }

 private:
  void Check(bool holds, const toml::node& node, const std::string& complaint) const {
    Require(holds, "{}: line {}: {}", path_, node.source().begin.line, complaint);
  }

  void CheckKey(const std::string& key, const toml::node& node,
                const std::vector<std::string_view>& keys) const {
    if (std::ranges::count(keys, key) > 0) return;
    const std::string hint = Suggestion(key, keys);
    Check(
        false, node,
        fmt::format(
            "unknown key {}; {}", Quoted(key),
            !hint.empty() ? hint.substr(0, hint.find_last_not_of(' ') + 1)
            : known_.contains(key)
                ? "it belongs elsewhere, and a key of the whole file goes before the first section"
                : "keys are options without their dashes"));
  }

  // NOLINTBEGIN(misc-no-recursion): a part may have terms.
  Arguments Section(const std::string& kind, const toml::node& node) const {
    Check(node.is_table(), node, fmt::format("{} must hold sections", kind));
    Arguments section;
    for (const auto& [key, value] : *node.as_table()) {
      CheckKey(std::string(key.str()), value, KeysOf(kind));
      AddEntry(std::string(key.str()), value, section);
    }
    Check(kind != "part" || IsPlainName(section.Text("--name")), node,
          "a part needs a name, of letters, digits, '_' and '-'");
    Check(kind != "tables" || section.Has("--file"), node, "a table needs a file");
    return section;
  }

  void AddEntry(const std::string& key, const toml::node& node, Arguments& to) const {
    if (key == "tables") {
      Check(node.is_table(), node, "write [tables.NAME]");
      for (const auto& [name, table] : *node.as_table()) {
        Arguments section = Section(key, table);
        section.Add("--name", std::string(name.str()));
        to.AddSection(key, std::move(section));
      }
    } else if (!known_.contains(key)) {
      Check(node.is_array_of_tables(), node, fmt::format("write [[{}]]", key));
      for (const toml::node& item : *node.as_array()) to.AddSection(key, Section(key, item));
    } else if (const toml::table* by_part = node.as_table()) {
      Check(key == "operator" || key == "rays" || key == "sites", node,
            fmt::format("{} takes one value; what belongs to a part goes in its [[part]]", key));
      for (const auto& [part, value] : *by_part) {
        AddValues(fmt::format("--{}.{}", key, part.str()), known_.at(key), value, to);
      }
    } else {
      AddValues("--" + key, known_.at(key), node, to);
    }
  }
  // NOLINTEND(misc-no-recursion)

  void AddValues(const std::string& name, const Option& option, const toml::node& node,
                 Arguments& to) const {
    if (option.value.empty()) {
      Check(node.is_boolean(), node, fmt::format("{} must be true or false", name.substr(2)));
      if (node.value_or(false)) to.Add(name, "true");
      return;
    }
    const toml::array* list = node.as_array();
    if (list == nullptr) return to.Add(name, TextOf(name, option, node));
    Check(!list->empty() && (option.repeatable || option.value == "NAMES"), node,
          fmt::format("{} takes one value", name.substr(2)));
    std::vector<std::string> texts;
    for (const toml::node& item : *list) texts.push_back(TextOf(name, option, item));
    if (!option.repeatable) texts = {fmt::format("{}", fmt::join(texts, ","))};
    for (const std::string& text : texts) to.Add(name, text);
  }

  std::string TextOf(const std::string& name, const Option& option, const toml::node& node) const {
    if (const auto* whole = node.as_integer()) return std::to_string(whole->get());
    if (const auto* real = node.as_floating_point()) return fmt::format("{}", real->get());
    const std::string text = node.value_or(std::string());
    Check(!text.empty(), node,
          fmt::format("{} must be a number or text in quotes", name.substr(2)));
    return NamesFile(option, text) ? (std::filesystem::path(path_).parent_path() / text).string()
                                   : text;
  }

  bool NamesFile(const Option& option, const std::string& text) const {
    static const std::set<std::string_view> files = {"T", "M", "AXES", "FILE", "DIR"};
    static const std::set<std::string_view> words = {"none", "constant", "linear", "quadratic",
                                                     "all"};
    if (option.value == "DIR") return true;
    return std::ranges::any_of(Split(option.value, '|'),
                               [](auto form) { return files.contains(form); }) &&
           !words.contains(text) && !tables_.contains(text) &&
           !ParseNumber(Split(Split(text, ':')[0], ',')[0]);
  }

  std::string path_;
  Keys own_;
  Keys known_;
  std::set<std::string> tables_;
};

}  // namespace

Arguments WithModelFile(Arguments typed, const Command& command, const std::vector<Command>& all) {
  if (!typed.Has("--config")) return typed;
  Reader reader(typed.Text("--config"), command, all);
  Arguments merged = reader.Read(std::move(typed));
  for (const OptionGroup& group : command.groups) {
    for (const Option& option : group.options) {
      const bool is_excused =
          (option.name == "--obs" &&
           (!merged.Sections("survey").empty() || merged.Has("--series"))) ||
          (option.name == "--out" && (merged.Has("--explain") || merged.Has("--detach")));
      Require(!option.required || is_excused || merged.Has(option.name),
              "{} is required, here or in {}", option.name, merged.Text("--config"));
    }
  }
  return merged;
}

}  // namespace hcov::cli
