#include "tests/server/raw.h"

namespace hcov::testing {
namespace {

using ::testing::HasSubstr;

// A valid inversion on 2 by 2 cells, of which each case replaces a part or two.
struct Parts {
  std::string geometry = "grid { axes {upper: 2 cells: 2} axes {upper: 2 cells: 2} }";
  std::string kernel = "exponential";
  std::string model = {};
  std::string measurement = "rays { shape: [2, 4] values: [0, 0.5, 2, 0.5, 0, 1.5, 2, 1.5] }";
  std::string survey = {};
  std::string observations = "values: [1, 2]";
  std::string rest = {};

  v1::InvertRequest Request() const {
    return FromText<v1::InvertRequest>(
        "model { " + (geometry.empty() ? "" : "geometry {" + geometry + "}") + " kernel: '" +
        kernel + "' " + model + "} survey {" + measurement + survey + "} observations {" +
        observations + "} " + rest);
  }
};

Parts Csr(const std::string& offsets, const std::string& columns, const std::string& values) {
  return {.measurement = "matrix { sparse { rows: 2 columns: 4 row_offsets {values: [" + offsets +
                         "]} column_indices {values: [" + columns + "]} values {values: [" +
                         values + "]} } }"};
}

Parts PointsOf(const std::string& array) {
  return {.geometry = "points {" + array + "}",
          .measurement = Csr("0,1,2", "0,3", "1,1").measurement};
}

class BadInput : public RawTest {
 protected:
  template <typename Request>
  void ExpectRefused(const Request& request, const std::string& text,
                     grpc::StatusCode code = grpc::INVALID_ARGUMENT) {
    const Outcome outcome = Send(request);
    EXPECT_EQ(outcome.status.error_code(), code) << text << " / " << outcome.status.error_message();
    EXPECT_THAT(outcome.status.error_message(), HasSubstr(text));
    EXPECT_TRUE(outcome.values.empty());
    EXPECT_EQ(Send(Parts().Request()).values.size(), 4) << "no longer serving after: " << text;
  }

