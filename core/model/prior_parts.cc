#include "core/model/prior_parts.h"

#include "core/base/refine.h"
#include "core/kernel/evaluator.h"
#include "core/kernel/shapes.h"
#include "core/model/arrays.h"
#include "core/model/checks.h"
#include "core/operator/blocks.h"
#include "core/operator/build.h"
#include "core/operator/entries.h"
#include "core/operator/footprint.h"
#include "core/operator/kronecker.h"
#include "core/operator/picked.h"
#include "core/operator/serialize.h"
#include "core/operator/sparse_matrix.h"
#include "core/operator/sum.h"
#include "core/plan/routes.h"
#include "core/plan/thresholds.h"

namespace hcov {
namespace {

// The operand and result of a product, and of the check on four probes.
constexpr double kKroneckerBytesPerUnknown = 160;

std::string DescribeOperator(Index size, Method method) {
  return fmt::format("model: {} unknowns with method {}", size, MethodName(method));
}

Method LeadingMethod(const std::vector<std::shared_ptr<const PriorParts>>& parts) {
  const auto standing = [](const auto& part) {
    return std::pair(!IsExact(part->method()), part->model().size());
  };
  return std::ranges::max(parts, {}, standing)->method();
}

}  // namespace

// NOLINTBEGIN(misc-no-recursion): as deep as parts nest.
PriorParts::PriorParts(Resources& resources, const Prior& model, Index measurements)
    : PriorParts(PriorSource(resources, model), measurements, model.method) {}

PriorParts::PriorParts(const PriorSource& source, Index measurements, Method method, bool is_factor)
    : PriorSource(source), measurements_(measurements), asked_(method) {
  if (model().parts()) {
    AddMembers(measurements, method);
    return;
  }
  if (const SpaceTime* factors = model().factors()) {
    AddFactors(*factors, measurements, method);
  } else if (model().field()) {
    const bool chooses = method == Method::kAuto && !model().field()->zone;
    method_ = chooses ? ResolveMethod(measurements) : method;
    AddPieces(measurements, method_);
    few_products_ = !is_factor && measurements > 0 && method_ == Method::kH2 &&
                    model().size() > kLargestSharedOperator;
  }
  is_exact_ = is_exact_ && (space_ ? space_->is_exact_ && time_->is_exact_ : IsExact(method_));
  format_key_ = space_ ? MakeKey("factor formats", time_->key_, space_->key_)
                       : MakeKey("format", source_key(), MethodName(method_), few_products_,
                                 model().leaf_size);
  for (const auto& piece : of_pieces_)
    format_key_ = MakeKey("format of piece", format_key_, piece->key_);
  key_ = MakeKey("prior", matrix_key(), format_key_);
}

void PriorParts::AddFactors(const SpaceTime& factors, Index measurements, Method method) {
  resources().RequireFits(
      fmt::format("model: {} times and {} points", factors.time->size(), factors.space->size()),
      kKroneckerBytesPerUnknown * static_cast<double>(model().size()));
  const auto make = [&](const Prior& factor, Index rows, Method asked, bool may_be_dense) {
    const bool dense = may_be_dense && SuitsDenseFactor(factor.size(), resources());
    return Share(PriorParts(PriorSource(resources(), factor), rows, dense ? Method::kDense : asked,
                            /*is_factor=*/true));
  };
  time_ = InTime([&] { return make(*factors.time, 0, Method::kAuto, true); });
  space_ = make(*factors.space, measurements, method, method == Method::kAuto && measurements > 0);
  method_ = space_->method_;
}

void PriorParts::AddMembers(Index measurements, Method method) {
  Prior whole = model();
  whole.method = method;
  for (const Member& member : MembersOf(whole)) {
    members_.push_back(
        member.Blamed([&] { return Share(PriorParts(resources(), member.prior, measurements)); }));
    format_key_ = MakeKey("format of part", format_key_, members_.back()->key_);
    is_exact_ = is_exact_ && members_.back()->is_exact_;
  }
  method_ = LeadingMethod(members_);
  key_ = MakeKey("prior", matrix_key(), format_key_);
}

void PriorParts::AddPieces(Index measurements, Method method) {
  pieces_ = PiecesOf(*this, method);
  for (const Piece& piece : pieces()) {
    of_pieces_.push_back(Share(PriorParts(resources(), piece.prior, measurements)));
    is_exact_ = is_exact_ && of_pieces_.back()->is_exact_;
  }
  if (!of_pieces_.empty()) method_ = LeadingMethod(of_pieces_);
}

std::vector<PriorParts::Leaf> PriorParts::Leaves() const {
  if (members_.empty()) return {{this, 0}};
  std::vector<Leaf> leaves;
  for (Index first = 0; const auto& member : members_) {
    for (const Leaf& leaf : member->Leaves()) leaves.push_back({leaf.prior, first + leaf.first});
    if (!model().parts()->is_sum()) first += member->model().size();
  }
  return leaves;
}

double PriorParts::DecadeWithin(double decade) const {
  if (is_exact()) return 0;
  if (!members_.empty()) return decade;
  return decades_within_.try_emplace(decade, ChooseDecade(decade)).first->second;
}

PriorParts PriorParts::WithUnitVariance() const {
  return {PriorSource(resources(), hcov::WithUnitVariance(model())), measurements_, asked_};
}

// The choice looks at every point, so it is cached too.
Method PriorParts::ResolveMethod(Index measurements) const {
  const auto choose = [&] {
    // Spare the memory of the points if not even the leanest format would fit.
    resources().RequireFits(DescribeOperator(model().size(), Method::kAuto),
                            OperatorBytes(Method::kFft, 0));
    return ChooseMethod(*GetPoints().value, model().field()->kernel, measurements);
  };
  return resources().Remember(MakeKey("method", source_key(), measurements), choose);
}

std::vector<double> PriorParts::Decades(double tolerance) const {
  return is_exact() ? std::vector{0.0} : DecadesFrom(tolerance);
}

std::vector<Key> PriorParts::CostlyKeys(double decade) const {
  if (!space_ && of_pieces_.empty()) return {OperatorKey(decade)};
  std::vector<Key> keys;
  for (const auto& part : space_ ? std::vector{time_, space_} : of_pieces_) {
    if (!part->is_exact()) std::ranges::copy(part->CostlyKeys(decade), std::back_inserter(keys));
  }
  return keys;
}

void PriorParts::MarkUsed(double decade) const {
  for (const auto& member : members_) member->MarkUsed(member->DecadeWithin(decade));
  if (!members_.empty()) return;
  for (const Key& key : CostlyKeys(decade)) resources().MarkUsed(key);
}

double PriorParts::ChooseDecade(double tolerance) const {
  const std::vector<double> decades = Decades(tolerance);
  if (!members_.empty()) return decades.front();
  for (const Resources::Place place : {Resources::Place::kMemory, Resources::Place::kDisk}) {
    for (const double decade : decades) {
      const auto is_there = [&](const Key& key) { return resources().Has(key, place); };
      if (std::ranges::all_of(CostlyKeys(decade), is_there)) return decade;
    }
  }
  return decades.front();
}

bool PriorParts::IsAtHand(double decade) const {
  return std::ranges::all_of(CostlyKeys(decade), [&](const Key& key) {
    return resources().Has(key, Resources::Place::kMemory) ||
           resources().Has(key, Resources::Place::kDisk);
  });
}

double PriorParts::OperatorBytes(Method method, double decade) const {
  const Field& geometry = *model().field();
  const bool on_sphere = geometry.system != CoordinateSystem::kCartesian;
  OperatorShape shape = {.method = method,
                         .size = geometry.size(),
                         .dimension = on_sphere ? 3 : static_cast<int>(geometry.dimension()),
                         .few_products = few_products_,
                         .has_local_lengths = geometry.varies()};
  if (decade > 0) shape.tolerance = decade;
  if (!on_sphere) geometry.kernel.CheckDimension(shape.dimension);
  const std::size_t parts =
      on_sphere || IsExact(method) ? 1 : SplitByShape(geometry.kernel, shape.dimension).size();
  return PointsBytes() +
         static_cast<double>(parts) *
             EstimateOperatorBytes(shape, resources().context().memory_limit / parts);
}

std::shared_ptr<const Covariance> PriorParts::MakeFromKernel(double decade) const {
  const std::string what = DescribeOperator(model().size(), method_);
  const double bytes = OperatorBytes(method_, decade);
  resources().RequireFits(what, bytes);
  const Cached<Points> points = GetPoints();
  const Kernel kernel = model().field()->kernel.Normalized();
  CovarianceOptions options = {
      .method = method_, .leaf_size = model().leaf_size, .few_products = few_products_};
  if (!is_exact()) options.tolerance = decade;
  const Context context = resources().ContextFor(bytes - PointsBytes());
  return resources().LoadOrBuild<Covariance>(
      OperatorKey(decade),
      {.what = what,
       .build_bytes = bytes,
       .load_bytes = bytes,
       .build = [&] { return BuildCovariance(*points.value, kernel, options, context); },
       .load = [&](Reader& from) { return LoadCovariance(from, *points.value, kernel, context); },
       .save = SaveCovariance,
       .is_worth_saving = IsWorthSaving});
}

std::shared_ptr<const Covariance> PriorParts::MakeFromMatrix() const {
  if (const auto* sparse = std::get_if<SparseArray>(&model().source)) {
    return resources().LoadOrBuild<Covariance>(
        OperatorKey(0),
        {.what = fmt::format("covariance: {} values", sparse->entries()),
         .build_bytes = 64 * static_cast<double>(sparse->entries() + sparse->rows),
         .build = [&] { return SparseCovariance(*ToSparse(resources(), "covariance", *sparse)); }});
  }
  const auto& matrix = std::get<Array>(model().source);
  return resources().LoadOrBuild<Covariance>(
      OperatorKey(0),
      {.what = hcov::Describe("covariance", matrix),
       .build_bytes = 2 * matrix.bytes(),
       .build = [&] { return ExplicitCovariance(matrix.ToMatrix(), resources().context()); }});
}

Cached<Covariance> PriorParts::GetKronecker(double decade) const {
  MarkUsed(decade);
  return resources().Derive<Covariance>(OperatorKey(decade), [&] {
    const auto get = [&](const PriorParts& factor) {
      return factor.GetCovariance(factor.is_exact() ? 0 : decade);
    };
    const Cached<Covariance> time = InTime([&] { return get(*time_); });
    const Cached<Covariance> space = get(*space_);
    std::optional<ExponentialDecay> decay;
    if (const Field* field = time_->model().field()) {
      decay = AsExponentialDecay(field->kernel, std::get<Array>(field->locations).AsVector());
    }
    return Hold(
        KroneckerCovariance(time.value, space.value, std::move(decay), resources().context()),
        time.total_bytes() + space.total_bytes());
  });
}

Cached<Covariance> PriorParts::GetPieces(double decade) const {
  MarkUsed(decade);
  return resources().Derive<Covariance>(OperatorKey(decade), [&] {
    std::vector<std::shared_ptr<const Covariance>> operators;
    std::size_t own = 0;
    std::size_t inherited = 0;
    for (const Piece& piece : pieces()) {
      const PriorParts& parts = *of_pieces_[operators.size()];
      const Cached<Covariance> inner = parts.GetCovariance(parts.is_exact() ? 0 : decade);
      const Lease room =
          resources().Reserve(DescribeOperator(model().size(), method_),
                              8 * static_cast<double>(12 * model().size() + inner->size()));
      own += operators.emplace_back(PickedCovariance(inner.value, piece.picks))->bytes();
      inherited += inner.total_bytes();
    }
    if (operators.size() == 1) return Hold(operators.front(), inherited);
    // The kernel gives exact entries faster than its pieces do.
    const auto entries = std::make_shared<const KernelEntries>(
        *GetPoints().value, model().field()->kernel.Normalized());
    return Cached<Covariance>{SumOfShared(std::move(operators), entries), own + entries->bytes(),
                              inherited};
  });
}

Cached<Covariance> PriorParts::GetJoined(double decade) const {
  Key key = MakeKey("joined operator", key_);
  for (const Leaf& leaf : Leaves()) key = MakeKey("decade", key, leaf.prior->DecadeWithin(decade));
  MarkUsed(decade);
  return resources().Derive<Covariance>(key, [&] {
    std::vector<std::shared_ptr<const Covariance>> operators;
    std::size_t bytes = 0;
    for (const Member& member : MembersOf(model())) {
      const PriorParts& own = *members_[operators.size()];
      const Cached<Covariance> part =
          member.Blamed([&] { return own.GetCovariance(own.DecadeWithin(decade)); });
      operators.push_back(part.value);
      bytes += part.total_bytes();
    }
    return Hold(model().parts()->is_sum() ? SumOfShared(std::move(operators))
                                          : BlockCovariance(std::move(operators)),
                bytes);
  });
}

Cached<Covariance> PriorParts::GetUnscaled(double decade) const {
  if (space_) return GetKronecker(decade);
  if (!of_pieces_.empty()) return GetPieces(decade);
  return resources().Get<Covariance>(OperatorKey(decade), Describe("operator", "", decade), [&] {
    return Hold(model().field() ? MakeFromKernel(decade) : MakeFromMatrix());
  });
}

Cached<Covariance> PriorParts::GetCovariance(double decade) const {
  if (!members_.empty()) return GetJoined(decade);
  // The variances of a space-time prior lie in its factors.
  const double variance = space_ ? model().multiple : OverallVariance(model());
  if (variance == 1 && !model().scale) return GetUnscaled(decade);
  MarkUsed(decade);
  return resources().Derive<Covariance>(MakeKey("scaled operator", key_, decade), [&] {
    Vector scale = Scale();
    const Cached<Covariance> unscaled = GetUnscaled(decade);
    const auto room = resources().Reserve(
        fmt::format("scale: {} values", model().size()),
        space_ ? kKroneckerBytesPerUnknown * static_cast<double>(model().size()) : 0);
    return Hold(ScaleCovariance(unscaled.value, variance, std::move(scale), resources().context()),
                unscaled.total_bytes());
  });
}

std::pair<double, std::size_t> PriorParts::RefineOperator(
    double tolerance, double first, const std::function<double(const Covariance&)>& answer) const {
  std::size_t bytes = 0;
  const double error = Refine(OfOperator(tolerance, first, is_exact()), [&](double aim) {
    const double decade = ChooseDecade(aim);
    const Cached<Covariance> covariance = GetCovariance(decade);
    bytes = covariance.total_bytes();
    return Attempt{answer(*covariance.value), decade, covariance->accuracy().relative};
  });
  return {error, bytes};
}

// The largest entry on the diagonal of a factor.
double PriorParts::LargestVariance() const {
  if (const Field* field = model().field()) {
    return std::abs(KernelEvaluator(field->kernel, *GetPoints().value).AtZero());
  }
  const auto& matrix = std::get<Array>(model().source);
  const Eigen::Map<const Matrix> values(matrix.raw.data<double>(), matrix.rows, matrix.rows);
  return values.diagonal().cwiseAbs().maxCoeff();
}

double PriorParts::GuessTolerance(const MeasurementMatrix& measurement, const Noise& noise) const {
  const double tolerance = model().tolerance;
  if (is_exact()) return tolerance;
  if (!members_.empty()) {
    double tightest = tolerance;
    for (const auto& [leaf, first] : Leaves()) {
      if (leaf->is_exact()) continue;
      tightest = std::min(
          tightest, leaf->GuessTolerance(measurement.Columns(first, leaf->model().size()), noise));
    }
    return tightest;
  }
  const Vector scale = Scale();
  const double variance = model().multiple * (scale.size() > 0 ? scale.cwiseAbs2().maxCoeff() : 1);
  const auto guess = [&](const PriorParts& part, double factor) {
    if (part.is_exact()) return tolerance;
    return FirstOperatorTolerance(*part.GetPoints().value, part.model().field()->kernel,
                                  variance * factor, measurement, noise, tolerance);
  };
  if (!space_) return guess(*this, 1);
  return std::min(guess(*space_, time_->LargestVariance()),
                  guess(*time_, space_->LargestVariance()));
}

// NOLINTEND(misc-no-recursion)

// A space-time prior projects on sparse rows without products with whole vectors.
double PriorParts::ProjectingBytes(const Covariance& covariance, Index rows, bool is_dense) const {
  const std::size_t limit = resources().context().memory_limit;
  if (is_dense) return BlockwiseBytes(covariance, rows, limit);
  const bool has_factors =
      std::ranges::any_of(Leaves(), [](const Leaf& leaf) { return leaf.prior->space_ != nullptr; });
  return covariance.WorkspaceBytes(has_factors ? std::min<Index>(rows, 4) : rows, limit);
}

}  // namespace hcov
