#include "server/layers/eigenmodes.h"

#include <algorithm>
#include <optional>

#include "core/base/archive.h"
#include "core/inference/eigenmodes_mass.h"
#include "core/inference/eigenmodes_product.h"
#include "core/operator/tighten.h"
#include "core/solver/separable.h"
#include "server/layers/factor.h"
#include "server/layers/ordinary.h"

namespace hcov::server {
namespace {

// How far past a count to look for an entry that has more modes.
constexpr Index kMostExtraModes = 256;

void SaveModes(const Eigenmodes& found, Writer& writer) {
  WriteVersion(writer);
  writer.WriteMatrix(found.values);
  writer.WriteMatrix(found.modes);
  writer.WriteMatrix(found.residuals);
  writer.Write(found.total_variance);
  writer.Write(found.error_estimate);
  writer.WriteFlag(found.converged);
}

std::shared_ptr<const Eigenmodes> LoadModes(Reader& reader, Index size) {
  ReadVersion(reader);
  Eigenmodes found = {.values = reader.ReadMatrix<Vector>(),
                      .modes = reader.ReadMatrix<Matrix>(),
                      .residuals = reader.ReadMatrix<Vector>(),
                      .total_variance = reader.Read<double>(),
                      .error_estimate = reader.Read<double>(),
                      .converged = reader.ReadFlag()};
  const Index count = found.values.size();
  RequireIntact(count > 0 && HasShape(found.modes, size, count) && found.residuals.size() == count,
                "modes");
  return MakeCached(std::move(found)).value;
}

Key MassKey(const MassInput& mass, Job& job) {
  if (const auto* dense = std::get_if<DenseInput>(&mass.array)) return KeyOf(*dense, job);
  if (const auto* sparse = std::get_if<SparseInput>(&mass.array)) return KeyOf(*sparse);
  return {};
}

// A reservation that std::optional can replace.
struct Room {
  Room(const Job& job, std::string_view what, double bytes) : held(job.Reserve(what, bytes)) {}
  Cache::Reservation held;
};

// A scale or weights as a product in time and space, if they are one to rounding. Null stands for
// ones. Values that are not valid are left for the general method to refuse.
std::optional<OuterProduct> Separate(const DenseInput* input, const SpaceTimeInput& factors,
                                     double tolerance) {
  const Index points = factors.space->size();
  if (input == nullptr)
    return OuterProduct{Vector::Ones(factors.time->size()), Vector::Ones(points)};
  const auto values = input->AsVector();
  if (!values.allFinite() || values.minCoeff() < 0) return std::nullopt;
  OuterProduct product = NearestProduct(values, points);
  if (product.Deviation(values) > std::min(1e-12, 0.1 * tolerance)) return std::nullopt;
  return product;
}

// The entries for one Q and M. They come in decades of tolerance.
class ModeLayers {
 public:
  ModeLayers(Job& job, const PriorLayers& prior, const MassInput& mass,
             const EigenmodeOptions& options)
      : job_(job), prior_(prior), mass_(mass), options_(options), mass_key_(MassKey(mass, job)) {
    CheckEigenmodeOptions(options, size());
    RequireOrdinary(prior.model(), "modes need");
    options_.tolerance = RoundToDecade(options.tolerance);
  }

  Cached<Eigenmodes> Get() const { return GetEntry(options_, true); }

  // An entry that is there already, with as many modes or more and as tight a tolerance or tighter.
  Cached<Eigenmodes> FindAtHand() const {
    const Index most = options_.count > 0 ? std::min(size(), options_.count + kMostExtraModes) : 0;
    const std::vector<double> decades = DecadesFrom(options_.tolerance);
    for (Index count = options_.count; count <= most; ++count) {
      for (const double decade : decades) {
        const EigenmodeOptions other = {count, options_.energy, decade};
        const Key key = KeyFor(other);
        if (!job_.Has(key, Job::Place::kMemory) && !job_.Has(key, Job::Place::kDisk)) continue;
        auto entry = GetEntry(other, false);
        if (entry && entry->error_estimate <= options_.tolerance) return entry;
      }
    }
    return {};
  }

 private:
  Index size() const { return prior_.model().size(); }

  Key KeyFor(const EigenmodeOptions& options) const {
    return MakeKey("eigenmodes", prior_.key(), mass_key_, options.count, options.energy,
                   options.tolerance);
  }

  std::string DescribeWork(Index count) const {
    if (options_.count > 0) return fmt::format("count: {} modes of {} unknowns", count, size());
    return fmt::format("energy: {}, with room for {} modes of {} unknowns,", options_.energy, count,
                       size());
  }

  Cached<Eigenmodes> GetEntry(const EigenmodeOptions& options, bool may_build) const {
    const Key key = KeyFor(options);
    const std::string detail = options.count > 0
                                   ? fmt::format("{} modes", options.count)
                                   : fmt::format("{} of the variance", options.energy);
    return job_.Get<Eigenmodes>(key, prior_.Describe("eigenmodes", detail, options.tolerance), [&] {
      const std::string what = DescribeWork(std::max<Index>(options.count, 1));
      auto found = job_.LoadOrBuild<Eigenmodes>(
          key, {.what = what, .load = [&](Reader& reader) { return LoadModes(reader, size()); }});
      if (!found && may_build) {
        // Built apart from the recipe, as the memory that it takes shows only along the way.
        found = BuildFromFactors();
        if (!found) {
          job_.cache().RequireFits(what, EigenmodeBytes(size(), options.count));
          found = Build();
        }
        job_.LoadOrBuild<Eigenmodes>(
            key, {.what = what, .build = [&] { return found; }, .save = SaveModes});
      }
      return Cached<Eigenmodes>{found,
                                found ? BytesOf(found->modes) + 2 * BytesOf(found->values) : 0};
    });
  }

