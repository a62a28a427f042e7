cmake_minimum_required(VERSION 3.18)
project(tuckerstream VERSION 0.1.0 LANGUAGES C CXX)

option(TUCKERSTREAM_WERROR "Treat compiler warnings as errors" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
add_compile_options(-Wall -Wextra $<$<BOOL:${TUCKERSTREAM_WERROR}>:-Werror>)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)

add_subdirectory(csrc/kernels)
add_subdirectory(csrc/mpich_alias)
