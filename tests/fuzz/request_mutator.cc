#include <fmt/format.h>
#include <google/protobuf/text_format.h>

#include <cmath>
#include <limits>
#include <random>

#include "hcov/v1/array.pb.h"
#include "tests/fuzz/requests.h"
#include "tests/fuzz/targets.h"

namespace hcov::fuzz {
namespace {

namespace pb = google::protobuf;
using Field = pb::FieldDescriptor;

constexpr std::int64_t kMostValues = 4000;

// NOLINTNEXTLINE(misc-no-recursion): as deep as the message.
void Collect(pb::Message& message, std::vector<pb::Message*>& all) {
  all.push_back(&message);
  const pb::Reflection& access = *message.GetReflection();
  std::vector<const Field*> fields;
  access.ListFields(message, &fields);
  for (const Field* field : fields) {
    if (field->message_type() == nullptr) continue;
    if (!field->is_repeated()) Collect(*access.MutableMessage(&message, field), all);
    for (int i = 0; field->is_repeated() && i < access.FieldSize(message, field); ++i) {
      Collect(*access.MutableRepeatedMessage(&message, field, i), all);
    }
  }
}

class Mutator {
 public:
  explicit Mutator(unsigned seed) : random_(seed) {}

  void Mutate(pb::Message& root, pb::Message* donor) {
    if (donor != nullptr) Collect(*donor, donors_);
    do {
      std::vector<pb::Message*> all;
      Collect(root, all);
      pb::Message& message = *Pick(all);
      auto* array = dynamic_cast<v1::Array*>(&message);
      if (OneIn(8)) {
        ResizeAll(all);
      } else if (array != nullptr && !array->values().empty() && !OneIn(16)) {
        ChangeValues(*array);
      } else if (const pb::Descriptor& type = *message.GetDescriptor(); type.field_count() > 0) {
        ChangeField(message, type.field(Below(type.field_count())));
      }
    } while (!OneIn(3));
  }

 private:
  int Below(std::size_t limit) { return static_cast<int>(random_() % limit); }
  bool OneIn(int odds) { return Below(odds) == 0; }
  double Uniform() { return std::uniform_real_distribution<>()(random_); }
  template <typename T>
  T Pick(const std::vector<T>& options) {
    return options[Below(options.size())];
  }

  double Real() {
    if (OneIn(2)) return std::pow(10, 6 * Uniform() - 4);
    return (OneIn(5) ? -1 : 1) *
           Pick<double>({0,   0,    1,     2,      0.5,     90,       180,
                         360, 1e-8, 1e-16, 1e-100, 1e-160,  1e-308,   5e-324,
                         1e8, 1e16, 1e100, 1e160,  1.7e308, HUGE_VAL, std::nan("")});
  }

  std::int64_t Integer() {
    if (!OneIn(4)) return Below(OneIn(4) ? 80 : 7);
    return Pick<std::int64_t>({-1, 12, 600, 1 << 16, std::numeric_limits<int>::max(),
                               std::int64_t{1} << 31, std::int64_t{1} << 40,
                               std::numeric_limits<std::int64_t>::max(),
                               std::numeric_limits<std::int64_t>::min()});
  }

  // NOLINTNEXTLINE(misc-no-recursion): ends with probability 1.
  std::string Kernel() {
    const auto family = Pick<std::string>({"exponential(", "gaussian(", "spherical(", "nugget(",
                                           "inverse_quadric(", "inverse_multiquadric(", "linear(",
                                           "thin_plate(", "quadric(", "multiquadric(", "logarithm(",
                                           "matern(#,", "power(#,", "inverse_distance(#,"});
    std::string text =
        family + (family == "nugget("
                      ? "variance=#)"
                      : Pick<std::string>({"length=#)", "length=#,variance=#)",
                                           "length=[#,#],angle=#)", "length=[#,#,#])"}));
    for (std::size_t at = text.find('#'); at != text.npos; at = text.find('#')) {
      text.replace(at, 1, fmt::format("{:.3g}", OneIn(3) ? std::abs(Real()) : 2 * Uniform()));
    }
    return OneIn(4) ? text + (OneIn(2) ? "+" : "*") + Kernel() : text;
  }

  std::string Value(const Field* field) {
    switch (field->cpp_type()) {
      case Field::CPPTYPE_DOUBLE:
        return fmt::format("{}", Real());
      case Field::CPPTYPE_BOOL:
        return OneIn(3) ? "false" : "true";
      case Field::CPPTYPE_ENUM:
        return std::to_string(Below(field->enum_type()->value_count() + 1));
      case Field::CPPTYPE_STRING:
        if (field->name().ends_with("kernel")) return "'" + Kernel() + "'";
        return "'" +
               Pick<std::string>({"", "a", "b", "noise", "length", "variance", "nu", "a.variance",
                                  "seed 0", "seed 3"}) +
               "'";
      default:
        return std::to_string(Integer());
    }
  }

