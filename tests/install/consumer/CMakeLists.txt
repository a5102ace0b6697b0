# A user's project. The tests copy it out of the checkout.
cmake_minimum_required(VERSION 3.25)
project(consumer LANGUAGES CXX)

find_package(hcov 0.1 REQUIRED COMPONENTS ${COMPONENT})

add_executable(consumer ${COMPONENT}.cc)
target_link_libraries(consumer PRIVATE hcov::${COMPONENT})
