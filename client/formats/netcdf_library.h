#pragma once

#include <netcdf.h>
#include <netcdf_mem.h>

#include <string>

namespace hcov {

// The C functions in use, without their prefix nc_.
// clang-format off
#define HCOV_NETCDF_FUNCTIONS(F)                                                                \
  F(open_mem) F(create) F(close) F(strerror)                                                    \
  F(inq_att) F(inq_dim) F(inq_nvars) F(inq_unlimdims) F(inq_var) F(get_vara_double)             \
  F(get_att_double) F(get_att_string) F(get_att_text) F(get_var_double) F(free_string)          \
  F(def_dim) F(def_var) F(enddef) F(set_fill) F(put_att_double) F(put_att_text)                 \
  F(put_var_double) F(put_vara_double)
// clang-format on

/// libnetcdf, loaded on first use: linking its 45 shared libraries would slow every start of hcov.
struct NetcdfLibrary {
#define HCOV_DECLARE(name) decltype(&::nc_##name) name = nullptr;
  HCOV_NETCDF_FUNCTIONS(HCOV_DECLARE)
#undef HCOV_DECLARE
};

/// If the library is absent, the error says what to install. Its functions are not thread-safe.
const NetcdfLibrary& Netcdf();

/// A netCDF file being written. The path is always that of a local file, never a URL.
class NetcdfFile {
 public:
  /// A new file in the 64-bit offset format, where only the last variable may exceed 4 GiB.
  /// Failures throw std::runtime_error; only Close() shows that all was written.
  static NetcdfFile Create(const std::string& path);

  ~NetcdfFile();
  NetcdfFile(const NetcdfFile&) = delete;
  NetcdfFile& operator=(const NetcdfFile&) = delete;

  int id() const { return id_; }
  const std::string& path() const { return path_; }

  /// Throws, with the path and the cause, unless a call returned success.
  void Check(int status) const;
  void Close();

 private:
  explicit NetcdfFile(std::string path);

  std::string path_;
  int id_ = -1;
};

}  // namespace hcov
