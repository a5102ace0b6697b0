find_package(PNG REQUIRED)
find_package(Freetype REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(LIBZIP REQUIRED IMPORTED_TARGET GLOBAL libzip)
find_path(FAST_FLOAT_INCLUDE_DIR fast_float/fast_float.h REQUIRED)
find_file(HCOV_PLOT_FONT DejaVuSans.ttf REQUIRED
  PATHS /usr/share/fonts
  PATH_SUFFIXES truetype/dejavu dejavu dejavu-sans-fonts TTF
  DOC "The font that is embedded for the text of plots")

# libnetcdf is not linked, but loaded on first use by the soname of the one found here.
find_path(NETCDF_INCLUDE_DIR netcdf.h REQUIRED)
find_library(NETCDF_LIBRARY netcdf REQUIRED)
execute_process(COMMAND ${CMAKE_OBJDUMP} -p ${NETCDF_LIBRARY} OUTPUT_VARIABLE netcdf_headers)
if(NOT netcdf_headers MATCHES "SONAME +([^\n]+)")
  message(FATAL_ERROR "${NETCDF_LIBRARY} has no soname; hcov needs the shared netCDF library")
endif()
set(HCOV_NETCDF_SONAME ${CMAKE_MATCH_1} CACHE INTERNAL "The netCDF library that hcov loads")

hcov_add_library(hcov_formats .
  PUBLIC hcov_geometry
  PRIVATE PNG::PNG Freetype::Freetype PkgConfig::LIBZIP ${CMAKE_DL_LIBS})
target_include_directories(hcov_formats SYSTEM PRIVATE
  ${FAST_FLOAT_INCLUDE_DIR} ${NETCDF_INCLUDE_DIR})
set_source_files_properties(plot/font.cc PROPERTIES
  COMPILE_DEFINITIONS HCOV_PLOT_FONT="${HCOV_PLOT_FONT}")
set_source_files_properties(netcdf_library.cc PROPERTIES
  COMPILE_DEFINITIONS HCOV_NETCDF_SONAME="${HCOV_NETCDF_SONAME}")
