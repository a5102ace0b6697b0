#include <fmt/format.h>

#include <cmath>
#include <map>

#include "tests/fuzz/targets.h"

// Every model has 12 unknowns, and every survey 5 rows.

namespace hcov::fuzz {
namespace {

std::string Table(int rows, int columns, double (*entry)(int, int)) {
  std::vector<double> values;
  values.reserve(static_cast<std::size_t>(rows) * columns);
  for (int i = 0; i < rows * columns; ++i) values.push_back(entry(i / columns, i % columns));
  return fmt::format("{{ shape: [{}, {}] values: [{:.3f}] }} ", rows, columns,
                     fmt::join(values, ", "));
}

std::string Scattered(int rows, int columns = 1) {
  return Table(rows, columns,
               [](int i, int j) { return 0.1 + std::fmod((i + 1) * std::sqrt(2.0 + 3 * j), 0.9); });
}
std::string Counting(int rows) {
  return Table(rows, 1, [](int i, int) { return i + 1.0; });
}
std::string Labels(int rows) {
  return Table(rows, 1, [](int i, int) { return i % 2 * 1.0; });
}
std::string Decaying(int order) {
  return Table(order, order, [](int i, int j) { return std::exp(-1.0 - std::abs(i - j)); });
}

std::string Points(int count, int dimension, const std::string& kernel) {
  return "geometry { points " + Scattered(count, dimension) + "} kernel: '" + kernel + "' ";
}

std::vector<std::string> Models() {
  const std::string grid =
      "geometry { grid { axes { upper: 1 cells: 4 } axes { upper: 1 cells: 3 } } } ";
  const std::string plain = Points(12, 2, "exponential(length=0.3)");
  const std::string half = Points(6, 2, "matern(1.5)");
  const auto zone = [&](int label) {
    return fmt::format("parts {{ model {{ {} zone {{ labels {} label: {} }} }} }} ", plain,
                       Labels(12), label);
  };
  return {
      grid + "kernel: 'exponential(length=[0.5,0.2],angle=30)' ",
      grid + "kernel: 'gaussian(length=0.3)' method: METHOD_FFT scale " + Scattered(12),
      plain + "method: METHOD_H2 tolerance: 1e-5 ",
      Points(12, 3, "spherical + nugget(variance=0.1)") + "method: METHOD_HODLR ",
      Points(12, 2, "linear") + "method: METHOD_H ",
      "geometry { lonlat: true points " + Scattered(12, 2) + "} kernel: 'exponential(length=50)' ",
      "covariance " + Decaying(12),
      half + "time { kernel: 'exponential' times " + Counting(2) + "} ",
      half + "time { variables: ['a', 'b'] covariance " + Decaying(2) + "} ",
      "parts { model { " + plain + "} } parts { multiple: 2 model { " + Points(12, 2, "gaussian") +
          "} } ",
      "parts { name: 'a' model { " + half + "} } parts { name: 'b' model { covariance " +
          Decaying(6) + "} } ",
      zone(0) + zone(1),
      Points(12, 2, "exponential") + "lengths " + Scattered(12, 2) + "angles " + Counting(12),
      "name: \"seed 0\" "};
}

std::vector<std::string> Surveys() {
  return {"matrix { dense " + Scattered(5, 12) + "} noise { variance: 0.1 } ",
          "matrix { sparse { rows: 5 columns: 12 row_offsets { values: [0, 1, 2, 3, 4, 6] } "
          "column_indices { values: [0, 2, 4, 7, 9, 11] } values " +
              Counting(6) + "} } noise { variances " + Scattered(5) +
              "} drift { trend: TREND_NONE } ",
          "rays " + Scattered(5, 4) + "noise { covariance " + Decaying(5) + "} ",
          "joint { measurements { sites " + Scattered(5, 2) + "} noise { model { " +
              Points(5, 1, "exponential") + "} } } "};
}

std::map<std::string, std::string> Requests(const std::string& model, const std::string& own,
                                            const std::string& name, int number) {
  const std::string survey = "survey { " + own + "} ";
  const std::string data = "observations " + Scattered(5);
  const std::string totals =
      number % 2 == 0
          ? "aggregates { averaging_kernel: true matrix { dense " + Scattered(2, 12) + "} } "
          : "aggregates { groups { regions " + Labels(12) + "} } ";
  const std::string wanted = "variance: true draws { count: 2 } " + totals;
  const std::string setup = "setup { " + survey +
                            (number % 3 == 0 ? "transition { dense " + Decaying(12) + "} " : "") +
                            "initial_scale: 1 } ";
  const std::string series = "series " + Scattered(3, 5);
  const std::string outputs =
      "outputs { mean: true variance: true innovations: true " + totals + "} ";
  const bool asks = number % 4 != 0;
  return {
      {"Prepare", model + survey},
      {"Matvec", model + "x " + Scattered(12, 2)},
      {"Project", model + "left { dense " + Scattered(2, 12) + "}"},
      {"Solve", model + "noise { variance: 0.1 } log_determinant: true rhs " + Scattered(12)},
      {"Invert",
       model + survey + data + wanted + "diagnostics { log_likelihood: true weights: true }"},
      {"InvertPart", model + survey + "parts: 2"},
      {"InvertNonlinear",
       fmt::format(
           "problem {{ client_model: {} transforms {{ kind: 1 }} inversion {{ {} }} }}", number % 4,
           model + (asks ? "survey { noise { variance: 0.1 } } " : survey) + data + wanted)},
      {"PosteriorVariance", model + survey + "missing_rows: 1"},
      {"Krige", model + "sites { points " +
                    Scattered(5, model.find("time {") != model.npos ? 3 : 2) + "} " + data +
                    wanted},
      {"Fit", model + (number % 2 == 0 ? survey + data : "observations " + Scattered(12))},
      {"Variogram", model + "observations " + Scattered(12)},
      {"TraceRays", model + "rays " + Scattered(5, 4)},
      {"ScoreSurveys", model + "candidates { " + own + "} truth " + Scattered(12)},
      {"Eigenmodes", model + "count: 3 weights " + Scattered(12)},
      {"Sample", model + "draws { count: 2 }"},
      {"RunFilter", model + setup + series + outputs +
                        "history { smooth: true } schedule { times " + Counting(3) + "}"},
      {"FitFilter", model + setup + series},
      {"CreateFilter", name + model + setup},
      {"StepFilter", name + "step: 1 " + series + outputs},
      {"ReadFilter", name + "ahead: 2 " + outputs},
      {"PublishModel", name + model}};
}

}  // namespace

std::vector<std::string> RequestSeeds() {
  std::vector<std::string> seeds;
  const std::vector<std::string> models = Models();
  const std::vector<std::string> surveys = Surveys();
  // The first model comes with every survey, and the others with one of those without rays.
  for (std::size_t i = 0; i < models.size() + surveys.size() - 1; ++i) {
    const bool is_first = i < surveys.size();
    const std::string& model = models[is_first ? 0 : i - surveys.size() + 1];
    const std::string& survey = surveys[is_first ? i : i % 2];
    const std::string name = fmt::format("name: \"seed {}\" ", model.starts_with("name") ? 99 : i);
    for (const auto& [rpc, text] :
         Requests("model { " + model + "} ", survey, name, static_cast<int>(i))) {
      seeds.push_back(fmt::format("{}\n{}", rpc, text));
    }
  }
  return seeds;
}

}  // namespace hcov::fuzz
