# The kernels with no Python around them, so that they can be built for another processor.
cmake_minimum_required(VERSION 3.18)
project(kernels CXX)
set(CMAKE_CXX_STANDARD 17)
get_filename_component(KERNELS ../../../csrc/kernels ABSOLUTE)
include(${KERNELS}/sources.cmake)
include_directories(${KERNELS})
add_compile_options(-Wall -Wextra -Werror ${TUCKERSTREAM_KERNEL_OPTIONS})

add_executable(decode decode.cpp ${TUCKERSTREAM_KERNEL_SOURCES})
target_link_options(decode PRIVATE -static -pthread)

# The encoders are only compiled, since it takes Python to drive them.
file(GLOB_RECURSE ENCODERS ${KERNELS}/*.cpp)
list(REMOVE_ITEM ENCODERS ${TUCKERSTREAM_KERNEL_SOURCES})
list(FILTER ENCODERS EXCLUDE REGEX "module\\.cpp$")
add_library(encoders OBJECT ${ENCODERS})
