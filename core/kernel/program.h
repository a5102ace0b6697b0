#pragma once

#include <memory>
#include <vector>

#include "core/kernel/evaluator.h"
#include "core/kernel/frame.h"
#include "core/kernel/matern_table.h"

namespace hcov {

/// A kernel prepared for evaluation in its frame.
struct KernelProgram {
  struct Factor {
    Family family;
    double shape;
    Metric metric;
    std::shared_ptr<const MaternTable> table;  ///< For a Matérn order with no closed form.
    bool in_time = false;
  };
  struct Product {
    double variance;
    std::vector<Factor> factors;
    std::shared_ptr<const ClassTable> classes = nullptr;
  };

  Frame frame;
  std::vector<Product> products = {};  ///< All but the nuggets, unless points have marks.
  double nugget = 0;
  double at_zero = 0;  ///< Of the products.
  /// The columns of a point in the frame: those of space, and then each of these that is not 0.
  int time_column = 0;
  int class_column = 0;
  int ellipsoid_column = 0;
  int width = 0;
  double time_scale = 1;

  bool has_marks() const { return width > frame.dimension(); }
};

/// KernelEvaluator::Fill, with the widest SIMD that the processor has.
void FillBlock(const KernelProgram& program, PointView rows, PointView columns, double* out,
               Index stride);

}  // namespace hcov
