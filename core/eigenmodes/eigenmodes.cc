#include "core/eigenmodes/eigenmodes.h"

#include <algorithm>
#include <optional>

#include "core/base/archive.h"
#include "core/base/error.h"
#include "core/base/refine.h"
#include "core/eigenmodes/mass.h"
#include "core/eigenmodes/product.h"
#include "core/model/arrays.h"
#include "core/model/checks.h"
#include "core/model/keys.h"
#include "core/model/weighted_factor.h"
#include "core/solver/separable.h"

namespace hcov {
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
  return Share(std::move(found));
}

Key MassKey(const MassInput& mass, Resources& resources) {
  const auto& [weights, matrix] = mass;
  return matrix ? MakeKey("mass matrix", KeyOf(resources, "mass", *matrix))
                : KeyOf(resources, weights);
}

// A scale or weights as a product in time and space, if they are one to rounding. Null stands for
// ones. Values that are not valid are left for the general method to refuse.
std::optional<OuterProduct> Separate(const Array* input, const SpaceTime& factors,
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
class ModeParts {
 public:
  ModeParts(Resources& resources, const PriorParts& prior, const MassInput& mass,
            const EigenmodeOptions& options)
      : resources_(resources),
        prior_(prior),
        mass_(mass),
        options_(options),
        mass_key_(MassKey(mass, resources)) {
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
        if (!resources_.Has(key, Resources::Place::kMemory) &&
            !resources_.Has(key, Resources::Place::kDisk))
          continue;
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

  void Reserve(Lease& room, Index count, double bytes) const {
    room = nullptr;
    room = resources_.Reserve(DescribeWork(count), bytes);
  }

  Cached<Eigenmodes> GetEntry(const EigenmodeOptions& options, bool may_build) const {
    const Key key = KeyFor(options);
    const std::string detail = options.count > 0
                                   ? fmt::format("{} modes", options.count)
                                   : fmt::format("{} of the variance", options.energy);
    return resources_.Get<Eigenmodes>(
        key, prior_.Describe("eigenmodes", detail, options.tolerance), [&] {
          // The memory that a build takes shows only along the way.
          Recipe<Eigenmodes> recipe = {
              .what = DescribeWork(std::max<Index>(options.count, 1)),
              .load = [&](Reader& reader) { return LoadModes(reader, size()); },
              .save = SaveModes};
          if (may_build) {
            recipe.build = [&] {
              if (auto found = BuildFromFactors()) return found;
              resources_.RequireFits(recipe.what, EigenmodeBytes(size(), options.count));
              return Build();
            };
          }
          return Hold(resources_.LoadOrBuild(key, recipe));
        });
  }

  Cached<SparseMatrix> GetMass() const {
    if (mass_key_.empty()) return {};
    return resources_.Derive<SparseMatrix>(MakeKey("mass", mass_key_), [&] {
      const auto given = mass_.matrix ? ToSparse(resources_, "mass", *mass_.matrix) : nullptr;
      const Index entries = given ? given->nonZeros() : size();
      // Checking it takes the matrix, its transpose and their sum, and a few vectors.
      const Lease room = resources_.Reserve(fmt::format("mass: {} entries", entries),
                                            64 * static_cast<double>(entries + size()));
      const auto matrix = std::make_shared<const SparseMatrix>(
          given ? CheckedMass(*given, resources_.context())
                : MassFromWeights(mass_.weights.value().AsVector()));
      return Cached<SparseMatrix>{matrix, SparseBytes(*matrix)};
    });
  }

  std::shared_ptr<const Eigenmodes> Build() const {
    const Cached<SparseMatrix> mass = GetMass();
    Eigenmodes found;
    Refine(OfOperator(options_.tolerance, options_.tolerance, prior_.is_exact()), [&](double aim) {
      found = {};
      const double decade = prior_.ChooseDecade(aim);
      const Cached<Covariance> covariance = prior_.GetCovariance(decade);
      Lease room;
      found = FindEigenmodes(*covariance.value, mass.value.get(), options_, resources_.context(),
                             std::bind_front(&ModeParts::Reserve, this, std::ref(room)));
      return Attempt{found.error_estimate, found.converged ? decade : 0,
                     covariance->accuracy().relative};
    });
    return Share(std::move(found));
  }

  // Null unless Q M is a Kronecker product.
  std::shared_ptr<const Eigenmodes> BuildFromFactors() const {
    const Prior& model = prior_.model();
    const SpaceTime* factors = model.factors();
    if (factors == nullptr || mass_.matrix) return nullptr;
    Lease room;
    Reserve(room, std::max<Index>(options_.count, 1), 8 * static_cast<double>(size()));
    const auto scale =
        Separate(model.scale ? &*model.scale : nullptr, *factors, options_.tolerance);
    const Array* given = mass_.weights ? &*mass_.weights : nullptr;
    const auto weights = Separate(given, *factors, options_.tolerance);
    if (!scale || !weights || (given != nullptr && given->AsVector().minCoeff() == 0))
      return nullptr;

    const WeightedFactor time(resources_, *factors->time, scale->time);
    const WeightedFactor space(resources_, *factors->space, scale->space);
    return Share(MultiplyEigenmodes(
        AsModeFactor(time, weights->time), AsModeFactor(space, weights->space),
        OverallVariance(model) * scale->multiplier * scale->multiplier, weights->multiplier,
        options_, std::bind_front(&ModeParts::Reserve, this, std::ref(room))));
  }

  // The errors of the two factors add up, so each gets the next decade.
  ModeFactor AsModeFactor(const WeightedFactor& factor, const Vector& weights) const {
    const auto find = [this, &factor, &weights](Index count) {
      MassInput mass;
      if (!weights.isOnes(0)) mass.weights = weights;
      const EigenmodeOptions options = {.count = count, .tolerance = options_.tolerance / 10};
      return ModeParts(resources_, PriorParts(factor.prior(), 0, factor.model().method), mass,
                       options)
          .Get()
          .value;
    };
    return {weights.size(), find};
  }

  Resources& resources_;
  const PriorParts& prior_;
  const MassInput& mass_;
  EigenmodeOptions options_;
  Key mass_key_;  ///< Empty for the identity.
};

}  // namespace

Cached<Eigenmodes> GetEigenmodes(Resources& resources, const PriorParts& prior,
                                 const EigenmodeOptions& options) {
  return ModeParts(resources, prior, {}, options).Get();
}

Cached<Eigenmodes> ComputeEigenmodes(Resources& resources, const Prior& prior,
                                     const MassInput& mass, Index count, double energy) {
  const Prior model = Checked(prior, kAlgebraTolerance);
  CheckColumn("weights", mass.weights, model.size(), "unknown");
  if (mass.matrix) {
    const auto [rows, columns] = ShapeOf(*mass.matrix);
    RequireIn("mass", rows == model.size() && columns == rows,
              "{} by {}; it must have a row and a column per unknown, {}", rows, columns,
              model.size());
  }
  const EigenmodeOptions options = {count, energy, model.tolerance};
  const PriorParts prior_parts(resources, model, 0);
  const ModeParts parts(resources, prior_parts, mass, options);
  Cached<Eigenmodes> found = parts.FindAtHand();
  if (!found) found = parts.Get();
  // Conclude would blame rounding.
  const bool stalled = !found->converged && found->error_estimate > options.tolerance;
  resources.Conclude(prior_parts.method(), found.total_bytes(), found->error_estimate,
                     stalled ? found->error_estimate : options.tolerance);
  if (stalled) {
    resources.Warn(fmt::format(
        "tolerance: {:g} was not met; the eigenvalues lie so close together that the iteration "
        "stopped at an estimated error of {:.1e}",
        options.tolerance, found->error_estimate));
  }
  return found;
}

}  // namespace hcov
