#pragma once

#include <chrono>
#include <map>
#include <optional>

#include "core/base/cached.h"
#include "core/base/cost.h"
#include "core/base/key.h"
#include "hcov/detail/context.h"
#include "hcov/detail/matrix.h"
#include "hcov/detail/report.h"

namespace hcov {

class Reader;
class Writer;

/// Memory set aside for as long as this lives.
using Lease = std::shared_ptr<const void>;

/// The two ways to come by a costly value.
template <typename T>
struct Recipe {
  using Value = std::shared_ptr<const T>;

  std::string what;        ///< Names the work in a refusal, as "field: value".
  double build_bytes = 0;  ///< 0 for a build that sets its own memory aside.
  double load_bytes = 0;   ///< A load is also given as much as its file holds.
  /// Null to try the store alone.
  std::function<Value()> build = nullptr;
  /// Returns null if what was saved no longer serves.
  std::function<Value(Reader&)> load = nullptr;
  /// Runs after the request has gone. Null if the value is never saved.
  void (*save)(const T&, Writer&) = nullptr;
  /// Null if every value is.
  bool (*is_worth_saving)(const T&) = nullptr;
};

/// Ends a job that was only to plan.
struct Explained : std::exception {
  explicit Explained(Route planned) : route(std::move(planned)) {}

  Route route;
};

/// Core's only way to a cache, a store and a budget of memory: one request's use of them, and the
/// report that comes of it. For one thread.
class Resources {
 public:
  enum class Place : std::uint8_t { kMemory, kDisk };
  using Multiplier = std::function<Matrix(ConstMatrixRef x, const Context&)>;

  Resources(const Resources&) = delete;
  Resources& operator=(const Resources&) = delete;
  virtual ~Resources() = default;

  /// Within a build, the context of all the requests that wait for it.
  const Context& context() const { return *context_; }
  /// The same, with a memory limit of at least `bytes`: for a build that has reserved so much.
  Context ContextFor(double bytes) const;

  /// Where the entries of priors go.
  virtual Resources& ForPriors() { return *this; }

  /// Throws kResourceExhausted if work of this size can never fit. `what` reads "field: value".
  virtual void RequireFits(std::string_view what, double bytes) const = 0;
  bool Fits(double bytes) const;
  /// As RequireFits, and then sets the memory aside, waiting for it if need be.
  [[nodiscard]] virtual Lease Reserve(std::string_view what, double bytes) const = 0;

  /// A file may yet prove damaged, and either may go at any time, so this only guides a choice.
  virtual bool Has(const Key& key, Place place) const = 0;
  /// The first of the decades whose entry is in memory, or else the first that is on disk.
  std::optional<double> FirstAtHand(const std::vector<double>& decades,
                                    const std::function<Key(double)>& key_of) const;
  /// Keeps the file of an entry that is used through another from ageing.
  virtual void MarkUsed(const Key& /*key*/) const {}

  /// Gets a costly entry. On a miss `make` gets what the entry rests on, and calls LoadOrBuild. If
  /// it returns nothing, so does this.
  template <typename T>
  Cached<T> Get(const Key& key, const EntryInfo& info, const std::function<Cached<T>()>& make) {
    return TimeEntry(key, info, [&] { return make().template As<void>(); }).template As<T>();
  }

  /// Gets an entry that only converts input.
  template <typename T>
  Cached<T> Derive(const Key& key, const std::function<Cached<T>()>& derive) {
    return Get<T>(key, {}, derive);
  }

  /// The same for a small value, such as a choice that takes a look at every point.
  template <typename Compute>
  auto Remember(const Key& key, const Compute& compute) {
    using T = decltype(compute());
    return *Derive<T>(key, [&] { return Cached<T>{Share(compute())}; }).value;
  }

  /// Runs a costly check of input, unless it has passed before.
  void CheckOnce(const Key& key, const std::function<void()>& check);

  /// Loads the value from the store, or else builds it and has it saved. The report says which.
  template <typename T>
  std::shared_ptr<const T> LoadOrBuild(const Key& key, const Recipe<T>& recipe) {
    std::shared_ptr<const T> value;
    const auto load = [&](Reader& reader) { return (value = recipe.load(reader)) != nullptr; };
    if (recipe.load && Load(key, recipe.what, recipe.load_bytes, load)) return value;
    if (!recipe.build) return nullptr;
    const Lease room = recipe.build_bytes > 0 ? Reserve(recipe.what, recipe.build_bytes) : nullptr;
    value = recipe.build();
    if (recipe.save && (recipe.is_worth_saving == nullptr || recipe.is_worth_saving(*value))) {
      report_.cache = CacheOutcome::kBuilt;
      Save(key, value, [save = recipe.save, saved = value.get()](Writer& to) { save(*saved, to); });
    } else {
      NoteBuild();
    }
    return value;
  }

