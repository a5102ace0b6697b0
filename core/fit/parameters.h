#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <vector>

#include "core/fit/form.h"
#include "core/fit/likelihood.h"
#include "core/fit/optimize.h"
#include "core/fit/span.h"

namespace hcov {

/// How a term's lengths and angles are restricted.
enum class Axes : std::uint8_t { kEqual, kUnturned, kFree };

/// A free parameter. Its coordinate is an angle in radians, the logit of a power's exponent over 2,
/// or else a logarithm. That of a variance is of what its product adds to the variogram at a
/// middling lag, as a share of the data's variance, which is far less tied to the length. A term
/// whose lengths and angles are all free has their coordinates in a space where the points fill a
/// cube, so that they do not depend on the unit of any axis.
struct Parameter {
  enum class Kind : std::uint8_t { kVariance, kLength, kAngle, kShape, kNoise };

  Kind kind = Kind::kNoise;
  int term = 0;
  int index = 0;  ///< The axis of a length or angle; the product of a variance.
  std::string name = {};
  double lower = 0;  ///< Of the coordinate.
  double upper = 0;
};

/// The free parameters of a fit, and the map from their coordinates to a kernel and noise.
class Parameters {
 public:
  /// Holds what is fixed, and what is redundant; `warnings` gets those that a user would miss.
  Parameters(const FitProblem& problem, const FitOptions& options, const FitData& data,
             std::vector<std::string>& warnings);

  /// What to call a parameter of a term, from a stem such as "length".
  using Namer = std::function<std::string(std::string_view stem, int term)>;
  /// For one of several kernels in a model: without noise, and with nothing profiled. `variance` is
  /// the one at which it alone would explain the data. The points must outlive this.
  Parameters(KernelForm form, const FixedNames& fixed, const Points& points, double variance,
             Namer name, std::vector<std::string>& warnings);

  /// If the overall scale is profiled out, the last has no coordinate: it is the variance that the
  /// other variances and the noise are relative to.
  const std::vector<Parameter>& list() const { return list_; }
  Index size() const { return std::ssize(list_) - (profiled_ ? 1 : 0); }
  bool profiled() const { return profiled_; }
  const KernelForm& form() const { return form_; }
  Box box() const;

  /// The coordinate of a parameter, or -1 if it has none.
  Index Find(Parameter::Kind kind, int term = 0, int index = 0) const;
  /// Where the expression and the given noise lie, within the box.
  Vector Written() const;
  /// Makes the largest variance the one without a coordinate, widens the bounds of lengths to hold
  /// the point, and returns it anew.
  Vector Adopt(Vector x);

  /// The values of list(), with variances and noise times `scale`.
  Vector Values(const Vector& x, double scale = 1) const;
  Trial TrialOf(const Vector& values) const;

  std::vector<Term> TermsOf(const Vector& values) const;

  /// The distances that a length of a term measures, in the units of its coordinate: along its own
  /// axis, or in all if it turns or the lengths are equal.
  Span SpanOf(int term, int axis, Axes axes = Axes::kFree) const;
  /// A length's parameter, with the bounds that follow from SpanOf.
  Parameter LengthParameter(int term, int axis, Axes axes = Axes::kFree) const;
  /// What 1 in the space of a term's coordinates is along an axis of the user's.
  double Stretch(int term, int axis) const;

 private:
  void AddVariances(const FixedNames& fixed);
  void AddTerm(int term, const FixedNames& fixed, std::vector<std::string>& warnings);
  void AddLengths(int term);
  void AddNoise(const FixedNames& fixed, std::vector<std::string>& warnings);
  std::string Name(std::string_view stem, int term, int axis = -1) const;
  bool HasNugget(int product) const;
  bool HasFreeVariance(int term) const;
  bool IsEndless(int term, int axis) const;
  void MeasureSpans(const FixedNames& fixed);
  /// Takes lengths and angles in degrees from the cube to the user's space, or `back`.
  void Restretch(Vector& values, bool back) const;
  /// The value of a variance or the noise at a coordinate of zero.
  double Unit(const Parameter& parameter, const std::vector<Term>& terms) const;

  const FitData* data_ = nullptr;  // Only the noise needs it.
  const Points& points_;
  double variance_;  // That the kernel would need to explain the data alone.
  Namer name_;
  KernelForm form_;
  Span whole_;
  std::vector<Span> by_axis_;
  Span in_cube_;
  Vector cube_;  // Its sides, over their geometric mean.
  std::vector<bool> in_cube_by_term_;
  std::vector<Parameter> list_;
  bool profiled_ = false;
};

}  // namespace hcov
