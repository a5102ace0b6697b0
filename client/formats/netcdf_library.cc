#include "client/formats/netcdf_library.h"

#include <filesystem>
#include <stdexcept>
#include <utility>

#include "client/formats/shared_library.h"

namespace hcov {
namespace {

NetcdfLibrary Load() {
  const SharedLibrary file("netCDF", HCOV_NETCDF_SONAME);
  NetcdfLibrary library;
#define HCOV_BIND(name) file.Bind("nc_" #name, library.name);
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
