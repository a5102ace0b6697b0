#pragma once

#include <cstdint>
#include <functional>
#include <initializer_list>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

namespace hcov::client {
class Client;
}

namespace hcov::cli {

struct Option {
  std::string name;   ///< With its dashes; without any, a positional argument.
  std::string value;  ///< What the help shows for the value; empty for a flag.
  std::string help;
  bool required = false;
  bool repeatable = false;
};

struct OptionGroup {
  std::string title;
  std::vector<Option> options;
};

/// The options that the user gave, by name.
class Arguments {
 public:
  using Values = std::multimap<std::string, std::string>;

  explicit Arguments(Values values = {}) : values_(std::move(values)) {}

  const Values& values() const { return values_; }
  void Add(const std::string& name, std::string value) { values_.emplace(name, std::move(value)); }

  /// The same, less one option.
  Arguments Without(const std::string& name) const {
    Arguments rest = *this;
    rest.values_.erase(name);
    return rest;
  }

  /// Those of a model file of one kind: "part", "term", "survey" or "tables". Their keys have
  /// dashes before them, as options do.
  std::vector<const Arguments*> Sections(const std::string& kind) const;
  void AddSection(const std::string& kind, Arguments section);
  /// Those whose name is `name`, a dot and a part's name; and `name` itself, with an empty one.
  std::vector<std::string> PartsOf(const std::string& name) const;

  bool Has(const std::string& name) const { return values_.contains(name); }
  std::string Text(const std::string& name, const std::string& fallback = "") const;
  /// Each value of a repeatable option, in the order given.
  std::vector<std::string> Texts(const std::string& name) const;
  /// A value with commas between its items.
  std::vector<std::string> List(const std::string& name) const;
  /// Refuses a value that is not a finite number.
  std::optional<double> Number(const std::string& name) const;
  /// Refuses a value that is not a whole number, or is below `least`.
  std::optional<std::int64_t> Integer(const std::string& name, std::int64_t least) const;
  /// For an option that takes a number or a file.
  bool IsNumber(const std::string& name) const;

  /// The name that was given, or an empty one. Refuses two.
  std::string AtMostOneOf(std::initializer_list<const char*> names) const;
  /// Also refuses none.
  std::string OneOf(std::initializer_list<const char*> names) const;

  /// If set, the command uses it in place of connecting.
  const client::Client* client = nullptr;

 private:
  Values values_;
  std::multimap<std::string, std::shared_ptr<const Arguments>> sections_;
};

struct Command {
  std::string name;
  std::string summary;
  std::vector<OptionGroup> groups = {};
  std::string examples = {};
  std::function<void(const Arguments&)> run = nullptr;
  std::vector<Command> subcommands = {};  ///< In place of the three above.
};

Command MatvecCommand();
Command ProjectCommand();
Command SolveCommand();
Command InvertCommand();
Command KrigeCommand();
Command FitCommand();
Command VariogramCommand();
Command DesignCommand();
Command KalmanCommand();
Command FilterCommand();
Command KleCommand();
Command SampleCommand();
Command RaysCommand();
Command CacheCommand();
/// It collects results through `commands`, which must outlive it.
Command JobCommand(const std::vector<Command>& commands);
Command CallCommand();

/// Adds what a job would have to keep of a command, as it was typed.
Arguments WithJobNote(Arguments typed, const Command& command);

}  // namespace hcov::cli
