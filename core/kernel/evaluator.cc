#include "core/kernel/evaluator.h"

#include <algorithm>
#include <limits>
#include <map>

#include "core/base/error.h"
#include "core/kernel/family.h"
#include "core/kernel/program.h"

namespace hcov {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();

using MaternTables = std::map<double, std::shared_ptr<const MaternTable>>;

void CheckSuits(const Kernel& kernel, const Points& points) {
  for (const Kernel::Product& product : kernel.products()) {
    for (const Term& term : product) {
      RequireIn("kernel", points.system() != CoordinateSystem::kLonLat || term.length.size() == 1,
                "{} lengths in {} for lon/lat points; give one length, in km", term.length.size(),
                TraitsOf(term.family).name);
    }
  }
  kernel.CheckDimension(points.dimension());
}

double ValueAtZero(const Kernel::Product& product) {
  double value = VarianceOf(product);
  for (const Term& term : product) {
    switch (term.family) {
      case Family::kLinear:
      case Family::kPower:
      case Family::kThinPlate:
      case Family::kLogarithm:
        return 0;
      case Family::kInverseDistance:
        value *= 1 / term.shape;
        break;
      default:
        break;
    }
  }
  return value;
}

KernelProgram::Factor Compile(const Term& term, const Frame& frame, MaternTables& tables) {
  KernelProgram::Factor factor{term.family, term.shape, frame.MetricOf(term), nullptr};
  if (term.family == Family::kPower && term.shape == 1) factor.family = Family::kLinear;
  if (term.family != Family::kMatern) return factor;
  if (term.shape == 0.5) {
    factor.family = Family::kExponential;
  } else if (term.shape != 1.5 && term.shape != 2.5) {
    std::shared_ptr<const MaternTable>& table = tables[term.shape];
    if (!table) table = std::make_shared<MaternTable>(term.shape);
    factor.table = table;
  }
  return factor;
}

}  // namespace

KernelEvaluator::KernelEvaluator(const Kernel& kernel, const Points& points)
    : KernelEvaluator(kernel, points, /*exact=*/false) {}

KernelEvaluator KernelEvaluator::Exact(const Kernel& kernel, const Points& points) {
  return {kernel, points, /*exact=*/true};
}

bool KernelEvaluator::is_exact() const { return program_->frame.is_exact(); }

KernelEvaluator::KernelEvaluator(const Kernel& kernel, const Points& points, bool exact) {
  CheckSuits(kernel, points);
  KernelProgram program{.frame = Frame(kernel, points.positions(), exact)};
  MaternTables tables;
  for (const Kernel::Product& product : kernel.products()) {
    if (HasNugget(product)) {
      program.nugget += ValueAtZero(product);
      continue;
    }
    program.at_zero += ValueAtZero(product);
    program.products.push_back({VarianceOf(product), {}});
    for (const Term& term : product) {
      program.products.back().factors.push_back(Compile(term, program.frame, tables));
    }
  }
  program_ = std::make_shared<KernelProgram>(std::move(program));
}

int KernelEvaluator::dimension() const { return program_->frame.dimension(); }

Matrix KernelEvaluator::ToFrame(ConstMatrixRef positions) const {
  return program_->frame.MapPositions(positions);
}

Matrix KernelEvaluator::OffsetsToFrame(ConstMatrixRef offsets) const {
  return program_->frame.MapOffsets(offsets);
}

void KernelEvaluator::Fill(PointView rows, PointView columns, double* out, Index stride) const {
  if (rows.size > 0 && columns.size > 0) FillBlock(*program_, rows, columns, out, stride);
}

RowMatrix KernelEvaluator::Block(PointView rows, PointView columns) const {
  RowMatrix block(rows.size, columns.size);
  Fill(rows, columns, block.data(), columns.size);
  return block;
}

double KernelEvaluator::AtZero() const { return program_->at_zero + program_->nugget; }

double KernelEvaluator::nugget() const { return program_->nugget; }

KernelEvaluator KernelEvaluator::WithoutNugget() const {
  auto program = std::make_shared<KernelProgram>(*program_);
  program->nugget = 0;
  KernelEvaluator smooth = *this;
  smooth.program_ = std::move(program);
  return smooth;
}

double KernelEvaluator::analytic_radius() const {
  double radius = kInfinity;
  for (const KernelProgram::Product& product : program_->products) {
    for (const KernelProgram::Factor& factor : product.factors) {
      radius = std::min(radius, TraitsOf(factor.family).analytic ? factor.metric.least_length : 0);
    }
  }
  return radius;
}

bool KernelEvaluator::smooth_away_from_origin() const {
  for (const KernelProgram::Product& product : program_->products) {
    for (const KernelProgram::Factor& factor : product.factors) {
      if (factor.family == Family::kSpherical) return false;
    }
  }
  return true;
}

double KernelEvaluator::support_radius() const {
  double radius = 0;
  for (const KernelProgram::Product& product : program_->products) {
    double reach = kInfinity;
    for (const KernelProgram::Factor& factor : product.factors) {
      if (factor.family != Family::kSpherical) continue;
      reach = std::min(reach, factor.metric.greatest_length);
    }
    radius = std::max(radius, reach);
  }
  return radius;
}

}  // namespace hcov
