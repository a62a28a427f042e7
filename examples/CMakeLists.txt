# cmake -S examples -B build -Dtuckerstream_DIR="$(tuckerstream config --cmake-dir)"
# cmake --build build
cmake_minimum_required(VERSION 3.18)
project(tuckerstream_examples LANGUAGES C CXX)

include(CheckLanguage)
check_language(Fortran)
if(CMAKE_Fortran_COMPILER)
    enable_language(Fortran)
endif()

find_package(tuckerstream REQUIRED)

add_executable(heat_c c/heat.c)
target_link_libraries(heat_c PRIVATE tuckerstream::tuckerstream m)

foreach(solver blast channel vortex)
    add_executable(${solver} cpp/${solver}.cpp)
    target_compile_features(${solver} PRIVATE cxx_std_14)
    target_link_libraries(${solver} PRIVATE tuckerstream::tuckerstream)
endforeach()

if(CMAKE_Fortran_COMPILER)
    add_executable(heat_fortran fortran/heat.f90)
    target_link_libraries(heat_fortran PRIVATE tuckerstream::fortran)
endif()
