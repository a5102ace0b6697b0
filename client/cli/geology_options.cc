#include "client/cli/geology_options.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>

#include "client/formats/number.h"
#include "client/formats/text.h"
#include "core/base/error.h"
#include "core/digest/sha256.h"

namespace hcov::cli {
namespace {

std::optional<Vector> ParseList(std::string_view text) {
  const std::vector<std::string_view> items = Split(text, ',');
  Vector values(std::ssize(items));
  for (Index i = 0; i < values.size(); ++i) {
    const std::optional<double> value = ParseNumber(Trim(items[i]));
    if (!value) return std::nullopt;
    values[i] = *value;
  }
  return values;
}

// A name has the same number in every model and client, as model.proto defines it.
double LabelOf(const std::string& name) {
  if (const std::optional<double> number = ParseNumber(name)) return *number;
  return static_cast<double>(std::stoull(Sha256(name).substr(0, 12), nullptr, 16));
}

// `values` are numbers, or positions among the names that were `found`.
Vector AsLabels(const std::string& option, Vector values, const Names& found, const Names& known) {
  std::vector<double> labels;
  std::ranges::transform(found, std::back_inserter(labels), LabelOf);
  std::vector<double> allowed;
  std::ranges::transform(known, std::back_inserter(allowed), LabelOf);
  for (Index row = 0; row < values.size(); ++row) {
    Require(!std::isnan(values[row]), "{}: row {} has no zone; give each one", option, row + 1);
    const double label = found.empty() ? values[row] : labels[static_cast<Index>(values[row])];
    if (!known.empty() && std::ranges::find(allowed, label) == allowed.end()) {
      Fail(
          ErrorCode::kInvalidArgument,
          "{}: {} in row {}, a zone without a kernel; give each a --zone-kernel", option,
          found.empty() ? fmt::format("{}", label) : Quoted(found[static_cast<Index>(values[row])]),
          row + 1);
    }
    values[row] = label;
  }
  return values;
}

void ReadZones(Inputs& inputs, Prior& prior) {
  std::vector<client::Model> terms;
  Names names;
  for (const std::string& text : inputs.arguments().Texts("--zone-kernel")) {
    const std::size_t equals = text.find('=');
    Require(equals > 0 && equals < text.find('(') && equals != std::string::npos,
            "--zone-kernel: {}; write NAME=EXPR, as in sand=exponential(length=50)", Quoted(text));
    const std::string name(Trim(std::string_view(text).substr(0, equals)));
    Require(std::ranges::count(names, name) == 0, "--zone-kernel: two for {}", Quoted(name));
    names.push_back(name);
    terms.emplace_back(prior.model).kernel = text.substr(equals + 1);
  }
  prior.zones = names;
  Names found;
  const Vector read = ReadPerPoint(inputs, "--zones", prior, /*allow_missing=*/true, &found);
  const client::Array labels = AsLabels("--zones", read, found, prior.zones);
  for (std::size_t k = 0; k < terms.size(); ++k) {
    terms[k].zone = {labels, LabelOf(names[k]), names[k]};
  }
  prior.model = {.parts = std::move(terms)};
}

// A map serves for one column.
Matrix ReadColumns(Inputs& inputs, const std::string& option, const Prior& prior) {
  Matrix all(prior.points, 0);
  for (const std::string& source : inputs.arguments().Texts(option)) {
    Arguments alone = inputs.arguments().Without(option);
    alone.Add(option, source);
    Inputs own = inputs.Within(alone);
    Matrix columns;
    if (const std::optional<Vector> constants = ParseList(source)) {
      columns = constants->transpose().replicate(prior.points, 1);
    } else {
      const Table table = own.Read(option, {.allow_missing = true, .allow_raster = true});
      const bool is_table = !table.raster && table.rows() == prior.points && table.cols() > 1;
      columns = is_table ? own.Rows(option, {prior.points, "points"})
                         : Matrix(ReadPerPoint(own, option, prior, false));
    }
    all.conservativeResize(Eigen::NoChange, all.cols() + columns.cols());
    all.rightCols(columns.cols()) = columns;
  }
  return all;
}

}  // namespace

std::vector<Option> GeologyOptions() {
  const auto repeatable = [](Option option) {
    option.repeatable = true;
    return option;
  };
  return {
      repeatable({"--lengths", "V|T", "Lengths that vary with place; repeat it to add columns"}),
      repeatable({"--angles", "V|T", "Angles that vary with place, likewise"}),
      {"--zones", "T", "A name or number per point; zones are independent"},
      repeatable({"--zone-kernel", "NAME=EXPR", "The kernel of a zone, in place of --kernel"}),
      {"--variables", "NAMES", "Several variables: unknown number = variable * points + point"},
      {"--coregionalization", "ROWS", "Their covariances, by rows, such as '1,0.6;0.6,2'"}};
}

Index ReadVariables(const Arguments& arguments, Prior& prior) {
  if (!arguments.Has("--variables") && !arguments.Has("--coregionalization")) return 0;
  Require(arguments.Has("--variables") && arguments.Has("--coregionalization"),
          "--variables and --coregionalization need each other");
  Require(!prior.model.time, "--variables and times were both given; a prior has one or the other");
  prior.variables = arguments.List("--variables");
  const Index count = std::ssize(prior.variables);
  const std::string text = arguments.Text("--coregionalization");
  const std::vector<std::string_view> rows = Split(text, ';');
  Matrix matrix(count, count);
  for (Index i = 0; i < count; ++i) {
    const std::optional<Vector> row = std::ssize(rows) == count ? ParseList(rows[i]) : std::nullopt;
    Require(row && row->size() == count,
            "--coregionalization: {0}; it must have {1} rows of {1} numbers, with ';' between rows "
            "and ',' between numbers",
            Quoted(text), count);
    matrix.row(i) = row.value_or(Vector());
  }
  prior.model.time = {.covariance = matrix, .variables = prior.variables};
  return count;
}

std::string CoregionalizationText(const Matrix& matrix) {
  std::vector<std::string> rows;
  for (const auto& row : matrix.rowwise())
    rows.push_back(fmt::format("{}", fmt::join(row.begin(), row.end(), ",")));
  return fmt::format("{}", fmt::join(rows, "; "));
}

void ReadGeology(Inputs& inputs, Prior& prior) {
  const Arguments& arguments = inputs.arguments();
  Require(arguments.Has("--zones") == arguments.Has("--zone-kernel"),
          "--zones and --zone-kernel need each other");
  if (arguments.Has("--lengths")) prior.model.lengths = ReadColumns(inputs, "--lengths", prior);
  if (arguments.Has("--angles")) prior.model.angles = ReadColumns(inputs, "--angles", prior);
  if (arguments.Has("--zones")) ReadZones(inputs, prior);
}

Vector ReadSiteZones(Inputs& inputs, const Prior& prior, const Count& sites) {
  Names found;
  const Vector read = inputs.Column("--site-zones", sites, /*allow_missing=*/true, &found);
  return AsLabels("--site-zones", read, found, prior.zones);
}

std::optional<Vector> ReadPerVariable(const Arguments& arguments, const std::string& option,
                                      Index variables) {
  std::optional<Vector> values = variables > 0 ? ParseList(arguments.Text(option)) : std::nullopt;
  if (!values || values->size() == 1) return std::nullopt;
  Require(values->size() == variables,
          "{}: {} numbers; give one, or one for each of the {} variables", option, values->size(),
          variables);
  return values;
}

}  // namespace hcov::cli
