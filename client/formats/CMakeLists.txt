find_package(PNG REQUIRED)
find_package(Freetype REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(LIBZIP REQUIRED IMPORTED_TARGET GLOBAL libzip)
find_path(FAST_FLOAT_INCLUDE_DIR fast_float/fast_float.h REQUIRED)
find_file(HCOV_PLOT_FONT DejaVuSans.ttf REQUIRED
  PATHS /usr/share/fonts
  PATH_SUFFIXES truetype/dejavu dejavu dejavu-sans-fonts TTF
  DOC "The font that is embedded for the text of plots")

find_package(pugixml REQUIRED)

# These are not linked, but loaded on first use by the soname of the one found here.
foreach(library netcdf tiff)
  string(TOUPPER ${library} name)
  find_path(${name}_INCLUDE_DIR ${library}.h REQUIRED)
  find_library(${name}_LIBRARY ${library} REQUIRED)
  execute_process(COMMAND ${CMAKE_OBJDUMP} -p ${${name}_LIBRARY} OUTPUT_VARIABLE headers)
  if(NOT headers MATCHES "SONAME +([^\n]+)")
    message(FATAL_ERROR "${${name}_LIBRARY} has no soname; hcov needs the shared library")
  endif()
  set(HCOV_${name}_SONAME ${CMAKE_MATCH_1} CACHE INTERNAL "The library that hcov loads")
  set_source_files_properties(${library}_library.cc PROPERTIES
    COMPILE_DEFINITIONS HCOV_${name}_SONAME="${HCOV_${name}_SONAME}")
endforeach()

hcov_add_library(hcov_formats .
  PUBLIC hcov_geometry
  PRIVATE PNG::PNG Freetype::Freetype PkgConfig::LIBZIP pugixml::pugixml ${CMAKE_DL_LIBS})
target_include_directories(hcov_formats SYSTEM PRIVATE
  ${FAST_FLOAT_INCLUDE_DIR} ${NETCDF_INCLUDE_DIR} ${TIFF_INCLUDE_DIR})
set_source_files_properties(plot/font.cc PROPERTIES
  COMPILE_DEFINITIONS HCOV_PLOT_FONT="${HCOV_PLOT_FONT}")
