cmake_minimum_required(VERSION 3.18)
project(adios2_solver LANGUAGES CXX)

find_package(ADIOS2 2.12 REQUIRED CONFIG)

add_executable(solver solver.cpp)
target_compile_features(solver PRIVATE cxx_std_17)
target_link_libraries(solver PRIVATE adios2::cxx)

# The ADIOS2 of the Python wheel keeps the libraries that it needs in a directory of their own.
if(EXISTS "${ADIOS2_DIR}/../../../adios2.libs")
    target_link_options(solver PRIVATE "LINKER:-rpath-link,${ADIOS2_DIR}/../../../adios2.libs")
endif()
