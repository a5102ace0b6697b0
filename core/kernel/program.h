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
  };
  struct Product {
    double variance;
    std::vector<Factor> factors;
  };

  Frame frame;
  std::vector<Product> products = {};  ///< All but the nuggets.
  double nugget = 0;
  double at_zero = 0;  ///< Of the products.
};

/// KernelEvaluator::Fill, with the widest SIMD that the processor has.
void FillBlock(const KernelProgram& program, PointView rows, PointView columns, double* out,
               Index stride);

}  // namespace hcov
