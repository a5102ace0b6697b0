#include "core/solver/pinning.h"

#include <cmath>

#include "core/geometry/polynomials.h"

namespace hcov {

Pinning::Pinning(const Points& points, const Entries& kernel, int degree) {
  if (degree < 0) {
    variance_ = kernel.Diagonal().maxCoeff();
    return;
  }
  // Gauss-Jordan elimination, with each pin where its polynomial is largest. Polynomials that
  // vanish on the points, as some do on a line or a sphere, get none.
  Matrix basis = PolynomialBasis(points.positions(), degree, points.positions());
  const double negligible = 1e-9 * basis.cwiseAbs().maxCoeff();
  Indices pins;
  Indices terms;
  for (Index term = 0; term < basis.cols(); ++term) {
    Index pin = 0;
    if (basis.col(term).cwiseAbs().maxCoeff(&pin) <= negligible) continue;
    const Vector polynomial = basis.col(term) / basis(pin, term);
    basis -= polynomial * Eigen::RowVectorXd(basis.row(pin));
    basis.col(term) = polynomial;
    pins.push_back(pin);
    terms.push_back(term);
  }
  lagrange_ = basis(Eigen::all, terms);

  const Matrix to_pins = kernel.Block(pins, AllIndices(kernel.size())).transpose();
  variance_ = to_pins.cwiseAbs().maxCoeff();
  Matrix among_pins = to_pins(pins, Eigen::all);
  among_pins.diagonal().array() += variance_;
  partner_ = lagrange_ * among_pins / 2 - to_pins;
}

void Pinning::AddBlock(const Indices& rows, MatrixRef block) const {
  if (empty()) return;
  const Matrix half =
      Matrix(lagrange_(rows, Eigen::all)) * Matrix(partner_(rows, Eigen::all)).transpose();
  block += half + half.transpose();
}

void Pinning::AddProduct(ConstMatrixRef x, MatrixRef y) const {
  if (empty()) return;
  y.noalias() += lagrange_ * (partner_.transpose() * x);
  y.noalias() += partner_ * (lagrange_.transpose() * x);
}

}  // namespace hcov
