#pragma once

#include <Eigen/Core>
#include <cmath>
#include <cstdio>

inline constexpr int kRays = 20;

/// Four sources in one well, and five receivers in the other.
inline Eigen::MatrixXd Endpoints() {
  Eigen::MatrixXd endpoints(kRays, 4);
  for (int ray = 0; ray < kRays; ++ray) {
    endpoints.row(ray) << 0, 3.3 + 10 * (ray % 4), 70, 2.1 + 8 * (ray % 5);
  }
  return endpoints;
}

/// sin(i²), which is as rough as noise.
inline Eigen::VectorXd Wave(Eigen::Index size) {
  Eigen::VectorXd values(size);
  for (Eigen::Index i = 0; i < size; ++i) values[i] = std::sin(static_cast<double>(i * i));
  return values;
}

inline void Print(const Eigen::MatrixXd& column) {
  for (Eigen::Index i = 0; i < column.rows(); ++i) std::printf("%.17g ", column(i, 0));
  std::printf("\n");
}
