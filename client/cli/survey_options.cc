#include "client/cli/survey_options.h"

#include "client/cli/geology_options.h"
#include "client/cli/timing.h"
#include "client/formats/text.h"
#include "core/base/error.h"

namespace hcov::cli {
namespace {

struct OneSurvey {
  Measured measured;
  Vector values;
  client::Noise noise;
};

OneSurvey ReadSurvey(Inputs& inputs, const Prior& prior, bool lonlat) {
  Measured measured = ReadMeasured(inputs, prior);
  Vector values = ReadValues(inputs, measured);
  if (inputs.arguments().Has("--baseline")) {
    const std::string name = inputs.arguments().Text("--baseline");
    const Index nodes = FindPart("--baseline", prior, name).unknowns.size;
    Require(measured.times.size() > 0, "--baseline needs --obs-times, or footprints with times");
    measured.pieces.push_back({client::SparseArray(Interpolation(measured.times, nodes)), name});
  }
  client::Noise noise =
      ReadNoise(inputs, measured.rows,
                {.observations = &values,
                 .places = measured.times.size() > 0 ? Matrix(measured.times) : measured.sites,
                 .lonlat = lonlat});
  return {std::move(measured), std::move(values), std::move(noise)};
}

std::variant<client::Trend, client::Array> ReadOneDrift(Inputs& inputs, const Count& unknowns,
                                                        const std::string& text) {
  if (text == "none") return client::Trend::kNone;
  if (text == "constant") return client::Trend::kConstant;
  if (text == "linear") return client::Trend::kLinear;
  if (text == "quadratic") return client::Trend::kQuadratic;
  Require(inputs.Exists(text),
          "--drift: '{}'; it must be none, constant, linear, quadratic or an existing file", text);
  return client::Array(inputs.Rows("--drift", unknowns));
}

client::PriorMean ReadOneMean(Inputs& inputs, Count unknowns) {
  const Arguments& arguments = inputs.arguments();
  if (!arguments.Has("--prior-mean") || arguments.IsNumber("--prior-mean")) {
    return arguments.Number("--prior-mean").value_or(0);
  }
  if (const std::optional<Vector> each =
          ReadPerVariable(arguments, "--prior-mean", unknowns.variables)) {
    return client::Array(
        each->transpose().replicate(unknowns.size / unknowns.variables, 1).reshaped());
  }
  unknowns.repeats = true;
  return client::Array(inputs.Column("--prior-mean", unknowns));
}

}  // namespace

OptionGroup NoiseOptions(const std::string& default_noise) {
  return {
      "Observations",
      {{"--noise", "V|T|M", "Error variance: one, one per observation, or a matrix"},
       {"--noise-sd", "V|T", "The same as standard deviations (default: " + default_noise + ")"},
       {"--noise-kernel", "EXPR", "Correlated errors, added to those"},
       {"--noise-points", "T", "Its coordinates (default: the sites, or the times in days)"}}};
}

OptionGroup MeasurementOptions(const std::string& default_noise) {
  OptionGroup group = NoiseOptions(default_noise);
  group.options.insert(
      group.options.begin(),
      {{"--operator", "M",
        "H: a row per observation and a column per unknown; repeat it to add rows",
        /*required=*/false, /*repeatable=*/true},
       {"--rays", "T", "Straight rays in place of H: source, then receiver coordinates"}});
  return group;
}

OptionGroup ObservationOptions() {
  return {"Observations",
          {{"--obs", "T", "The observations; NaN or an empty cell is a missing one", true},
           {"--drift", "NAME|T", "Unknown trend: none, constant (default), linear, quadratic"},
           {"--prior-mean", "V|T", "Known mean (default 0); fully known with --drift none"}}};
}

OptionGroup SurveyOptions() {
  OptionGroup group = MeasurementOptions();
  for (const Option& option : ObservationOptions().options) group.options.push_back(option);
  return group;
}

std::vector<Option> SiteTableOptions() {
  return {{"--site-drift", "T", "The columns of a --drift table, at the sites"},
          {"--site-scale", "T", "The factors of --scale, at the sites"},
          {"--site-prior-mean", "T", "The values of a --prior-mean table, at the sites"},
          {"--site-times", "T", "The time or date of each, under a prior with times"},
          {"--site-zones", "T", "Their zones (default: that of the nearest of the prior's points)"},
          {"--site-lengths", "T", "Their --lengths, with the same default"},
          {"--site-angles", "T", "Their --angles, with the same default"}};
}

OptionGroup JointSurveyOptions() {
  OptionGroup group = SurveyOptions();
  group.options.insert(
      group.options.end(),
      {{"--obs-times", "T", "Their times; with footprints, they are averaged to those of H"},
       {"--baseline", "NAME",
        "A part whose unknowns are joined by straight lines in time, and added"},
       {"--sites", "T", "A row of coordinates per observation, for point data"}});
  for (const Option& option : SiteTableOptions()) group.options.push_back(option);
  return group;
}

Observations ReadObservations(Inputs& inputs, const Prior& prior) {
  const Arguments& arguments = inputs.arguments();
  const bool lonlat = arguments.Has("--lonlat") || prior.geometry.lonlat;
  const std::vector<const Arguments*> sections = arguments.Sections("survey");
  Observations read;
  if (sections.empty()) {
    OneSurvey only = ReadSurvey(inputs, prior, lonlat);
    read = {{only.measured.Operator(), std::move(only.noise)}, std::move(only.values)};
  } else {
    Require(!HasMeasurement(arguments),
            "a measurement was given beside [[survey]]; give it in one of those");
    for (const char* name : {"--obs", "--obs-times", "--baseline", "--noise", "--noise-sd",
                             "--noise-kernel", "--noise-points"}) {
      Require(!arguments.Has(name), "{} was given beside [[survey]]; give it in each of those",
              name);
    }
    auto& joint = read.survey.measurement.emplace<std::vector<client::JointSurvey>>();
    for (const Arguments* section : sections) {
      Inputs own = inputs.Within(*section);
      OneSurvey one = At(fmt::format("survey {}", joint.size() + 1),
                         [&] { return ReadSurvey(own, prior, lonlat); });
      joint.push_back({std::move(one.measured.pieces), std::move(one.noise)});
      read.values.conservativeResize(read.values.size() + one.values.size());
      read.values.tail(one.values.size()) = one.values;
    }
  }
  read.survey.drift = ReadDrift(inputs, prior);
  read.prior_mean = ReadPriorMean(inputs, prior);
  return read;
}

client::Drift ReadDrift(Inputs& inputs, const Prior& prior) {
  std::vector<client::PartDrift> parts;
  ForPartsWith({"--drift"}, inputs, prior, [&](Inputs& own, const Prior& part) {
    parts.push_back(
        {part.model.part, ReadOneDrift(own, part.unknowns, own.arguments().Text("--drift"))});
  });
  const std::string text = inputs.arguments().Text("--drift", "constant");
  if (!prior.variables.empty()) {
    const Names each =
        inputs.Exists(text) ? Names{text} : Names(inputs.arguments().List("--drift"));
    Require(each.size() <= 1 || each.size() == prior.variables.size(),
            "--drift: {} names; give one, or one for each of the {} variables", each.size(),
            prior.variables.size());
    const Count points = {.size = prior.points, .noun = "points", .cells = prior.unknowns.cells};
    for (const std::string& name : prior.variables) {
      const bool is_same = each.size() <= 1 && !parts.empty();
      parts.push_back({name, is_same ? parts[0].drift
                                     : ReadOneDrift(inputs, points,
                                                    each.size() > 1 ? each[parts.size()] : text)});
    }
  }
  if (!parts.empty()) return parts;
  return std::visit([](const auto& drift) { return client::Drift(drift); },
                    ReadOneDrift(inputs, prior.unknowns, text));
}

client::PriorMean ReadPriorMean(Inputs& inputs, const Prior& prior) {
  Vector whole;
  ForPartsWith({"--prior-mean"}, inputs, prior, [&](Inputs& own, const Prior& part) {
    if (whole.size() == 0) whole.setZero(prior.unknowns.size);
    const client::PriorMean mean = ReadOneMean(own, part.unknowns);
    auto rows = whole.segment(part.first, part.unknowns.size);
    if (const auto* values = std::get_if<client::Array>(&mean)) {
      rows = values->values();
    } else {
      rows.setConstant(std::get<double>(mean));
    }
  });
  return whole.size() > 0 ? client::Array(whole) : ReadOneMean(inputs, prior.unknowns);
}

}  // namespace hcov::cli
