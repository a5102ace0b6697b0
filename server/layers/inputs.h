#pragma once

#include <memory>
#include <optional>
#include <variant>

#include "core/geometry/points.h"
#include "core/kernel/kernel.h"
#include "core/operator/method.h"
#include "core/solver/solve.h"
#include "server/layers/array.h"

// A request after the checks that need no look at its arrays' values: all shapes agree. These
// point into the request, which must outlive them.

namespace hcov::server {

struct GeometryInput {
  std::variant<DenseInput, Grid> locations;
  CoordinateSystem system = CoordinateSystem::kCartesian;

  const Grid* grid() const { return std::get_if<Grid>(&locations); }
  Index size() const { return grid() ? grid()->size() : std::get<DenseInput>(locations).rows; }
  Index dimension() const {
    return grid() ? grid()->dimension() : std::get<DenseInput>(locations).columns;
  }
};

struct KernelInput {
  GeometryInput geometry;
  Kernel kernel;
};

struct ModelInput;

/// D ⊗ E. Neither factor has a scale, or factors of its own.
struct SpaceTimeInput {
  std::shared_ptr<const ModelInput> time;  ///< Its points, if it has any, are the times.
  std::shared_ptr<const ModelInput> space;
  std::optional<DenseInput> times;  ///< Absent only for an explicit D without them.
};

struct ModelInput {
  /// An explicit matrix, a kernel on points, or a product of two such.
  std::variant<DenseInput, KernelInput, SpaceTimeInput> source;
  std::optional<DenseInput> scale;
  Method method = Method::kAuto;
  double tolerance = 0;
  bool tolerance_is_given = false;

  /// Each is null for the other kinds of source.
  const KernelInput* field() const { return std::get_if<KernelInput>(&source); }
  const SpaceTimeInput* factors() const { return std::get_if<SpaceTimeInput>(&source); }
  Index size() const {
    if (factors()) return factors()->time->size() * factors()->space->size();
    return field() ? field()->geometry.size() : std::get<DenseInput>(source).rows;
  }
};

struct RaysInput {
  Grid grid;
  DenseInput endpoints;
};

struct NoiseInput {
  double variance = 0;
  std::optional<DenseInput> array = {};  ///< In place of `variance`.
  bool is_full = false;
};

struct DriftInput {
  int degree = 0;                        ///< -1 for none.
  std::optional<DenseInput> table = {};  ///< In place of `degree`.
};

struct SurveyInput {
  std::variant<MatrixInput, RaysInput> measurement;
  Index rows = 0;
  NoiseInput noise;
  DriftInput drift;
};

/// What an inversion needs afresh each time.
struct DataInput {
  DenseInput observations;
  std::variant<double, DenseInput> prior_mean;
  Solver solver = Solver::kAuto;
};

/// All of a solve but Q.
struct SolveInput {
  NoiseInput noise;
  std::optional<DenseInput> rhs;
  bool log_determinant = false;
  Solver solver = Solver::kAuto;
};

}  // namespace hcov::server