  Cached<SparseMatrix> GetMass() const {
    if (mass_key_.empty()) return {};
    return job_.Derive<SparseMatrix>(MakeKey("mass", mass_key_), [&] {
      const auto* dense = std::get_if<DenseInput>(&mass_.array);
      const auto* sparse = std::get_if<SparseInput>(&mass_.array);
      const Index entries = dense ? dense->raw.size() : sparse->entries();
      // Checking it takes the matrix, its transpose and their sum, and a few vectors.
      const auto room = job_.Reserve(fmt::format("mass: {} entries", entries),
                                     64 * static_cast<double>(entries + size()));
      const auto matrix = std::make_shared<const SparseMatrix>(
          mass_.is_weights
              ? MassFromWeights(dense->AsVector())
              : CheckedMass(dense ? *ToSparse(*dense) : *ToSparse(*sparse), job_.context()));
      return Cached<SparseMatrix>{matrix, SparseBytes(*matrix)};
    });
  }

  std::shared_ptr<const Eigenmodes> Build() const {
    const Cached<SparseMatrix> mass = GetMass();
    Eigenmodes found;
    const auto attempt = [&](double operator_tolerance) {
      found = {};
      const double decade = prior_.ChooseDecade(operator_tolerance);
      const Cached<Covariance> covariance = prior_.GetCovariance(decade);
      std::optional<Room> room;
      const auto reserve = [&](Index count, double bytes) {
        room.emplace(job_, DescribeWork(count), bytes);
      };
      found =
          FindEigenmodes(*covariance.value, mass.value.get(), options_, job_.context(), reserve);
      return Attempt{found.error_estimate, found.converged ? decade : 0};
    };
    TightenUntil(options_.tolerance, options_.tolerance, prior_.is_exact(), attempt);
    return MakeCached(std::move(found)).value;
  }

  // Null unless Q M is a Kronecker product.
  std::shared_ptr<const Eigenmodes> BuildFromFactors() const {
    const ModelInput& model = prior_.model();
    const SpaceTimeInput* factors = model.factors();
    if (factors == nullptr || (!mass_key_.empty() && !mass_.is_weights)) return nullptr;
    std::optional<Room> room;
    room.emplace(job_, DescribeWork(std::max<Index>(options_.count, 1)),
                 8 * static_cast<double>(size()));
    const auto scale =
        Separate(model.scale ? &*model.scale : nullptr, *factors, options_.tolerance);
    const auto* given = std::get_if<DenseInput>(&mass_.array);
    const auto weights = Separate(given, *factors, options_.tolerance);
    if (!scale || !weights || (given != nullptr && given->AsVector().minCoeff() == 0))
      return nullptr;

    const WeightedFactor time(job_, *factors->time, scale->time);
    const WeightedFactor space(job_, *factors->space, scale->space);
    const auto reserve = [&](Index count, double bytes) {
      room.emplace(job_, DescribeWork(count), bytes);
    };
    return MakeCached(MultiplyEigenmodes(
                          AsModeFactor(time, weights->time), AsModeFactor(space, weights->space),
                          OverallVariance(model) * scale->multiplier * scale->multiplier,
                          weights->multiplier, options_, reserve))
        .value;
  }

  // The errors of the two factors add up, so each gets the next decade.
  ModeFactor AsModeFactor(const WeightedFactor& factor, const Vector& weights) const {
    const auto find = [this, &factor, &weights](Index count) {
      MassInput mass;
      if (!weights.isOnes(0)) mass = {.array = AsInput("weights", weights), .is_weights = true};
      const EigenmodeOptions options = {.count = count, .tolerance = options_.tolerance / 10};
      return ModeLayers(job_, factor.prior(), mass, options).Get().value;
    };
    return {weights.size(), find};
  }

  Job& job_;
  const PriorLayers& prior_;
  const MassInput& mass_;
  EigenmodeOptions options_;
  Key mass_key_;  ///< Empty for the identity.
};

}  // namespace

Cached<Eigenmodes> GetEigenmodes(Job& job, const PriorLayers& prior,
                                 const EigenmodeOptions& options) {
  return ModeLayers(job, prior, {}, options).Get();
}

Cached<Eigenmodes> ComputeEigenmodes(Job& job, const ModelInput& model, const MassInput& mass,
                                     const EigenmodeOptions& options) {
  const PriorLayers prior(job, model, 0);
  const ModeLayers layers(job, prior, mass, options);
  Cached<Eigenmodes> found = layers.FindAtHand();
  if (!found) found = layers.Get();
  // Conclude would blame rounding.
  const bool stalled = !found->converged && found->error_estimate > options.tolerance;
  job.Conclude(prior.method(), found.total_bytes(), found->error_estimate,
               stalled ? found->error_estimate : options.tolerance);
  if (stalled) {
    job.Warn(fmt::format(
        "tolerance: {:g} was not met; the eigenvalues lie so close together that the iteration "
        "stopped at an estimated error of {:.1e}",
        options.tolerance, found->error_estimate));
  }
  return found;
}

}  // namespace hcov::server
