find_package(Eigen3 3.4 REQUIRED NO_MODULE)

hcov_add_library(hcov_client . PUBLIC Eigen3::Eigen PRIVATE hcov_wire hcov_proto)
