#include "core/kernel/evaluator.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <map>

#include "core/base/error.h"
#include "core/base/memory.h"
#include "core/kernel/ellipsoids.h"
#include "core/kernel/family.h"
#include "core/kernel/levels.h"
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

double ValueAtZero(const Kernel::Product& product, Index own_class) {
  double value = VarianceOf(product);
  for (const Term& term : product) {
    if (term.table) value *= term.table->values(own_class, own_class);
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

Frame FrameOf(const Kernel& kernel, const Points& points, bool exact) {
  const Matrix& ellipsoids = points.marks().ellipsoids;
  const Matrix& positions = points.positions();
  if (ellipsoids.size() == 0) return {kernel, positions, exact};
  return {TypicalRoot(ellipsoids, static_cast<int>(positions.cols())), positions, exact};
}

// A power of two makes the shortest length in time about as long as that in space.
void LayOutColumns(const Kernel& kernel, const Marks& marks, KernelProgram& program) {
  double in_space = kInfinity;
  double in_time = kInfinity;
  for (const Kernel::Product& product : kernel.products()) {
    for (const Term& term : product) {
      if (term.table || (term.family == Family::kNugget && !term.in_time)) continue;
      // Under a nugget, no two times are near.
      const double length = term.family == Family::kNugget ? 1e-3 : term.length[0];
      double& least = term.in_time ? in_time : in_space;
      least = std::min(least, length);
    }
  }
  int& width = program.width = program.frame.dimension();
  if (marks.times.size() > 0) program.time_column = width++;
  if (marks.classes.size() > 0) program.class_column = width++;
  if (marks.ellipsoids.size() > 0) {
    program.ellipsoid_column = width;
    width += static_cast<int>(marks.ellipsoids.cols()) + 1;
  }
  if (program.ellipsoid_column == 0) in_space = program.frame.leading_length();
  if (std::isfinite(in_space) && std::isfinite(in_time)) {
    program.time_scale = std::exp2(std::round(std::log2(in_space / in_time)));
  }
}

Metric MetricOf(const Term& term, const KernelProgram& program) {
  if (!term.in_time && program.ellipsoid_column == 0) return program.frame.MetricOf(term);
  return IsotropicMetric(term.length[0] * (term.in_time ? program.time_scale : 1));
}

KernelProgram::Factor Compile(const Term& term, const KernelProgram& program,
                              MaternTables& tables) {
  KernelProgram::Factor factor{term.family, term.shape, MetricOf(term, program), nullptr,
                               term.in_time};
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

void RequireStationary(const KernelEvaluator& kernel) {
  RequireIn("kernel", kernel.is_stationary(),
            "it varies with place, and this needs one that is the same everywhere");
}

}  // namespace

double AtZero(const Kernel& kernel) {
  double sum = 0;
  for (const Kernel::Product& product : kernel.products()) sum += ValueAtZero(product, 0);
  return sum;
}

KernelEvaluator::KernelEvaluator(const Kernel& kernel, const Points& points)
    : KernelEvaluator(kernel, points, /*exact=*/false) {}

KernelEvaluator KernelEvaluator::Exact(const Kernel& kernel, const Points& points) {
  return {kernel, points, /*exact=*/true};
}

bool KernelEvaluator::is_exact() const { return program_->frame.is_exact(); }

KernelEvaluator::KernelEvaluator(const Kernel& kernel, const Points& points, bool exact) {
  CheckSuits(kernel, points);
  const Marks& marks = points.marks();
  KernelProgram program{.frame = FrameOf(kernel, points, exact)};
  LayOutColumns(kernel, marks, program);
  const auto some_class = static_cast<Index>(marks.classes.size() > 0 ? marks.classes[0] : 0);
  MaternTables tables;
  for (const Kernel::Product& product : kernel.products()) {
    if (HasNugget(product) && marks.empty()) {
      program.nugget += ValueAtZero(product, some_class);
      continue;
    }
    program.at_zero += ValueAtZero(product, some_class);
    KernelProgram::Product& compiled = program.products.emplace_back();
    compiled.variance = VarianceOf(product);
    for (const Term& term : product) {
      if (term.table) {
        compiled.classes = term.table;
      } else {
        compiled.factors.push_back(Compile(term, program, tables));
      }
    }
  }
  program_ = std::make_shared<KernelProgram>(std::move(program));
}

int KernelEvaluator::dimension() const {
  return program_->frame.dimension() + (program_->time_column > 0 ? 1 : 0);
}

int KernelEvaluator::width() const { return program_->width; }

bool KernelEvaluator::is_stationary() const { return !program_->has_marks(); }

bool KernelEvaluator::has_ellipsoids_only() const {
  return program_->ellipsoid_column == program_->frame.dimension();
}

Matrix KernelEvaluator::ToFrame(const Points& points) const {
  if (is_stationary()) return ToFrame(points.positions());
  const KernelProgram& program = *program_;
  const Marks& marks = points.marks();
  const int axes = program.frame.dimension();
  Matrix framed = LargeMatrix(points.size(), program.width);
  framed.leftCols(axes) = program.frame.MapPositions(points.positions());
  if (program.time_column > 0) framed.col(program.time_column) = program.time_scale * marks.times;
  if (program.class_column > 0) framed.col(program.class_column) = marks.classes;
  if (program.ellipsoid_column > 0) {
    framed.rightCols(program.width - program.ellipsoid_column) = MapEllipsoids(
        marks.ellipsoids, program.frame.MapOffsets(Matrix::Identity(axes, axes)).transpose());
  }
  return framed;
}

Matrix KernelEvaluator::ToFrame(ConstMatrixRef positions) const {
  RequireStationary(*this);
  return program_->frame.MapPositions(positions);
}

Matrix KernelEvaluator::OffsetsToFrame(ConstMatrixRef offsets) const {
  RequireStationary(*this);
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
  if (!is_stationary()) return 0;
  double radius = kInfinity;
  for (const KernelProgram::Product& product : program_->products) {
    for (const KernelProgram::Factor& factor : product.factors) {
      radius = std::min(radius, TraitsOf(factor.family).analytic ? factor.metric.least_length : 0);
    }
  }
  return radius;
}

bool KernelEvaluator::smooth_away_from_origin() const {
  if (program_->time_column > 0) return false;  // Each factor has its kink along the other's axes.
  for (const KernelProgram::Product& product : program_->products) {
    for (const KernelProgram::Factor& factor : product.factors) {
      if (factor.family == Family::kSpherical) return false;
    }
  }
  return true;
}

double KernelEvaluator::support_radius() const {
  if (program_->time_column > 0) return kInfinity;
  double radius = 0;
  for (const KernelProgram::Product& product : program_->products) {
    double reach = kInfinity;
    for (const KernelProgram::Factor& factor : product.factors) {
      if (factor.family == Family::kNugget) reach = 0;
      if (factor.family != Family::kSpherical) continue;
      reach = std::min(reach, factor.metric.greatest_length);
    }
    radius = std::max(radius, reach);
  }
  return radius;
}

}  // namespace hcov
