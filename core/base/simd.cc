#include "core/base/simd.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "core/base/simd.cc"
#include <hwy/foreach_target.h>  // Must come first.
//
#include <hwy/highway.h>

HWY_BEFORE_NAMESPACE();
namespace hcov::HWY_NAMESPACE {

const char* TargetName() { return hwy::TargetName(HWY_TARGET); }

}  // namespace hcov::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace hcov {

HWY_EXPORT(TargetName);

std::string_view SimdPath() { return HWY_DYNAMIC_DISPATCH(TargetName)(); }

}  // namespace hcov
#endif
