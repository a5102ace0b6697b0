#include "hcov/detail/matrix.h"

namespace hcov {

Matrix Stack(ConstMatrixRef top, ConstMatrixRef bottom) {
  Matrix both(top.rows() + bottom.rows(), top.cols());
  both.topRows(top.rows()) = top;
  both.bottomRows(bottom.rows()) = bottom;
  return both;
}

}  // namespace hcov
