find_package(PNG REQUIRED)
find_package(Freetype REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(LIBZIP REQUIRED IMPORTED_TARGET GLOBAL libzip)
find_path(FAST_FLOAT_INCLUDE_DIR fast_float/fast_float.h REQUIRED)
find_file(HCOV_PLOT_FONT DejaVuSans.ttf REQUIRED
  PATHS /usr/share/fonts
  PATH_SUFFIXES truetype/dejavu dejavu dejavu-sans-fonts TTF
  DOC "The font that is embedded for the text of plots")

hcov_add_library(hcov_formats .
  PUBLIC hcov_geometry PRIVATE PNG::PNG Freetype::Freetype PkgConfig::LIBZIP)
target_include_directories(hcov_formats SYSTEM PRIVATE ${FAST_FLOAT_INCLUDE_DIR})
set_source_files_properties(plot/font.cc PROPERTIES
  COMPILE_DEFINITIONS HCOV_PLOT_FONT="${HCOV_PLOT_FONT}")