  void Refuses(const Parts& parts, const std::string& text) {
    ExpectRefused(parts.Request(), text);
  }
};

TEST_F(BadInput, Shapes) {
  ExpectRefused(v1::InvertRequest(), "model: no points");
  Refuses({.measurement = ""}, "operator: not given");
  Refuses({.observations = "values: [1, 2, 3]"}, "observations: 3 values");
  Refuses({.observations = "shape: [1, 2] values: [1, 2]"}, "observations: 2 columns");
  Refuses({.observations = "shape: [2, 1, 1] values: [1, 2]"}, "observations: a shape of 3");
  Refuses({.observations = "shape: 2 values: 1"}, "observations: 1 values");
  Refuses({.observations = "data: '123456789'"}, "observations: 9 bytes");
  Refuses({.observations = "values: [1, 2] data: '12345678'"}, "give only one");
  Refuses({.observations = "digest: 'abc'"}, "observations: digest 'abc'");
  Refuses({.observations = "layout: 9 values: [1, 2]"}, "observations: layout 9");
  Refuses({.measurement = "matrix { dense { shape: [2, 1] values: [1, 1] } }"},
          "operator: 1 columns");
  Refuses({.model = "scale { values: [1, 1] }"}, "scale: 2 values");
  Refuses({.survey = "noise { variances { values: 1 } }"}, "noise: 1 values");
  Refuses({.survey = "noise { covariance { values: [1, 1] } }"}, "noise: 2 by 1");
  Refuses({.survey = "drift { table { values: [1, 1] } }"}, "drift: 2 rows");
  Refuses({.rest = "prior_mean { values { values: 1 } }"}, "prior_mean: 1 values");
  Refuses(PointsOf("shape: [4, 0]"), "points: 4 by 0");
}

TEST_F(BadInput, ValuesThatAreNotFinite) {
  Refuses(PointsOf("values: [0, 1, nan, 3]"), "points: nan in row 3");
  Refuses(PointsOf("shape: [4, 2] values: [0, 0, 1, inf, 2, 2, 3, 3]"), "inf in row 2, column 2");
  Refuses({.geometry = "grid { axes {upper: inf cells: 4} }"}, "grid: x runs from 0 to inf");
  Refuses({.model = "scale { values: [1, 1, 1, nan] }"}, "scale: nan in row 4");
  Refuses({.observations = "values: [1, inf]"}, "inf");
  Refuses({.measurement = "matrix { dense { shape: [2, 4] values: [1,0,0,0, 0,0,nan,1] } }"},
          "operator: nan in row 2, column 3");
  Refuses({.measurement = "rays { shape: [2, 4] values: [0,1,2,1, 0,nan,2,1] }"}, "rays: nan");
  Refuses({.survey = "noise { variance: nan }"}, "noise: nan");
  Refuses({.survey = "drift { table { values: [1, nan, 1, 1] } }"}, "drift: nan");
  Refuses({.rest = "prior_mean { constant: inf }"}, "prior_mean: inf");
  Refuses({.rest = "prior_mean { values { values: [0, 0, nan, 0] } }"}, "prior_mean: nan");
}

TEST_F(BadInput, MalformedCsr) {
  Refuses(Csr("0,2", "0,1", "1,1"), "operator: 2 row offsets");
  Refuses(Csr("1,1,2", "0,1", "1,1"), "offsets start at 1");
  Refuses(Csr("0,900000000000,2", "0,1", "1,1"), "must not decrease");
  Refuses(Csr("0,-1,2", "0,1", "1,1"), "must not decrease");
  Refuses(Csr("0,1,3", "0,1", "1,1"), "offsets end at 3");
  Refuses(Csr("0,1,2", "0,1", "1"), "operator: 1 values");
  Refuses(Csr("0,1,2", "0,4", "1,1"), "column index 4 in row 2");
  Refuses(Csr("0,1,2", "-1,0", "1,1"), "column index -1 in row 1");
  Refuses(Csr("0,1,2", "0,1", "1,inf"), "operator: inf in row 2, column 2");
}

TEST_F(BadInput, UnsortedAndRepeatedColumnsAreNotBad) {
  const Outcome tidy = Send(Csr("0,2,3", "0,2,3", "1,3,1").Request());
  ASSERT_EQ(tidy.values.size(), 4);
  EXPECT_EQ(Send(Csr("0,3,6", "2,0,2,1,3,1", "1,1,2,5,1,-5").Request()).values, tidy.values);
}

TEST_F(BadInput, Pieces) {
  const auto with = [](const std::string& second) {
    return Parts{.measurement =
                     "matrix { pieces { pieces { rows: 1 columns: 4 "
                     "row_offsets {values: [0, 1]} column_indices {values: 0} values {values: 1} } "
                     "pieces { rows: 1 column_indices {values: 3} " +
                     second + " } } }"};
  };
  // Once the whole is cached, faulty pieces must not pass for it.
  const Outcome whole = Send(Csr("0,1,2", "0,3", "1,1").Request());
  EXPECT_EQ(
      Send(with("columns: 4 row_offsets {values: [0, 1]} values {values: 1}").Request()).values,
      whole.values);
  Refuses(with("columns: 4 row_offsets {values: [1, 1]} values {values: 1}"),
          "piece 2: row offsets start at 1");
  Refuses(with("columns: 5 row_offsets {values: [0, 1]} values {values: 1}"),
          "piece 2 has 5 columns");
  Refuses(with("columns: 4 row_offsets {values: [0, 1]} values {values: nan}"),
          "piece 2: nan in row 1");
  Refuses({.measurement = "matrix { pieces {} }"}, "operator: empty");
}

TEST_F(BadInput, SpaceTime) {
  const auto with = [](const std::string& time, const std::string& scale = "") {
    return Parts{.model = "time {" + time + "}" + scale,
                 .measurement = Csr("0,1,2", "0,3", "1,1").measurement};
  };
  const std::string three = "times { values: [0, 1, 3] } kernel: 'nugget'";
  const std::string order = "3 times and 4 points; unknown number = time * points + point";
  Refuses(with(three), "operator: 4 columns; it must have one per unknown (" + order);
  Refuses(with(three, "scale { values: [1, 1, 1, 1] }"), order);
  Refuses({.model = "time {" + three + "}"}, "rays: given for a space-time model");
  Refuses(with(""), "time_kernel: not given");
  Refuses(with("kernel: 'nugget'"), "times: not given");
  Refuses(with("times {} kernel: 'nugget'"), "times: 0 by 1");
  Refuses(with("times { values: nan } kernel: 'nugget'"), "times: nan in row 1");
  Refuses(with("times { values: 0 } kernel: 'gaussian(length=[1,2])'"), "time_kernel");
  Refuses(with("kernel: 'nugget' covariance { values: 1 }"), "time_covariance: given together");
  Refuses(with("times { values: [0, 1] } covariance { values: 1 }"), "per time, 2");
}

TEST_F(BadInput, Models) {
  Refuses({.kernel = ""}, "kernel: not given");
  Refuses({.kernel = "exponentail"}, "exponentail");
  Refuses({.kernel = "exponential(length=0)"}, "length");
  Refuses({.kernel = "exponential(length=-2)"}, "-2");
  Refuses({.kernel = "exponential(length=[1,2,3])"}, "length");
  Refuses({.kernel = std::string(4000, '%')}, "kernel");
  Refuses({.kernel = std::string(100000, '(')}, "kernel: 100000 bytes");
  Refuses({.model = "method: 77"}, "method: 77");
  for (const std::string tolerance : {"0", "-1", "1", "nan"}) {
    Refuses({.model = "tolerance: " + tolerance}, "tolerance: " + tolerance);
  }
  const std::string skew = "covariance { shape: [4, 4] values: [1,1,0,0,0,1,0,0,0,0,1,0,0,0,0,1] }";
  const std::string matrix = PointsOf("").measurement;
  Refuses({.model = skew}, "covariance: given together");
  Refuses({.geometry = "", .kernel = "", .model = skew, .measurement = matrix}, "symmetric");
  Refuses({.geometry = "", .kernel = "", .model = skew + "method: METHOD_H2"}, "method: h2");
  Parts scattered = PointsOf("values: [0, 1, 2.7182818, 3.1415926]");
  scattered.model = "method: METHOD_FFT";
  Refuses(scattered, "fft");
}

TEST_F(BadInput, Surveys) {
  Refuses({.measurement = "rays { shape: [2, 4] values: [0,1,2,1, 0,1,2.5,1] }"}, "2.5");
  Refuses({.measurement = "rays { shape: [2, 2] values: [0, 1, 0, 2] }"}, "rays: 2 columns");
  Refuses({.geometry = "points { values: [0, 1, 2, 3] }"}, "rays: given for a model without");
  Refuses({.geometry = Parts().geometry + " lonlat: true"}, "rays: given for a lon/lat");
  Refuses({.survey = "noise { variance: -1 }"}, "noise: -1");
  Refuses({.survey = "noise { covariance { shape: [2, 2] values: [1, 2, 2, 1] } }"}, "noise");
  Refuses({.survey = "drift { trend: 8 }"}, "drift: trend 8");
  Refuses({.survey = "drift { table { values: [1, -1, 1, -1] } }"}, "drift");
  Refuses({.observations = "values: [nan, nan]"}, "drift");
}

TEST_F(BadInput, Operands) {
  const auto product = [](const std::string& x) {
    return FromText<v1::MatvecRequest>(
        "model { geometry { points { values: [0, 0.1] } } kernel: 'gaussian' } x {" + x + "}");
  };
  ExpectRefused(product(""), "x: 0 rows");
  ExpectRefused(product("shape: [2, 0]"), "x: 0 columns");
  ExpectRefused(product("values: [1, nan]"), "x: nan in row 2");
  ExpectRefused(product("values: [1.7e308, 1.7e308]"), "overflows", grpc::OUT_OF_RANGE);
}

TEST_F(BadInput, SizesThatOverflow) {
  Refuses(PointsOf("shape: [4611686018427387904, 4]"), "points: a size of 4611686018427387904");
  Refuses(PointsOf("shape: [-2, -2] values: [1, 2, 3, 4]"), "points: a size of -2");
  Refuses({.geometry = "grid { axes {upper: 1 cells: 65536} axes {upper: 1 cells: 65536} }"},
          "grid: y has 65536 cells");
  Refuses({.measurement = "matrix { sparse { rows: 9223372036854775807 columns: 4 } }"},
          "operator: a size of");
}

TEST_F(BadInput, WorkThatCannotFitInMemory) {
  const auto too_large = [&](const v1::InvertRequest& request, const std::string& text) {
    ExpectRefused(request, text, grpc::RESOURCE_EXHAUSTED);
  };
  const auto square = [](const std::string& cells) {
    return "grid { axes {upper: 2 cells: " + cells + "} axes {upper: 2 cells: " + cells + "} }";
  };
  too_large(Parts{.geometry = square("45000")}.Request(), "2025000000 unknowns");
  too_large(Parts{.geometry = square("3500"), .model = "method: METHOD_H2"}.Request(),
            "12250000 unknowns with method h2");

  v1::InvertRequest many = Parts().Request();
  many.mutable_observations()->mutable_values()->Resize(1000000, 1);
  many.mutable_survey()->mutable_rays()->set_shape(0, 1000000);
  many.mutable_survey()->mutable_rays()->mutable_values()->Resize(4000000, 1);
  many.set_variance(true);  // The mean alone would fit, by iteration.
  too_large(many, "1000000 observations");

  v1::InvertRequest wide = Parts().Request();
  v1::Array& table = *wide.mutable_survey()->mutable_drift()->mutable_table();
  table = FromText<v1::Array>("shape: [4, 100000]");
  table.mutable_values()->Resize(400000, 1);
  too_large(wide, "drift: 100000 terms");
}

}  // namespace
}  // namespace hcov::testing
