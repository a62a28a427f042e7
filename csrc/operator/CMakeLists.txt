# The ADIOS2 plugin operator. `tuckerstream config --build-plugin` runs this project.
cmake_minimum_required(VERSION 3.18)
project(tuckerstream_operator LANGUAGES C CXX)

set(TUCKERSTREAM_LIBRARY "libtuckerstream.so" CACHE STRING
    "The library that the operator loads in order to encode; a reader never loads it")
set(TUCKERSTREAM_PYTHON "python3" CACHE STRING
    "The interpreter that the operator runs in order to read a virtual file's archive")
set(TUCKERSTREAM_PYTHONPATH "" CACHE STRING "The PYTHONPATH of that interpreter")
set(TUCKERSTREAM_INCLUDE_DIR "${CMAKE_CURRENT_SOURCE_DIR}/../../include" CACHE PATH
    "The directory of tuckerstream.h")
option(TUCKERSTREAM_WERROR "Treat compiler warnings as errors" OFF)

find_package(ADIOS2 2.12 REQUIRED CONFIG)
find_package(Threads REQUIRED)
include(../kernels/sources.cmake)

add_library(tuckerstream_operator MODULE
    encoder.cpp entry.cpp envelope.cpp fetch.cpp operator.cpp ${TUCKERSTREAM_KERNEL_SOURCES})
# Headers only. Linking an ADIOS2 would bring a second one into a host that has its own.
target_include_directories(tuckerstream_operator SYSTEM PRIVATE
    $<TARGET_PROPERTY:adios2::cxx,INTERFACE_INCLUDE_DIRECTORIES>)
target_include_directories(tuckerstream_operator PRIVATE
    ../kernels ../plugins "${TUCKERSTREAM_INCLUDE_DIR}")
target_compile_features(tuckerstream_operator PRIVATE cxx_std_17)
target_compile_definitions(tuckerstream_operator PRIVATE
    TUCKERSTREAM_LIBRARY="${TUCKERSTREAM_LIBRARY}" TUCKERSTREAM_PYTHON="${TUCKERSTREAM_PYTHON}"
    TUCKERSTREAM_PYTHONPATH="${TUCKERSTREAM_PYTHONPATH}")
target_compile_options(tuckerstream_operator PRIVATE
    ${TUCKERSTREAM_KERNEL_OPTIONS} -Wall -Wextra $<$<BOOL:${TUCKERSTREAM_WERROR}>:-Werror>)
target_link_libraries(tuckerstream_operator PRIVATE ${CMAKE_DL_LIBS} Threads::Threads)
target_link_options(tuckerstream_operator PRIVATE
    LINKER:--no-undefined LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map)
