#include "core/operator/serialize.h"

#include "core/base/error.h"
#include "core/base/random.h"
#include "core/kernel/shapes.h"
#include "core/operator/hierarchical/hierarchical.h"
#include "core/operator/nested/nested.h"
#include "core/operator/sum.h"

namespace hcov {
namespace {

// In place of a method.
constexpr Method kSum = Method::kAuto;

// Some exact entries, which tell one matrix from another.
RowMatrix Fingerprint(const Entries& entries) {
  Random random(7);
  const Indices sample = SpreadSample(entries.size(), 16, random);
  return entries.Block(sample, sample);
}

// Another processor may round the kernel differently.
bool AreAlike(const RowMatrix& a, const RowMatrix& b) {
  return a.rows() == b.rows() && a.cols() == b.cols() &&
         ((a - b).array().abs() <= 1e-11 * b.cwiseAbs().maxCoeff()).all();
}

}  // namespace

bool IsWorthSaving(const Covariance& covariance) { return covariance.can_save(); }

void SaveCovariance(const Covariance& covariance, Writer& writer) {
  RequireIn("operator", covariance.can_save(), "scaled, or of method {}; it cannot be saved",
            MethodName(covariance.method()));
  WriteVersion(writer);
  writer.Write(IsSum(covariance) ? kSum : covariance.method());
  writer.Write(covariance.accuracy().relative);
  writer.Write(covariance.accuracy().absolute);
  writer.WriteMatrix(Fingerprint(covariance.exact()));
  covariance.Save(writer);
}

// NOLINTNEXTLINE(misc-no-recursion): the parts of a sum are no sums.
std::shared_ptr<const Covariance> LoadCovariance(Reader& reader, const Points& points,
                                                 const Kernel& kernel, const Context& context) {
  context.Report("loading", 0);
  ReadVersion(reader);
  const auto method = reader.Read<Method>();
  const Accuracy accuracy = {.relative = reader.Read<double>(), .absolute = reader.Read<double>()};
  const auto entries = std::make_shared<const KernelEntries>(points, kernel);
  if (!AreAlike(reader.ReadMatrix<RowMatrix>(), Fingerprint(*entries))) {
    Fail(ErrorCode::kDamaged, "the archive is of other points or another kernel");
  }
  if (method == kSum) {
    const std::vector<Kernel> shapes = SplitByShape(kernel, points);
    RequireIntact(shapes.size() > 1, "method");
    std::vector<std::shared_ptr<const Covariance>> parts;
    parts.reserve(shapes.size());
    for (const Kernel& shape : shapes) {
      parts.push_back(LoadCovariance(reader, points, shape, ContextOfPart(context, shapes.size())));
    }
    return SumCovariance(entries, std::move(parts));
  }
  if (method == Method::kH2 || method == Method::kHss) {
    return LoadNested(reader, entries, method, accuracy, context);
  }
  RequireIntact(method == Method::kH || method == Method::kHodlr, "method");
  return LoadHierarchical(reader, entries, method, accuracy, context);
}

}  // namespace hcov
