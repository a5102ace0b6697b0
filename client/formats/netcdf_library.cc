#include "client/formats/netcdf_library.h"

#include <dlfcn.h>

#include <filesystem>
#include <stdexcept>
#include <utility>

#include "core/base/error.h"

namespace hcov {
namespace {

void* RequireLoaded(void* address) {
  if (address != nullptr) return address;
  Fail(ErrorCode::kInvalidArgument,
       "netCDF files need the library {}, which cannot be loaded ({}); install the netCDF C "
       "library, or use another format",
       HCOV_NETCDF_SONAME, dlerror());
}

NetcdfLibrary Load() {
  // Never unloaded: it registers functions that run at exit.
  void* handle = RequireLoaded(dlopen(HCOV_NETCDF_SONAME, RTLD_LAZY | RTLD_LOCAL));
  NetcdfLibrary library;
#define HCOV_BIND(name) \
  library.name =        \
      reinterpret_cast<decltype(library.name)>(RequireLoaded(dlsym(handle, "nc_" #name)));
  HCOV_NETCDF_FUNCTIONS(HCOV_BIND)
#undef HCOV_BIND
  return library;
}

/// The library fetches what looks like a URL. None starts with "/" or lacks "//".
std::string LocalPath(const std::string& path) {
  return std::filesystem::weakly_canonical(std::filesystem::absolute(path));
}

}  // namespace

const NetcdfLibrary& Netcdf() {
  static const NetcdfLibrary library = Load();
  return library;
}

NetcdfFile NetcdfFile::Create(const std::string& path) { return NetcdfFile(path); }

NetcdfFile::NetcdfFile(std::string path) : path_(std::move(path)) {
  Check(Netcdf().create(LocalPath(path_).c_str(), NC_64BIT_OFFSET, &id_));
}

NetcdfFile::~NetcdfFile() {
  if (id_ >= 0) Netcdf().close(id_);
}

void NetcdfFile::Check(int status) const {
  if (status == NC_NOERR) return;
  throw std::runtime_error(path_ + ": cannot be written: " + Netcdf().strerror(status));
}

void NetcdfFile::Close() { Check(Netcdf().close(std::exchange(id_, -1))); }

}  // namespace hcov
