# The Debian package that scripts/package builds. It holds every component.
set(CPACK_GENERATOR DEB)
set(CPACK_VERBATIM_VARIABLES ON)
set(CPACK_STRIP_FILES ON)
set(CPACK_PACKAGE_CONTACT "The hcov project" CACHE STRING "The Maintainer field of the .deb")
set(CPACK_PACKAGE_DESCRIPTION_SUMMARY "Gaussian linear algebra with large covariance matrices")
set(CPACK_DEBIAN_PACKAGE_DESCRIPTION
"hcov compresses and caches covariance matrices, and uses them for products,
solves, inversion, kriging, Kalman filters, eigenmodes and random fields.
This package holds the command line, the gRPC server hcovd, its protocol
files, and static C++ libraries with a CMake package.")
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION science)
set(CPACK_INSTALL_DEFAULT_DIRECTORY_PERMISSIONS
  OWNER_READ OWNER_WRITE OWNER_EXECUTE GROUP_READ GROUP_EXECUTE WORLD_READ WORLD_EXECUTE)

# dpkg-shlibdeps sees neither the libraries that hcov loads on first use, nor that only the threaded
# OpenBLAS will do.
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
string(REPLACE ".so." "" loaded_packages "${HCOV_NETCDF_SONAME};${HCOV_TIFF_SONAME}")
set(CPACK_DEBIAN_PACKAGE_DEPENDS libopenblas0-pthread ${loaded_packages})
list(JOIN CPACK_DEBIAN_PACKAGE_DEPENDS ", " CPACK_DEBIAN_PACKAGE_DEPENDS)
set(CPACK_DEBIAN_PACKAGE_RECOMMENDS ca-certificates)

include(CPack)
