#pragma once

#include <cstdint>

#include "hcov/detail/matrix.h"

// Products of blocks with tens of rows, where a BLAS call spends longer packing than multiplying.

namespace hcov {

/// Row lengths that the products below take are multiples of this.
inline constexpr Index kRowUnit = 4;
/// Rows of a symmetric panel are padded to a multiple of this.
inline constexpr Index kPanelUnit = 8;

/// Entry (i, j) is data[i * row_stride + j * column_stride].
struct Coefficients {
  const double* data;
  Index row_stride;
  Index column_stride;
};

/// Row i starts at data + i * stride, or at data + index[i] * stride.
template <typename T>
struct Rows {
  T* data;
  Index stride;
  const std::int32_t* index = nullptr;

  T* operator[](Index i) const { return data + (index != nullptr ? index[i] : i) * stride; }
};

enum class Into : std::uint8_t { kReplace, kAdd };

/// Memory that the caller reads next. A product fetches it beside its arithmetic.
struct Upcoming {
  const char* data = nullptr;
  Index bytes = 0;

  template <typename T>
  static Upcoming Of(const T* values, Index count) {
    return {reinterpret_cast<const char*>(values), count * Index{sizeof(T)}};
  }
};

/// c = a b or c += a b, where c is rows × width and b is depth × width. `width` is a multiple of
/// kRowUnit.
void MultiplyRows(Index rows, Index depth, Index width, Coefficients a, Rows<const double> b,
                  Rows<double> c, Into into, Upcoming next = {});

/// These two multiply a vector by a row-major rows × columns matrix `a`. They read its rows, and
/// the vector that goes along them, as far as the next multiple of kRowUnit.
/// sum = Σᵢ x[i] a[i], padded with values of no meaning.
void SumRows(const double* a, Index rows, Index columns, Rows<const double> x, double* sum);
/// y[i] += a[i] · x, for an x padded with zeros.
void AddRowDots(const double* a, Index rows, Index columns, const double* x, Rows<double> y);

/// Writes the columns of a row-major rows × width matrix as rows that are `stride` apart.
void TransposeRows(const double* from, Index rows, Index width, double* to, Index stride);

/// Both products with one rows × width panel, read once: y_rows += P x_columns and
/// y_columns += Pᵀ x_rows. `width` is a multiple of kPanelUnit.
void ApplyPanel(const double* panel, Index rows, Index width, const double* x_rows,
                const double* x_columns, double* y_rows, double* y_columns);
void ApplyPanel(const float* panel, Index rows, Index width, const double* x_rows,
                const double* x_columns, double* y_rows, double* y_columns);

/// Converts `count` values, a multiple of kPanelUnit.
void Convert(const float* from, Index count, double* to);
void Convert(const double* from, Index count, float* to);

/// Columns in a strip of SweepStrip.
inline constexpr Index kStripWidth = 16;

/// One Gram-Schmidt step on a row-major rows × kStripWidth strip S, for a unit vector q:
/// r = Sᵀq, S -= q rᵀ, and squared_norms = those of the new columns.
void SweepStrip(double* strip, Index rows, const double* q, double* r, double* squared_norms);

}  // namespace hcov
