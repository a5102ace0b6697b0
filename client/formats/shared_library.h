#pragma once

#include <dlfcn.h>

#include "core/base/error.h"

namespace hcov {

/// A library that only one format needs. It is never unloaded, as it may run functions at exit.
class SharedLibrary {
 public:
  /// If it is absent, the error says what to install.
  SharedLibrary(const char* format, const char* soname)
      : format_(format), soname_(soname), handle_(Loaded(dlopen(soname, RTLD_LAZY | RTLD_LOCAL))) {}

  template <typename Function>
  void Bind(const char* name, Function*& function) const {
    function = reinterpret_cast<Function*>(Loaded(dlsym(handle_, name)));
  }

 private:
  void* Loaded(void* address) const {
    if (address != nullptr) return address;
    Fail(ErrorCode::kInvalidArgument,
         "{0} files need the library {1}, which cannot be loaded ({2}); install the {0} C library, "
         "or use another format",
         format_, soname_, dlerror());
  }

  const char* format_;
  const char* soname_;
  void* handle_;
};

}  // namespace hcov
