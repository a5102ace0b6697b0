#include "core/operator/serialize.h"

#include "core/base/error.h"
#include "core/base/random.h"
#include "core/operator/hierarchical/hierarchical.h"
#include "core/operator/nested/nested.h"

namespace hcov {
namespace {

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
  writer.Write(covariance.method());
  writer.Write(covariance.accuracy().relative);
  writer.Write(covariance.accuracy().absolute);
  writer.WriteMatrix(Fingerprint(covariance.exact()));
  covariance.Save(writer);
}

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
  if (method == Method::kH2 || method == Method::kHss) {
    return LoadNested(reader, entries, method, accuracy, context);
  }
  RequireIntact(method == Method::kH || method == Method::kHodlr, "method");
  return LoadHierarchical(reader, entries, method, accuracy, context);
}

}  // namespace hcov
