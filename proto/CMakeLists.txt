find_package(OpenSSL REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(GRPC REQUIRED IMPORTED_TARGET GLOBAL grpc++ protobuf)
find_program(PROTOC protoc REQUIRED)
find_program(GRPC_CPP_PLUGIN grpc_cpp_plugin REQUIRED)

file(GLOB protos CONFIGURE_DEPENDS hcov/v1/*.proto)
set(generated_dir ${CMAKE_CURRENT_BINARY_DIR}/generated)
set(generated ${generated_dir}/hcov/v1/service.grpc.pb.cc ${generated_dir}/hcov/v1/service.grpc.pb.h)
foreach(proto IN LISTS protos)
  cmake_path(GET proto STEM stem)
  list(APPEND generated ${generated_dir}/hcov/v1/${stem}.pb.cc ${generated_dir}/hcov/v1/${stem}.pb.h)
endforeach()

file(MAKE_DIRECTORY ${generated_dir})
add_custom_command(
  OUTPUT ${generated}
  COMMAND ${PROTOC} -I ${CMAKE_CURRENT_SOURCE_DIR} --cpp_out=${generated_dir} ${protos}
  COMMAND ${PROTOC} -I ${CMAKE_CURRENT_SOURCE_DIR} --grpc_out=${generated_dir}
          --plugin=protoc-gen-grpc=${GRPC_CPP_PLUGIN} ${CMAKE_CURRENT_SOURCE_DIR}/hcov/v1/service.proto
  DEPENDS ${protos}
  COMMENT "Generating C++ from the protocol")

# One translation unit, since parsing the headers of gRPC and protobuf is most of the cost. Each
# generated file has two static tables of the same names, which the macros tell apart.
add_library(hcov_proto STATIC ${generated})
set_target_properties(hcov_proto PROPERTIES
  UNITY_BUILD ON
  UNITY_BUILD_BATCH_SIZE 0
  UNITY_BUILD_UNIQUE_ID HCOV_UNIT
  UNITY_BUILD_CODE_BEFORE_INCLUDE [[
#include <google/protobuf/generated_message_reflection.h>
#define HCOV_PASTE(a, b) a##b
#define HCOV_JOIN(a, b) HCOV_PASTE(a, b)
#define schemas HCOV_JOIN(schemas_, HCOV_UNIT)
#define file_default_instances HCOV_JOIN(instances_, HCOV_UNIT)]])
target_compile_options(hcov_proto PRIVATE -O1)
target_include_directories(hcov_proto SYSTEM PUBLIC $<BUILD_INTERFACE:${generated_dir}>)
target_link_libraries(hcov_proto PUBLIC PkgConfig::GRPC)

hcov_add_library(hcov_wire . PUBLIC hcov_digest)