  void ChangeField(pb::Message& message, const Field* field) {
    const pb::Reflection& access = *message.GetReflection();
    if (OneIn(8)) return access.ClearField(&message, field);
    if (field->message_type() == nullptr) {
      const pb::LogSilencer silence;
      const int size = field->is_repeated() ? access.FieldSize(message, field) : 0;
      const bool is_set = pb::TextFormat::ParseFieldValueFromString(Value(field), field, &message);
      if (is_set && size > 0 && !OneIn(3)) {
        access.SwapElements(&message, field, Below(size), size);
        access.RemoveLast(&message, field);
      }
      return;
    }
    pb::Message& child = field->is_repeated() ? *access.AddMessage(&message, field)
                                              : *access.MutableMessage(&message, field);
    std::vector<pb::Message*> alike = donors_;
    std::erase_if(alike, [&](const pb::Message* other) {
      return other->GetDescriptor() != field->message_type();
    });
    if (auto* array = dynamic_cast<v1::Array*>(&child); array != nullptr && !OneIn(3)) {
      array->Clear();
      for (const int size : {Pick<int>({12, 12, 5, 5, 6, 3, 2}), Pick<int>({1, 1, 1, 2, 3, 5, 12})})
        array->add_shape(size);
      Fill(*array);
    } else if (!alike.empty()) {
      child.CopyFrom(*Pick(alike));
    }
  }

  void Fill(v1::Array& array) {
    array.mutable_values()->Resize(static_cast<int>(array.shape(0) * array.shape(1)), 0);
    for (double& value : *array.mutable_values()) value = std::round(1000 * Uniform()) / 1000;
  }

  // One size changes everywhere, so that the request stays consistent and trees get deep.
  void ResizeAll(const std::vector<pb::Message*>& all) {
    std::vector<v1::Array*> arrays;
    for (pb::Message* message : all) {
      auto* array = dynamic_cast<v1::Array*>(message);
      if (array != nullptr && array->shape_size() == 2) arrays.push_back(array);
    }
    if (arrays.empty()) return;
    const std::int64_t from = Pick(arrays)->shape(OneIn(4) ? 1 : 0);
    const std::int64_t to = Pick<int>({0, 1, 2, 3, 7, 33, 60, 150, 400, 700});
    for (v1::Array* array : arrays) {
      const std::int64_t rows = array->shape(0) == from ? to : array->shape(0);
      const std::int64_t columns = array->shape(1) == from ? to : array->shape(1);
      const bool fits = std::min(rows, columns) >= 0 && std::max(rows, columns) <= kMostValues &&
                        rows * columns <= kMostValues;
      if (!fits || (rows == array->shape(0) && columns == array->shape(1))) continue;
      array->set_shape(0, rows);
      array->set_shape(1, columns);
      Fill(*array);
    }
  }

  void ChangeValues(v1::Array& array) {
    auto& values = *array.mutable_values();
    const int width =
        array.shape_size() == 2
            ? static_cast<int>(std::clamp<std::int64_t>(array.shape(1), 1, values.size()))
            : 1;
    const int kind = Below(8);
    const int place = Below(values.size());
    const int period = width * (1 + Below(4));
    const double x = Real();
    for (int i = 0; i < values.size(); ++i) {
      if (kind <= 1 && i == place) values[i] = x;
      if (kind == 2) values[i] *= x;
      if (kind == 3) values[i] += x;
      if (kind == 4 && (i - place) % width == 0) values[i] = x;
      if (kind == 5 && i >= place) values[i] = values[i % period];  // Rows repeat.
      if (kind == 6 && OneIn(3)) values[i] = x;
      if (kind == 7) values[i] = std::round(3 * values[i]);
    }
  }

  std::mt19937 random_;
  std::vector<pb::Message*> donors_;
};

}  // namespace

std::string MutateRequest(std::string_view input, std::string_view donor, unsigned seed) {
  const Request request = ParseRequest(input);
  if (!request.message) return std::string(donor);
  Mutator(seed).Mutate(*request.message, ParseRequest(donor).message.get());
  pb::TextFormat::Printer printer;
  printer.SetUseShortRepeatedPrimitives(true);
  printer.SetSingleLineMode(true);
  std::string text;
  printer.PrintToString(*request.message, &text);
  return fmt::format("{}\n{}\n", request.rpc, text);
}

}  // namespace hcov::fuzz
