cmake_minimum_required(VERSION 3.18)
project(adios2_solver LANGUAGES C CXX)  # an ADIOS2 with MPI looks for it in both

find_package(ADIOS2 2.10 REQUIRED CONFIG)

add_executable(solver solver.cpp)
target_compile_features(solver PRIVATE cxx_std_17)
target_link_libraries(solver PRIVATE $<IF:$<TARGET_EXISTS:adios2::cxx>,adios2::cxx,adios2::cxx11>)

# The ADIOS2 of the Python wheel keeps the libraries that it needs in a directory of their own.
if(EXISTS "${ADIOS2_DIR}/../../../adios2.libs")
    target_link_options(solver PRIVATE "LINKER:-rpath-link,${ADIOS2_DIR}/../../../adios2.libs")
endif()
