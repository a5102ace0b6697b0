#include "client/formats/tiff_library.h"

#include "client/formats/shared_library.h"

namespace hcov {

const TiffLibrary& Tiff() {
  static const TiffLibrary loaded = [] {
    const SharedLibrary file("TIFF", HCOV_TIFF_SONAME);
    TiffLibrary library;
#define HCOV_BIND(name) file.Bind("TIFF" #name, library.name);
    HCOV_TIFF_FUNCTIONS(HCOV_BIND)
#undef HCOV_BIND
    library.SetErrorHandler(nullptr);
    library.SetWarningHandler(nullptr);
    return library;
  }();
  return loaded;
}

}  // namespace hcov
