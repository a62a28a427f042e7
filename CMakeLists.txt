# Driven by `pip install .`; everything is installed inside the Python package.
cmake_minimum_required(VERSION 3.18)
if(NOT SKBUILD)
    message(FATAL_ERROR "Build tuckerstream with `pip install .`, which runs CMake. Then use it "
        "through find_package(tuckerstream): see docs/coupling.md.")
endif()
project(tuckerstream VERSION ${SKBUILD_PROJECT_VERSION} LANGUAGES C CXX)

option(TUCKERSTREAM_WERROR "Treat compiler warnings as errors" OFF)

set(CMAKE_C_STANDARD 11)
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
add_compile_options(-Wall -Wextra $<$<BOOL:${TUCKERSTREAM_WERROR}>:-Werror>)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)

add_subdirectory(csrc/kernels)
add_subdirectory(csrc/hdf5)
add_subdirectory(csrc/fortran)
add_subdirectory(csrc/mpich_alias)
add_subdirectory(csrc/bridge)
add_subdirectory(csrc/shim)
add_subdirectory(csrc/worker)

include(CMakePackageConfigHelpers)
write_basic_package_version_file(tuckerstream-config-version.cmake
    COMPATIBILITY SameMajorVersion)
configure_file(cmake/tuckerstream.pc.in tuckerstream.pc @ONLY)

install(DIRECTORY include DESTINATION tuckerstream)
install(FILES cmake/tuckerstream-config.cmake
    "${PROJECT_BINARY_DIR}/tuckerstream-config-version.cmake"
    DESTINATION tuckerstream/lib/cmake/tuckerstream)
install(FILES "${PROJECT_BINARY_DIR}/tuckerstream.pc" DESTINATION tuckerstream/lib/pkgconfig)
# `tuckerstream demo` builds the examples, and `tuckerstream config --build-plugin` the operator.
install(DIRECTORY examples DESTINATION tuckerstream/share
    REGEX "/examples/(.*/)?(build|__pycache__|[^/]*\\.bp)$" EXCLUDE)
install(DIRECTORY csrc/kernels csrc/operator csrc/plugins DESTINATION tuckerstream/share/csrc)
