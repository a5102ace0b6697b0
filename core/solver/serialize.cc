#include "core/solver/serialize.h"

#include "core/base/error.h"
#include "core/solver/dense_factor.h"
#include "core/solver/hodlr.h"
#include "core/solver/inverse_cholesky.h"
#include "core/solver/skeleton/skeleton.h"

namespace hcov {
namespace {

std::unique_ptr<Preconditioner> LoadLayout(Reader& reader, const Context& context) {
  switch (reader.Read<InverseLayout>()) {
    case InverseLayout::kCholesky:
      return LoadDenseCholesky(reader);
    case InverseLayout::kIndefinite:
      return LoadDenseIndefinite(reader);
    case InverseLayout::kHodlr:
      return LoadHodlrFactor(reader, context);
    case InverseLayout::kSkeleton:
      return LoadSkeletonFactor(reader, context);
    case InverseLayout::kInverseCholesky:
      return LoadInverseCholesky(reader, context);
    default:
      Fail(ErrorCode::kDamaged, "the archive holds no known kind of inverse");
  }
}

}  // namespace

bool IsWorthSaving(const CheckedInverse& inverse) {
  return inverse.inverse != nullptr && inverse.inverse->layout() != InverseLayout::kNotSaved;
}

void SaveInverse(const CheckedInverse& inverse, Writer& writer) {
  RequireIn("inverse", IsWorthSaving(inverse), "diagonal; it cannot be saved");
  WriteVersion(writer);
  writer.Write(inverse.defect);
  writer.Write(inverse.log_determinant);
  writer.Write(inverse.log_determinant_error);
  writer.Write(inverse.inverse->layout());
  inverse.inverse->Save(writer);
}

CheckedInverse LoadInverse(Reader& reader, const Context& context) {
  context.Report("loading", 0);
  ReadVersion(reader);
  CheckedInverse checked;
  checked.defect = reader.Read<double>();
  checked.log_determinant = reader.Read<double>();
  checked.log_determinant_error = reader.Read<double>();
  checked.inverse = LoadLayout(reader, context);
  return checked;
}

}  // namespace hcov