  /// Tells the report of a build that is not saved.
  void NoteBuild() { built_unsaved_ = true; }

  /// Runs `work`. The first request with this key may go ahead of those that arrive meanwhile, so
  /// that one request does a whole chain of builds and the rest find them done.
  virtual void RunInTurn(const Key& /*key*/, const std::function<void()>& work) { work(); }

  /// multiply(x) for one column, which may join those of other requests with the same `identity`.
  virtual Matrix MultiplyTogether(const void* /*identity*/, const Multiplier& multiply,
                                  ConstMatrixRef x) const {
    return multiply(x, context());
  }

  /// Whether a job is only to plan. It then throws its Route, as Explained, in place of running.
  bool explains() const { return explains_; }
  void ExplainOnly() { explains_ = true; }

  void Warn(std::string warning) { report_.warnings.push_back(std::move(warning)); }
  /// For work that starts again.
  void SetWarnings(std::vector<std::string> warnings) { report_.warnings = std::move(warnings); }
  /// Records what the answer rests on and what it achieved, with a warning if that falls short.
  void Conclude(Method method, std::size_t bytes, double error, double tolerance);
  const Report& report() const { return report_; }

 protected:
  using Entry = Cached<void>;
  using Maker = std::function<Entry()>;

  /// The context must outlive this.
  explicit Resources(const Context& context) : context_(&context) {}

  /// Empty on a miss.
  virtual Entry Find(const Key& key, const EntryInfo& info) = 0;
  virtual Entry Add(const Key& key, const EntryInfo& info, const Maker& make) = 0;
  virtual bool Load(const Key& /*key*/, std::string_view /*what*/, double /*bytes*/,
                    const std::function<bool(Reader&)>& /*load*/) {
    return false;
  }
  virtual void Save(const Key& /*key*/, const std::shared_ptr<const void>& /*value*/,
                    const std::function<void(Writer&)>& /*save*/) {}
  /// Since the request began.
  double Seconds() const;

  const Context* context_;
  Report report_;

 private:
  Entry TimeEntry(const Key& key, const EntryInfo& info, const Maker& make);

  std::chrono::steady_clock::time_point start_ = std::chrono::steady_clock::now();
  bool built_unsaved_ = false;
  bool explains_ = false;
};

/// Resources that share nothing. A costly entry lasts only while something holds it.
class OwnResources final : public Resources {
 public:
  /// Within the memory of the machine.
  explicit OwnResources(const Context& context) : Resources(context) {}
  /// For work within a request that is to stay out of its cache, and of its progress. All memory is
  /// set aside there, as `what`.
  OwnResources(const Resources& request, std::string what);
  /// The same for a survey that is used once: priors stay among the request's entries, and the
  /// latest entry of each kind lasts as long as this does.
  struct OfSurvey {};
  OwnResources(Resources& request, std::string what, OfSurvey /*tag*/);

  Resources& ForPriors() override { return priors_ != nullptr ? *priors_ : *this; }

  void RequireFits(std::string_view what, double bytes) const override;
  Lease Reserve(std::string_view what, double bytes) const override;
  bool Has(const Key& key, Place place) const override;

 private:
  struct Slot {
    std::weak_ptr<const void> value;
    Entry sizes;  ///< It also holds the value of an entry that only converts input.
  };

  Entry Find(const Key& key, const EntryInfo& info) override;
  Entry Add(const Key& key, const EntryInfo& info, const Maker& make) override;

  const Resources* request_ = nullptr;
  Resources* priors_ = nullptr;
  std::map<std::string, Entry> latest_;
  std::string what_;
  Context quiet_;
  std::map<Key, Slot> slots_;
};

/// Sets memory aside under one name, for a build that learns its needs as it goes.
struct Reserver {
  const Resources& resources;
  std::string what;

  Lease operator()(double bytes) const { return resources.Reserve(what, bytes); }
};

}  // namespace hcov
