# The ADIOS2 plugin operator. `tuckerstream config --build-plugin` runs this project.
cmake_minimum_required(VERSION 3.18)
project(tuckerstream_operator LANGUAGES CXX)

set(TUCKERSTREAM_LIBRARY "libtuckerstream.so" CACHE STRING
    "The library that the operator loads in order to encode; a reader never loads it")
set(TUCKERSTREAM_INCLUDE_DIR "${CMAKE_CURRENT_SOURCE_DIR}/../../include" CACHE PATH
    "The directory of tuckerstream.h")
option(TUCKERSTREAM_WERROR "Treat compiler warnings as errors" OFF)

find_package(ADIOS2 2.12 REQUIRED CONFIG)
include(../kernels/sources.cmake)

add_library(tuckerstream_operator MODULE
    encoder.cpp envelope.cpp operator.cpp ${TUCKERSTREAM_KERNEL_SOURCES})
# Headers only. Linking an ADIOS2 would bring a second one into a host that has its own.
target_include_directories(tuckerstream_operator SYSTEM PRIVATE
    $<TARGET_PROPERTY:adios2::cxx,INTERFACE_INCLUDE_DIRECTORIES>)
target_include_directories(tuckerstream_operator PRIVATE ../kernels "${TUCKERSTREAM_INCLUDE_DIR}")
target_compile_features(tuckerstream_operator PRIVATE cxx_std_17)
target_compile_definitions(tuckerstream_operator PRIVATE
    TUCKERSTREAM_LIBRARY="${TUCKERSTREAM_LIBRARY}")
target_compile_options(tuckerstream_operator PRIVATE
    ${TUCKERSTREAM_KERNEL_OPTIONS} -Wall -Wextra $<$<BOOL:${TUCKERSTREAM_WERROR}>:-Werror>)
target_link_libraries(tuckerstream_operator PRIVATE ${CMAKE_DL_LIBS})
target_link_options(tuckerstream_operator PRIVATE
    LINKER:--no-undefined LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map)
